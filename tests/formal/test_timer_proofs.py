"""Proofs that the guard's two time-outs are neither late nor early, however long the wait lasts.

A setting of n allows (n + 1) units of clocks. It is free in every clock, like all inputs. Each
proof runs at full width, and again with a unit of two clocks, where the covers reach a time-out.
"""

import pytest
from amaranth import Mux, Signal
from amaranth.hdl import Assert, Cover
from guard_harness import Harness
from prover import past, prove

pytestmark = pytest.mark.formal

SHORT = 2


class Timed(Harness):
    """`UNIT` is what the register table promises. The guard is left to its own default."""

    def __init__(self, short):
        self.unit = SHORT if short else self.UNIT
        super().__init__(**{"watchdog_clocks": SHORT, "start_clocks": SHORT} if short else {})

    def time(self, m, name, timeout, waiting, watched):
        """Once `waiting` has lasted two clocks more than `timeout` allows, the fault `name` is
        latched if it was armed and `watched`. It is never latched sooner than that, by the least
        `timeout` of this wait. Returns whether it must be latched in this clock."""
        guard, cause = self.guard, self.guard.causes[name]
        endless = 2 ** len(timeout) * self.unit + 1  # longer than any time-out
        waited, least = Signal(range(endless + 1)), Signal.like(timeout)
        m.d.sync += [
            waited.eq(Mux(waiting, waited + (waited < endless), 0)),
            least.eq(Mux((waited == 0) | (timeout < least), timeout, least)),
        ]
        must = waited > (past(m, timeout) + 1) * self.unit
        may = waited > (least + 1) * self.unit
        due = past(m, must & guard.armed[name] & watched)
        new = cause & ~past(m, cause & ~guard.clear)
        m.d.comb += [Assert(~due | (cause & guard.parked)), Assert(~new | past(m, may))]

        clocks, overdue = guard.timers[timeout.name]
        m.d.comb += [  # for the induction
            Assert(waited <= endless),
            Assert((waited == endless) | (clocks == waited)),
            Assert(overdue | ~must),
            Assert(may | ~overdue),
        ]
        m.d.comb += Cover((waited == 0) & (past(m, waited) == 3))
        if self.unit == SHORT:
            m.d.comb += [Cover(new & due & (past(m, least) == n)) for n in (0, 3)]
            m.d.comb += Cover(new & ~due)  # the time-out was raised too late
        return due


class Watchdog(Timed):
    """The host's silence counts while `watch_host` is high, from the last `heard`. It trips only
    a released tip."""

    UNIT = 65536

    def properties(self, m, guard):
        self.time(m, "host", guard.timeout, guard.watch_host & ~guard.heard, ~guard.parked)


class Start(Timed):
    """With `start` armed, and `watch_drive` or a released tip, the drive is on without
    `oscillating` for at most two clocks more than `start_timeout` allows."""

    UNIT = 4096

    def properties(self, m, guard):
        starting = guard.driving & ~guard.oscillating
        watched = ~guard.parked | past(m, guard.watch_drive)
        due = self.time(m, "start", guard.start_timeout, starting, watched)
        m.d.comb += Assert(~due | ~guard.driving)
        if self.unit == SHORT:
            m.d.comb += [Cover(due & past(m, starting & (guard.parked == p))) for p in (0, 1)]


@pytest.mark.parametrize("harness", [Watchdog, Start])
def test_timer_proof(harness):
    for short in (False, True):
        prove(harness(short), depth=4, cover_depth=14)
