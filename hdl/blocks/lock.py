"""Lock detection."""

from amaranth import Signal

from fmafm.hdl.image import Sockets, connects
from fmafm.hdl.slow.scope import Scope
from fmafm.hdl.slow.terms import Condition, Variable
from fmafm.models.blocks.detector import DETECTOR
from fmafm.models.blocks.lock import LOCK
from fmafm.models.blocks.pll import PLL
from fmafm.models.vocabulary.formats import COUNT


def lock(
    b: Scope, phase: Variable, amplitude: Variable, closed: Condition, spoiled: Condition
) -> None:
    """The PLL is `tracking` if all of these have held in each of the last `frames`.

    - The loop is `closed`, and nothing has `spoiled` the frame.
    - The amplitude, A·cos θ, exceeds `signal_min`.
    - The phase error, low-passed at `rate`, is within the setting `phase`.

    The timer counts whole ticks, so tracking begins up to two ticks late. It ends at once.
    `slips` counts the times that the amplitude goes from above `signal_min` to below its negative.
    """
    frame, tick, k, m = b.frame, b.tick, b.k, b.m
    filtered = frame.low_pass(b.s.phase_filtered, phase, k.rate)
    small = frame.below(frame.let(filtered * filtered), k.phase * k.phase)
    present = frame.below(k.signal_min, amplitude)
    good = closed & ~spoiled & small & present

    timer, ticks = b.state("timer"), COUNT * b.profile.frames_per_tick
    broken, breaking = b.in_ticks(~good)
    tick.set(timer, 0.0, when=broken)
    tick.set(timer, timer + ticks)  # for this tick, unless it is `breaking`
    expired = tick.below(k.frames, timer, late=True)
    reversed_ = frame.below(amplitude, -k.signal_min)
    held, in_phase = Signal(), Signal()
    with m.If(b.program.boundary):
        begins = b.program.tick_boundary & (expired & ~breaking).value
        m.d.sync += [
            held.eq(good.value & (held | begins)),
            in_phase.eq(present.value | (in_phase & ~reversed_.value)),
        ]
    b.publish(tracking=Condition(held) & good)
    frame.count(b.s.slips, when=reversed_ & Condition(in_phase) & closed)


def watch_pll(b: Scope) -> None:
    """A state of the loop filter that saturates spoils a frame, and so does an incoherent input."""
    detector, loop = b.of(DETECTOR), b.of(PLL).flags
    spoiled = loop.saturated | detector.flags.incoherent
    lock(b, detector.s.phase, detector.s.steady, loop.closed, spoiled)


@connects(LOCK)
def connect(b: Scope, io: Sockets) -> None:
    watch_pll(b)
    io.status["tracking"] = b.flags.tracking.value
