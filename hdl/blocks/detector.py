"""The slow half of the detector: offset, amplitude, and a phase error free of the input level."""

from dataclasses import dataclass
from math import pi

from amaranth import signed

from fmafm.hdl.fast.path import FastPath
from fmafm.hdl.slow.program import Program, Variable, boost
from fmafm.models.vocabulary.formats import BOOST, FULL_SCALE


@dataclass(frozen=True)
class Detected:
    error: Variable
    """For `step`: sin θ."""
    phase: Variable
    """For `frame`, like the rest: the mean of `error`."""
    amplitude: Variable
    rectified: Variable
    """The paper's diode detector, times π so that it reads the amplitude."""
    noise_floor: Variable
    """The amplitude below which the input is not mainly a tone in phase with the oscillator."""


def detector(p: Program, fast: FastPath) -> Detected:
    """Each step, with e, q and i averaged over it:

        dc += dc_rate·e
        amplitude += amplitude_gain·i − amplitude_leak·amplitude
        error = 2·q/level

    The leak is zero with `cancel` and half the gain without; either way the amplitude settles at
    A·cos θ. `level` is the setting of that name or, with `normalise`, the
    largest of it, the amplitude, and `coherence` times the rectifier's reading. The last does not
    depend on θ, so it bounds the loop's gain while the loop is slipping. Its reciprocal comes
    from one Newton iteration a frame.
    """
    step, frame, profile = p.step, p.frame, p.profile
    bits = signed(profile.multiplier_bits)
    mode = p.switches("detector_mode")
    p.m.d.comb += [
        fast.cancel.eq(mode["cancel"].value),
        fast.dc.eq(p.output("dc", bits)),
        fast.amplitude.eq(p.output("amplitude_estimate", bits)),
        fast.gain.eq(p.output("fast_gain_scaled", bits)),
    ]

    def averaged(name: str) -> Variable:
        total = p.input(getattr(fast.sums, name))
        headroom = 2 ** (fast.sum_bits - profile.multiplier_bits)
        return total if headroom == 1 else step.let(total * (headroom / profile.samples_per_step))

    reciprocal, dc, estimate = map(p.state, ("reciprocal", "dc", "amplitude_estimate"))
    error = step.let(boost(averaged("quadrature") * reciprocal))
    step.set(dc, dc + averaged("residual") * p.setting("dc_rate"))
    kept = step.let(estimate - estimate * p.setting("amplitude_leak"))
    step.set(estimate, kept + averaged("in_phase") * p.setting("amplitude_gain"))
    half_wave = p.mean("half_wave", averaged("rectified"))
    amplitude = p.last("amplitude", estimate)

    rectified = frame.low_pass("rectified", frame.let(half_wave * pi), p.setting("rectifier_rate"))
    noise_floor = frame.let(rectified * p.setting("coherence"))
    level = frame.let(amplitude)
    frame.at_least(level, noise_floor)
    frame.set(level, 0.0, when=~mode["normalise"])
    frame.at_least(level, p.setting("level"))

    guess = p.state("reciprocal_guess")  # of 2/level, before the boost
    frame.set(guess, guess + frame.let(2.0 - boost(guess * level)) * frame.let(guess * 0.5))
    frame.at_least(guess, 2 / FULL_SCALE / BOOST)
    frame.set(reciprocal, guess, late=True)
    frame.set(p.state("fast_gain_scaled"), boost(guess * p.setting("fast_gain")), late=True)
    return Detected(error, p.mean("phase", error), amplitude, rectified, noise_floor)
