"""The jitter monitor's divider, its sampled detector, and the tracker that follows them."""

import math

from numba import njit

from fmafm.models.blocks import loop_filter
from fmafm.models.blocks.loop_filter import FILTER_STATE, filter_registers
from fmafm.models.vocabulary.block import Block, Rate, Record, floats, integers
from fmafm.models.vocabulary.loops import limit
from fmafm.models.vocabulary.register import (
    direct,
)
from fmafm.models.vocabulary.sampling import (
    CYCLE_LEAD,
    DIVIDER_BITS,
    LFSR_SEED,
    LFSR_TAPS,
    NEAR,
    OCTANT,
    PATIENCE,
)

TRACKER = Block(
    "tracker",
    Rate.STEP,
    registers=(
        direct(0x18, "divider", DIVIDER_BITS, "cycles", "Least time between two comparisons"),
        direct(0x19, "dither", DIVIDER_BITS, "cycles", "Mask of the random bits added to it"),
        *filter_registers(0x88, "rad", "(rad/step)"),
    ),
    states=("phase",),
    model=(
        *FILTER_STATE,
        *floats("last_angle crossing secant peak peak_offset"),
        *integers("lfsr cycles_left hit"),
        ("armed", "i8", 2),
        ("waited", "i8", 2),
    ),
    aliases={"divider": "jitter_divider", "dither": "jitter_dither"},
    feature="jitter",
)
_NEAR = NEAR / OCTANT / 8
_LEAD = CYCLE_LEAD / OCTANT / 8
_CROSSING, _PEAK = range(2)


@njit(cache=True, inline="always")
def _chosen(s: Record, which: int, distance: float, wrapped: bool, due: bool) -> bool:
    """Whether to take a sample that is `distance` turns from the crossing or peak."""
    s.waited[which] += wrapped and s.armed[which] != 0
    s.armed[which] |= due
    taken = s.armed[which] != 0 and distance < (_NEAR if s.waited[which] < PATIENCE else 1 / 8)
    if taken:
        s.armed[which] = s.waited[which] = 0
    return taken


@njit(cache=True, inline="always")
def sample(k: Record, s: Record, angle: float, residual: float) -> None:
    """Count the oscillator's cycles, and keep the residual at a crossing and at a peak."""
    counted = (angle + _LEAD) % 1
    wrapped, due = s.last_angle >= 0.5 > counted, False
    s.last_angle = counted
    if wrapped:
        lfsr = s.lfsr or LFSR_SEED
        due = s.cycles_left <= 1
        s.cycles_left = k.divider + (lfsr & k.dither) if due else s.cycles_left - 1
        feedback = (lfsr >> LFSR_TAPS[0] - 1 ^ lfsr >> LFSR_TAPS[1] - 1) & 1
        s.lfsr = (lfsr << 1 | feedback) % 2 ** LFSR_TAPS[0]
    if not (due or s.armed[_CROSSING] or s.armed[_PEAK]):
        return
    to_peak = abs(angle % 0.5 - 0.25)
    if _chosen(s, _CROSSING, 0.25 - to_peak, wrapped, due):
        s.secant = 1 / math.cos(2 * math.pi * angle)
        s.crossing, s.hit = residual, 1
    if _chosen(s, _PEAK, to_peak, wrapped, due):
        s.peak, s.peak_offset = residual if angle < 0.5 else -residual, 2 * math.pi * to_peak


@njit(cache=True, inline="always")
def step(k: Record, s: Record, reciprocal: float) -> None:
    """ψ' = F·(θ − ψ)·Σδ(t − comparisons), with θ = e/(Â·cos φ), and 1/Â as `reciprocal`."""
    error = limit(s.crossing * s.secant * reciprocal - s.phase, -4.0, 4.0) if s.hit else 0.0
    s.hit = 0
    s.phase = limit(s.phase + loop_filter.step(k, s, error)[0])


@njit(cache=True)
def reset(s: Record) -> None:
    s.integral = s.band = s.low = 0.0
