"""The jitter monitor: divider, sampled detector, tracker and statistics."""

import math

from numba import njit

from fmafm.models.golden.pll import limit, loop_filter
from fmafm.models.golden.records import Record
from fmafm.models.vocabulary.sampling import (
    CYCLE_LEAD,
    LFSR_SEED,
    LFSR_TAPS,
    NEAR,
    OCTANT,
    PATIENCE,
)

_NEAR = NEAR / OCTANT / 8
_LEAD = CYCLE_LEAD / OCTANT / 8
_ROOT_LAG = 31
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
        s.cycles_left = k.jitter_divider + (lfsr & k.jitter_dither) if due else s.cycles_left - 1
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
def step(k: Record, s: Record) -> None:
    """ψ' = F·(θ − ψ)·Σδ(t − comparisons), with θ = e/(Â·cos φ); and the sum of its squares."""
    coupled = s.tracker_phase - s.step_mean
    s.step_mean += k.jitter_coupling * coupled
    s.squares[0] += (k.jitter_weight * coupled) ** 2
    error = 0.0
    if s.hit and s.divisor:
        error = limit(s.crossing * s.secant / s.divisor - s.tracker_phase, -4.0, 4.0)
    s.hit = 0
    s.tracker_phase = limit(s.tracker_phase + loop_filter(k.tracker, s.tracker, error)[0])


@njit(cache=True)
def frame(k: Record, s: Record) -> bool:
    """AC coupling and the window's statistics. Returns whether the rms is above the threshold."""
    if not s.tracking:
        s.tracker.integral = s.tracker.band = s.tracker.low = 0.0
    s.jitter_phase, noise = limit(s.tracker_phase - s.phase_mean), limit(s.peak - s.peak_mean)
    s.phase_mean += k.steps_per_frame * k.jitter_coupling * s.jitter_phase
    s.peak_mean += k.steps_per_frame * k.jitter_coupling * noise
    for i, value in enumerate((noise, s.peak_offset, s.secant)):
        s.squares[1 + i] += k.steps_per_frame * (k.jitter_weight * value) ** 2
    s.highest, s.lowest = max(s.highest, s.jitter_phase), min(s.lowest, s.jitter_phase)

    s.jitter_frame += 1
    full = s.jitter_frame >= k.jitter_window
    s.jitter_frame *= not full
    s.window_ends = (s.window_ends << 1 | full) & 0b111
    if s.window_ends & 0b100:  # two frames later
        s.jitter_square, s.jitter_noise = min(s.squares[0], 0.25), min(s.squares[1], 0.25)
        s.jitter_offset, s.jitter_secant = s.squares[2], s.squares[3]
        s.jitter_span = limit(s.highest - s.lowest)
        s.squares[:] = 0.0
        s.highest = s.lowest = s.jitter_phase
        s.jitter_windows += 1
    if s.jitter_frame == _ROOT_LAG:
        s.jitter = math.sqrt(s.jitter_square)
    return s.jitter > k.jitter_threshold
