"""The low-pass on the Δf, phase and amplitude that are reported."""

from collections.abc import Mapping

from fmafm.hdl.image import Sockets, connects
from fmafm.hdl.slow.scope import Scope
from fmafm.hdl.slow.terms import Variable
from fmafm.models.blocks.detector import DETECTOR
from fmafm.models.blocks.pll import PLL
from fmafm.models.blocks.readout import READOUT, SECTIONS


def readout(b: Scope, inputs: Mapping[str, Variable]) -> None:
    """Each channel passes two sections, in the frame in which it comes:

        band += omega·(x − low) − damping·band
        low += omega·band

    Both states keep the bits that a factor drops, so the output's mean is exactly the input's.
    """
    frame = b.frame
    for name, x in inputs.items():
        for section in SECTIONS:
            omega, damping = b.k[f"{section}_omega"], b.k[f"{section}_damping"]
            band = b.state(f"{name}_{section}_band")
            low = b.s[name] if section == SECTIONS[-1] else b.state(f"{name}_{section}_low")
            frame.set(band, band - band * damping)
            frame.set(band, band + frame.let(x - low) * omega)
            x = frame.set(low, low + band * omega)


@connects(READOUT)
def connect(b: Scope, io: Sockets) -> None:
    detected = b.of(DETECTOR).s
    readout(
        b, {"shift": b.of(PLL).s.shift, "phase": detected.phase, "amplitude": detected.amplitude}
    )
