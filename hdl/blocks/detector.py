"""The slow half of the detector: offset, amplitude, and a phase error free of the input level."""

from math import pi

from amaranth import Value, signed

from fmafm.hdl.fast.path import FastPath
from fmafm.hdl.image import Sockets, connects
from fmafm.hdl.slow.scope import Scope
from fmafm.hdl.slow.terms import Condition, Variable, boost
from fmafm.models.blocks.detector import DETECTOR
from fmafm.models.vocabulary.formats import (
    BOOST,
    FULL_SCALE,
    HALF,
)


def detector(b: Scope, fast: FastPath) -> None:
    """Each step, with e, q and i averaged over it:

        dc += dc_rate·e
        amplitude += amplitude_gain·i − amplitude_leak·amplitude
        error = 2·q/level

    The leak is zero with `cancel` and half the gain without; either way the amplitude settles at
    A·cos θ. Each frame, `phase` is the mean of the error, and `rectified` the paper's diode
    detector, times π so that it reads the amplitude. `steady` is the amplitude, low-passed at
    `smoothing`. The input is `incoherent` if that is below `coherence` times `rectified`: it is
    then not mainly a tone in phase with the oscillator.
    """
    step, frame, profile, k, s = b.step, b.frame, b.profile, b.k, b.s
    bits, mode, estimate = signed(profile.multiplier_bits), b.switches("mode"), b.state("estimate")
    headroom = 2 ** (fast.sum_bits - profile.multiplier_bits)
    b.m.d.comb += [
        fast.cancel.eq(mode.cancel.value),
        fast.dc.eq(b.output(s.dc, bits)),
        fast.amplitude.eq(b.output(estimate, bits)),
    ]

    def averaged(total: Value) -> Variable:
        x = b.input(total)
        return x if headroom == 1 else step.let(x * (headroom / profile.samples_per_step))

    step.set(s.error, boost(averaged(fast.sums.quadrature) * s.reciprocal))
    step.set(s.dc, s.dc + averaged(fast.sums.residual) * k.dc_rate)
    kept = step.let(estimate - estimate * k.amplitude_leak)
    step.set(estimate, kept + averaged(fast.sums.in_phase) * k.amplitude_gain)
    b.last(s.amplitude, estimate)

    (quadrature, divided), (half_wave, _) = map(
        b.summed, (fast.sums.quadrature, fast.sums.rectified)
    )
    to_mean = headroom * divided / profile.samples_per_frame
    weight = b.state("weight")  # from the reciprocal that the previous frame's steps had
    frame.set(s.phase, boost(quadrature * weight).plus(HALF))
    frame.set(weight, s.reciprocal * to_mean)
    reading = frame.let(boost(half_wave * (pi * to_mean / BOOST)))
    frame.low_pass(s.rectified, reading, k.rectifier_rate)
    frame.low_pass(s.steady, s.amplitude, k.smoothing)
    _normalise(b, mode.normalise)


def _normalise(b: Scope, on: Condition) -> None:
    """`reciprocal` is 2/level, before the boost.

    The level is the setting of that name or, if `on`, the largest of it, `steady`, and
    `coherence` times the rectifier's reading. The last does not depend on θ, so it bounds the
    loop's gain while the loop is slipping. One Newton iteration a frame stands for the division:
    it squares the relative error, which a restart sets to 1 − level.
    """
    frame, s, guess = b.frame, b.s, b.s.next_reciprocal
    noise_floor = frame.let(s.rectified * b.k.coherence)
    incoherent = frame.below(s.steady, noise_floor)
    b.publish(incoherent=incoherent)
    level = frame.let(s.steady)
    frame.set(level, noise_floor, when=incoherent, zero=~on)
    frame.at_least(level, b.k.level)

    frame.set(guess, guess + frame.let(2.0 - boost(guess * level)) * frame.let(guess * 0.5))
    frame.at_least(guess, 2 / FULL_SCALE / BOOST)
    frame.set(s.reciprocal, guess, late=True)


@connects(DETECTOR)
def connect(b: Scope, io: Sockets) -> None:
    detector(b, io.fast)
