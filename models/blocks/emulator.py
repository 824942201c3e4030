"""A cantilever over a simple surface, so that a bare board can close the loop.

It stands for the microscope, so the golden model has none. `design/emulator.py` sets it up.
"""

from fmafm.models.vocabulary.block import Block, Rate
from fmafm.models.vocabulary.formats import BOOST
from fmafm.models.vocabulary.register import BOOSTED, FRACTION, GAIN, scaled, setting

EMULATOR = Block(
    "emulator",
    Rate.STEP | Rate.FRAME,
    registers=(
        setting(0x78, "omega", GAIN, "1/step", "2·sin(π·f0/step rate)"),
        setting(0x79, "damping", GAIN, "1/step", "ω0/Q"),
        setting(0x7A, "drive", GAIN, "1/step", "Kick of the drive"),
        setting(0x7B, "force", scaled(1 / 4), "1/FS/step", "Kick of the tip force"),
        setting(0x7C, "reach", FRACTION, "FS", "Range of the force, as a deflection"),
        setting(0x7D, "z", BOOSTED, "", "Z's full scale over the deflection's"),
        setting(0x7E, "height", FRACTION, "FS", "Height of the dome, as a Z"),
        setting(0x7F, "curvature", scaled(1 / (4 * BOOST)), "1/FS", "One over its radius"),
    ),
    states=("deflection",),
    feature="emulator",
)
