"""The slow half of the jitter monitor. The PLL is its jitter cleaner.

Phases are fractions of one radian, at which they saturate.
"""

from dataclasses import dataclass

from fmafm.hdl.blocks.loop_filter import loop_filter
from fmafm.hdl.fast.sampler import Sampler
from fmafm.hdl.slow.program import Condition, Kind, Program, Sum, Thread, Variable, boost
from fmafm.models.vocabulary.formats import BOOST, COUNT, FULL_SCALE


@dataclass(frozen=True)
class Monitored:
    channels: dict[str, Variable]
    alarm: Condition


def tracker(p: Program, sampler: Sampler, reset: Condition) -> Variable:
    """ψ += F·(θ − ψ) each step, where the error is zero except in the step after a comparison.

    θ = e/(Â·cos φ) is the input's phase ahead of the cleaner's, and so ψ is the tracker's. With
    a gain of one and nothing else in the filter F, ψ holds the last θ.
    """
    step, phase = p.step, p.state("tracker_phase")
    scale = step.let(p.input(sampler.secant) * p.state("reciprocal"))
    behind = step.let(phase * (-1 / FULL_SCALE))
    error = step.let(behind + boost(p.input(sampler.crossing) * scale))
    step.set(error, 0.0, when=~Condition(sampler.hit))

    first = len(step.statements)
    advance = loop_filter(p, "tracker", error, reset)
    for statement in step.statements[first:]:
        statement.kind = Kind.WRITE  # a meter at its limit must not take the PLL out of lock
    return step.set(phase, phase + advance)


def coupled(thread: Thread, name: str, x: Sum, rate: Variable) -> Variable:
    """y = x − mean, and then mean += rate·y."""
    minus_mean = thread.program.state(f"{name}_minus_mean")
    y = thread.let(minus_mean + x)
    thread.set(minus_mean, minus_mean - y * rate)
    return y


def window(p: Program) -> tuple[Condition, Condition]:
    """Two conditions, each for one frame in `jitter_window`: a window's last, and the one after."""
    frames = p.state("jitter_frame")
    p.frame.count(frames)
    # frames ≥ window, put so that the flag is false as a restart leaves it.
    full = p.frame.below(p.setting("jitter_window"), frames * (1 + 2**-20))
    p.frame.set(frames, 0.0, when=full)
    closing = p.sampled(full.value)
    closed = p.sampled(closing.value)
    p.frame.count(p.state("jitter_windows"), when=closed)
    return closing, closed


def sum_of_squares(thread: Thread, name: str, weighted: Variable, ends: Condition) -> Variable:
    """Σ weighted² over the last window.

    With a weight of 1/√terms the sum never exceeds the mean square, so no window is too long for
    it. It saturates at an rms of half full scale.
    """
    p = thread.program
    total, late = p.state(f"{name}_sum"), thread is p.step
    thread.set(total, total + weighted * weighted)
    result = thread.set(p.state(name), total, when=ends, late=late)
    thread.set(total, 0.0, when=ends, late=late)
    return result


def square_root(p: Program, name: str, square: Variable, renewed: Condition) -> Variable:
    """√square, rounded down, with one for full scale. It follows 29 frames after `renewed`."""
    frame, root, bit = p.frame, p.state(f"{name}_root"), p.state(f"{name}_bit")
    trial = frame.let(root + bit)
    frame.set(root, trial, when=~frame.below(square, trial * trial))
    frame.set(bit, bit * 0.5)
    frame.set(root, 0.0, when=renewed)
    frame.set(bit, 1.0, when=renewed)
    return frame.set(p.state(name), root * (1 / FULL_SCALE), when=frame.below(bit, COUNT))


def peak_to_peak(p: Program, name: str, x: Variable, ends: Condition) -> Variable:
    """max x − min x over the last window and the frame before it."""
    high, low = p.state(f"{name}_high"), p.state(f"{name}_low")
    p.frame.at_least(high, x)
    p.frame.at_most(low, x)
    span = p.frame.set(p.state(name), high - low, when=ends)
    for extreme in (high, low):
        p.frame.set(extreme, x, when=ends)
    return span


def jitter_monitor(p: Program, sampler: Sampler, tracking: Condition) -> Monitored:
    """The tracker's phase, AC-coupled, and its statistics over each window.

    The three other mean squares let the host find the floor: the residual at the peaks holds the
    same noise as that at the crossings, but hardly any jitter.
    """
    step, frame, steps = p.step, p.frame, p.profile.steps_per_frame
    rate, weight = p.setting("jitter_coupling"), p.setting("jitter_weight")
    closing, closed = window(p)
    # Every step counts. A look once a frame would favour the comparisons just before that look,
    # and the reading of a tone at a multiple of half the frame rate would depend on its phase.
    weighted = coupled(step, "jitter", p.state("tracker_phase") * weight, rate)
    square = sum_of_squares(step, "jitter_square", weighted, closing)
    rms = square_root(p, "jitter", square, closed)

    tracked = p.last("tracker_last", tracker(p, sampler, ~tracking))
    rate, weight = frame.let(boost(rate * (steps / BOOST))), frame.let(weight * steps**0.5)
    phase = coupled(frame, "jitter_phase", tracked * 1.0, rate)
    span = peak_to_peak(p, "jitter_span", phase, closed)
    for name, value in (
        ("jitter_noise", coupled(frame, "jitter_noise", p.input(sampler.peak) * weight, rate)),
        ("jitter_offset", frame.let(p.input(sampler.offset) * weight)),
        ("jitter_secant", frame.let(p.input(sampler.secant) * weight)),
    ):
        sum_of_squares(frame, name, value, closed)
    channels = {"jitter": rms, "jitter_phase": phase, "jitter_span": span}
    return Monitored(channels, frame.below(p.setting("jitter_threshold"), rms))
