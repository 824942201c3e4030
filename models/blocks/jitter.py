"""The jitter monitor's other statistics, and its alarm. `design/jitter.py` sets all of it up."""

import math
from typing import Literal

from numba import njit

from fmafm.models.blocks.rms import LARGEST_SQUARE
from fmafm.models.vocabulary.block import Block, Channel, Rate, Record, floats
from fmafm.models.vocabulary.loops import limit
from fmafm.models.vocabulary.register import (
    FRACTION,
    GAIN,
    reading,
    scaled,
    setting,
)
from fmafm.models.vocabulary.spec import Section, choice, number


class Jitter(Section):
    """The jitter monitor. On the sensor's own oscillation, the `pll` settings are its cleaner's."""

    carrier: float | None = number(
        None, "Hz", 1e-3, 1e11, "The clock's nominal frequency; in a record, auto finds it"
    )
    bandwidth: float | None = number(
        None, "Hz", 0.01, 1e6, "The cleaner's −3 dB point; auto is a twentieth of the rate"
    )
    rate: float | None = number(
        None, "Hz", 0.01, 1e9, "Mean rate of phase comparisons; auto is 100 kHz where that fits"
    )
    divider: Literal["dithered", "fixed"] = choice(
        "dithered", "dithered fixed", "A fixed divider is blind at multiples of the rate"
    )
    tracker: float | None = number(
        None, "Hz", 0.01, 1e8, "Unity-gain frequency of a type-2 tracker; auto is deadbeat"
    )
    coupling: float | None = number(
        None, "Hz", 0, 1e6, "Corner of the AC coupling; auto is a fiftieth of the bandwidth"
    )
    window: float | None = number(None, "s", 1e-9, 1e4, "Time over which each rms is taken")
    threshold: float = number(
        0.0, "s", 0, 1, "Alarm when a window's rms, floor included, exceeds this; 0 is never"
    )
    floor: float | None = number(None, "s", 0, 1, "The floor to remove; auto measures it")


JITTER = Block(
    "jitter",
    Rate.STEP | Rate.FRAME,
    settings=Jitter,
    registers=(
        setting(0x83, "threshold", GAIN, "rad", "Alarm above this rms", reset=1),
        reading(0xD1, "span", FRACTION, "rad", "Peak-to-peak phase in the last window"),
        reading(0xD3, "noise", scaled(16), "FS²", "Mean square of the residual at the peaks"),
        reading(
            0xD4,
            "offset",
            scaled(16 / math.pi**2),
            "rad²",
            "Mean square of those samples' distance from the peak",
        ),
        reading(0xD5, "secant", scaled(1 / 4), "", "Mean of 1/cos² φ at the comparisons"),
    ),
    flags=("alarm",),
    channels=(Channel("phase", row=8), Channel("span", row=9)),
    model=(*floats("phase_mean peak_mean highest lowest"), ("squares", "f8", 3)),
    feature="jitter",
)


@njit(cache=True)
def update(k: Record, s: Record, tracker: Record, rms_k: Record, rms: Record, steps: int) -> None:
    """The tracker's phase and the residual at the peaks, AC-coupled, over the windows of `rms`."""
    s.phase, noise = limit(tracker.phase - s.phase_mean), limit(tracker.peak - s.peak_mean)
    s.phase_mean += steps * rms_k.coupling * s.phase
    s.peak_mean += steps * rms_k.coupling * noise
    for i, value in enumerate((noise, tracker.peak_offset, tracker.secant)):
        s.squares[i] += steps * (rms_k.weight * value) ** 2
    s.highest, s.lowest = max(s.highest, s.phase), min(s.lowest, s.phase)
    if rms.closed:
        s.noise, s.offset, s.secant = min(s.squares[0], LARGEST_SQUARE), s.squares[1], s.squares[2]
        s.span = limit(s.highest - s.lowest)
        s.squares[:] = 0.0
        s.highest = s.lowest = s.phase
    s.alarm = rms.value > k.threshold
