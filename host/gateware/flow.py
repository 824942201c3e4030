"""Stream handshakes around logic that runs on a fixed schedule."""

from amaranth import Cat, Module, Mux, Signal, Value
from amaranth.lib import stream

from fmafm.hdl.fast.timing import Slots


def latency(first: int, last: int) -> int:
    """Of a `Flow` between these slots. Its input and its output have a register each."""
    return last - first + 2


class Flow:
    """Counts the slots of a period, and offers to take an item in one of them.

    An item is in the logic from slot `first`, and `give` reads its result at slot `last`. The
    logic runs while `enable` is high, with or without items, so a result never waits for a later
    item. It stands still only if a result is due before the one before has left. No path leads
    from one stream's handshake to the other's without a register, so blocks can form a ring.
    """

    def __init__(
        self,
        m: Module,
        i: stream.Interface,
        o: stream.Interface,
        period: int,
        first: int,
        last: int,
    ) -> None:
        self._m, self._o = m, o
        self.enable = Signal(name="enable")
        self.slot = Signal(range(period), name="slot", init=(first - 1) % period)
        self.slots = Slots(m, self.enable, self.slot, period)
        self.taken = i.valid & i.ready
        items = Signal(last - first + 1)
        self._due = items[-1]
        m.d.comb += [
            self.enable.eq(~(self._due & o.valid)),
            i.ready.eq(self.enable & self.slots.at(first - 1)),
        ]
        with m.If(self.enable):
            m.d.sync += [
                self.slot.eq(Mux(self.slot == period - 1, 0, self.slot + 1)),
                items.eq(Cat(self.taken, items)),
            ]

    def give(self, *fields: Value) -> None:
        m, o = self._m, self._o
        with m.If(o.valid):
            m.d.sync += o.valid.eq(~o.ready)
        with m.Elif(self._due):
            m.d.sync += [o.valid.eq(1), Value.cast(o.payload).eq(Cat(fields))]
