"""The slow half of the PLL: detector, loop filter, oscillator frequency and lock."""

from dataclasses import dataclass

from amaranth import signed

from fmafm.hdl.blocks.detector import Detected, detector
from fmafm.hdl.blocks.lock import lock_detector
from fmafm.hdl.blocks.loop_filter import loop_filter
from fmafm.hdl.fast.nco import CORRECTION
from fmafm.hdl.fast.path import FastPath, sums_ready
from fmafm.hdl.slow.program import Condition, Operand, Program, Variable
from fmafm.hdl.slow.schedule import LATENCY
from fmafm.models.vocabulary.profile import Profile


@dataclass(frozen=True)
class Tracked:
    detected: Detected
    shift: Variable
    """Δf averaged over the previous frame, the fast path's proportional term included."""
    tracking: Condition


def step_lead(profile: Profile) -> int:
    """Slots from a step's first sample to its first statement, which reads a slot later."""
    return sums_ready(profile) - 1


def pll(p: Program, fast: FastPath, closed: Condition, rest: Operand = 0.0) -> Tracked:
    """frequency = center + range·u, where u is the loop filter's output, from −1 to 1.

    Unless `closed`, u returns to `rest` each frame. The frequency is written in the last slot that
    gives the profile's `slow_delay`, so the delay does not depend on the rest of the program.
    """
    profile, frame = p.profile, p.frame
    detected = detector(p, fast)
    u = loop_filter(p, "pll", detected.error, ~closed, rest)

    samples = profile.samples_per_step - 1 + profile.slow_delay - profile.fast_delay
    due = samples * profile.clocks_per_sample + CORRECTION - step_lead(profile) - LATENCY
    p.m.d.comb += fast.frequency.eq(p.output("frequency", signed(profile.phase_bits)))
    p.step.set(p.state("frequency"), p.setting("center") + u * p.setting("range"), slot=due)

    proportional = frame.let(detected.phase * p.setting("pll_gain"))
    fast_part = frame.let(proportional - proportional * p.setting("pll_share"))
    frame.set(fast_part, 0.0, when=~frame.below(0.0, p.setting("fast_gain")))
    shift = frame.set(p.state("shift"), p.mean("slow_shift", u) + fast_part)
    return Tracked(detected, shift, lock_detector(p, detected, closed))
