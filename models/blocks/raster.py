"""The raster generator: the only thing that moves X and Y, and Z apart from its feedback."""

from numba import njit

from fmafm.models.vocabulary.block import Block, Rate, Record, bare, floats, integers
from fmafm.models.vocabulary.formats import BOOST
from fmafm.models.vocabulary.loops import limit
from fmafm.models.vocabulary.register import (
    COUNTER,
    FRACTION,
    GAIN,
    reading,
    scaled,
    setting,
    switches,
)

BRAKE_RELEASE = 1 / 32
"""How fast the raster regains its speed, as a part of the rate of the low-pass on Δf."""

_AXES = (
    ("x", "FS", "X"),
    ("y", "FS", "Y"),
    ("z", "FS", "Z"),
    ("bias", "FS", "the bias"),
    ("sweep", "range", "the open PLL's frequency"),
)

RASTER = Block(
    "raster",
    Rate.FRAME,
    registers=(
        switches(0x60, "mode", "record pause", "Whether pixels are streamed; pause"),
        setting(0x61, "pixels", COUNTER, "", "Pixels in a line"),
        setting(0x62, "legs", COUNTER, "", "Legs of the path: forward, back, across, …"),
        setting(0x63, "pace", GAIN, "pixels/frame", "Speed with no distance error"),
        setting(
            0x64,
            "gate",
            scaled(1 / (4 * BOOST**2)),
            "1/range",
            "One over the distance error at which the raster stops",
        ),
        *(
            setting(0x68 + i, f"along_{axis}", FRACTION, unit, f"Change of {what} in a pixel")
            for i, (axis, unit, what) in enumerate(_AXES)
        ),
        *(
            setting(0x70 + i, f"across_{axis}", FRACTION, unit, f"Change of {what} in a line")
            for i, (axis, unit, what) in enumerate(_AXES[:3])
        ),
        reading(0xCA, "x", FRACTION, "FS", "X"),
        reading(0xCB, "y", FRACTION, "FS", "Y"),
    ),
    states=("covered", "z_moved", "bias", "sweep"),
    flags=("busy", "idle", "across", "ends", "recording"),
    model=(*floats("progress brake"), *integers("leg pixel legs_done")),
    aliases=bare("x y along_x along_y along_z along_bias along_sweep across_x across_y across_z"),
    feature="afm",
)
IDLE, FORWARD, BACK, ACROSS = range(4)
_RECORD, _PAUSE = map(RASTER["mode"].pack, ("record", "pause"))


@njit(cache=True)
def update(k: Record, s: Record, error: float, distance_rate: float, blocked: bool) -> None:
    """Cover a part of a pixel, the less the larger `error` is. `blocked` stops a recording."""
    leg = s.leg
    s.idle, s.across, s.recording = leg == IDLE, leg == ACROSS, (k.mode & _RECORD) != 0
    released = 0.0 if s.idle else s.brake - BRAKE_RELEASE * distance_rate
    s.brake = limit((k.gate * error) ** 2, released, 1.0)
    if s.idle:
        s.progress = s.covered = s.z_moved = s.bias = s.sweep = 0.0
        s.pixel = s.legs_done = s.ends = s.busy = 0
        return
    covered = 0.0 if k.mode & _PAUSE or (s.recording and blocked) else k.pace * (1 - s.brake)
    s.ends = covered >= 1 - s.progress - 1e-12
    s.covered = 1 - s.progress if s.ends else covered
    s.progress = 0.0 if s.ends else s.progress + covered

    along = s.covered if leg == FORWARD else -s.covered if leg == BACK else 0.0
    across = s.covered if leg == ACROSS else 0.0
    s.x = limit(s.x + along * k.along_x + across * k.across_x)
    s.y = limit(s.y + along * k.along_y + across * k.across_y)
    s.z_moved = along * k.along_z + across * k.across_z
    s.bias = limit(s.bias + along * k.along_bias)
    s.sweep = limit(s.sweep + along * k.along_sweep)

    s.pixel += s.ends
    if s.ends and (leg == ACROSS or s.pixel >= k.pixels):
        s.pixel = 0
        s.legs_done += 1
        s.leg = IDLE if s.legs_done >= k.legs else leg % ACROSS + 1
    s.busy = s.leg != IDLE


def command(s: Record, start: bool, stop: bool) -> bool:
    """Returns whether a path has begun or ended."""
    if not (stop or (start and not s["busy"])):
        return False
    s["leg"], s["busy"] = (IDLE, False) if stop else (FORWARD, True)
    s["progress"] = s["pixel"] = s["legs_done"] = 0
    return True
