# amaranth: UnusedElaboratable=no
"""What the proofs about the guard share. Every input is free in every clock, and so is reset."""

from amaranth import Module, Signal
from amaranth.lib import wiring
from prover import past

from fmafm.hdl.guard import Guard


class Watched(Guard):
    """Notes the guard's own counters, which the inductions need to name. It adds no logic."""

    def elaborate(self, platform):
        self.ticks, self.timers = {}, {}
        return super().elaborate(platform)

    def _tick(self, m, rate):
        tick = super()._tick(m, rate)
        self.ticks[rate.name] = tick.value
        return tick

    def _elapsed(self, m, waiting, bits):
        self._clocks = super()._elapsed(m, waiting, bits)
        return self._clocks

    def _overdue(self, m, waiting, timeout, unit):
        overdue = super()._overdue(m, waiting, timeout, unit)
        self.timers[timeout.name] = self._clocks, overdue
        return overdue


class Harness(wiring.Component):
    """A guard with these `parameters`. A subclass states its `properties`."""

    def __init__(self, **parameters):
        self.guard = Watched(**parameters)
        members = self.guard.signature.members
        super().__init__({name: m for name, m in members.items() if m.flow is wiring.In})

    def elaborate(self, platform):
        m, guard = Module(), self.guard
        m.submodules.guard = guard.elaborate(platform)
        m.d.comb += [
            getattr(guard, name).eq(getattr(self, name)) for name in self.signature.members
        ]
        self.running = past(m, Signal(init=1))  # low in the first clock and after each reset
        self.properties(m, guard)
        return m
