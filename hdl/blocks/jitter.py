"""The jitter monitor's other statistics, and its alarm."""

from fmafm.hdl.blocks.rms import coupled, sum_of_squares
from fmafm.hdl.fast.sampler import Sampler
from fmafm.hdl.image import Sockets, connects
from fmafm.hdl.slow.scope import Scope
from fmafm.hdl.slow.terms import Condition, Variable, boost
from fmafm.models.blocks.jitter import JITTER
from fmafm.models.blocks.rms import RMS
from fmafm.models.blocks.tracker import TRACKER
from fmafm.models.vocabulary.formats import BOOST


def _peak_to_peak(b: Scope, x: Variable, ends: Condition) -> None:
    """`span` = max x − min x over the last window and the frame before it."""
    high, low = b.state("high"), b.state("low")
    b.frame.at_least(high, x)
    b.frame.at_most(low, x)
    b.frame.set(b.s.span, high - low, when=ends)
    for extreme in (high, low):
        b.frame.set(extreme, x, when=ends)


def jitter(b: Scope, sampler: Sampler) -> None:
    """The tracker's phase, AC-coupled, its span over each window, and three mean squares.

    Those let the host find the floor: the residual at the peaks holds the same noise as that at
    the crossings, but hardly any jitter.
    """
    frame, steps, rms = b.frame, b.profile.steps_per_frame, b.of(RMS)
    tracked, closed = b.last(b.state("tracked"), b.of(TRACKER).s.phase), rms.flags.closed
    rate = frame.let(boost(rms.k.coupling * (steps / BOOST)))
    weight = frame.let(rms.k.weight * steps**0.5)
    frame.set(b.s.phase, coupled(frame, b.state("minus_phase"), tracked * 1.0, rate))
    _peak_to_peak(b, b.s.phase, closed)
    for name, value in (
        ("noise", coupled(frame, b.state("minus_peak"), b.input(sampler.peak) * weight, rate)),
        ("offset", frame.let(b.input(sampler.offset) * weight)),
        ("secant", frame.let(b.input(sampler.secant) * weight)),
    ):
        sum_of_squares(frame, b.s[name], b.state(f"{name}_total"), value, closed)
    b.publish(alarm=frame.below(b.k.threshold, rms.s.value))


@connects(JITTER)
def connect(b: Scope, io: Sockets) -> None:
    jitter(b, io.sampler)
    io.status["jitter_alarm"] = b.flags.alarm.value
