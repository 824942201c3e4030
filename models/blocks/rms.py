"""The RMS estimator: AC coupling, and the root of the mean square over each window."""

import math

from numba import njit

from fmafm.models.vocabulary.block import Block, Channel, Rate, Record, Resolved, floats, integers
from fmafm.models.vocabulary.loops import TURN
from fmafm.models.vocabulary.register import (
    COUNTER,
    GAIN,
    reading,
    scaled,
    setting,
)


def _seconds(settings: Resolved) -> float:
    return 1 / (TURN * settings.pll.center)


RMS = Block(
    "rms",
    Rate.STEP | Rate.FRAME,
    registers=(
        setting(0x80, "coupling", GAIN, "1/step", "Rate of the AC coupling"),
        setting(0x81, "window", COUNTER, "frames", "A window, 32 or more; 0 restarts it"),
        setting(0x82, "weight", GAIN, "", "One over the square root of its steps"),
        reading(0xD0, "value", GAIN, "rad", "Rms phase in the last window, the floor included"),
        reading(0xD2, "square", scaled(16), "rad²", "Its mean square"),
        reading(0xD6, "windows", COUNTER, "", "Windows since the last restart; saturates"),
    ),
    flags=("closed",),
    channels=(Channel("value", 7, 5, "jitter_rms_s", ("Jitter", "s"), _seconds, GAIN),),
    model=(*floats("mean total"), *integers("frame ends")),
    aliases={"value": "jitter"}
    | {name: f"jitter_{name}" for name in ("coupling", "window", "weight", "square", "windows")},
    feature="jitter",
)
LARGEST_SQUARE = 0.25
_ROOT_LAG = 31


@njit(cache=True, inline="always")
def step(k: Record, s: Record, x: float) -> None:
    coupled = x - s.mean
    s.mean += k.coupling * coupled
    s.total += (k.weight * coupled) ** 2


@njit(cache=True)
def update(k: Record, s: Record) -> None:
    """A window is `closed` two frames after its count is full, and its root comes later still."""
    s.frame += 1
    full = s.frame >= k.window
    s.frame *= not full
    s.ends = (s.ends << 1 | full) & 0b111
    s.closed = s.ends >> 2
    if s.closed:
        s.square, s.total = min(s.total, LARGEST_SQUARE), 0.0
        s.windows += 1
    if s.frame == _ROOT_LAG:
        s.value = math.sqrt(s.square)
