"""Stream handshakes around logic that runs on a fixed schedule of slots."""

from amaranth import Cat, Module, Mux, Signal, Value
from amaranth.lib import stream

from fmafm.hdl.fast.timing import Slots


def latency(first: int, last: int) -> int:
    """Of a `Flow` between these slots. Its input and its output have a register each."""
    return last - first + 2


class Flow:
    """The logic runs while `enable` is high, and `give` reads its results when they are due.

    It stands still if a result is due before the one before has left. No path leads from one
    stream's handshake to the other's without a register, so blocks can form a ring.
    """

    def __init__(self, m: Module, o: stream.Interface, period: int, start: int) -> None:
        self._m, self._o = m, o
        self.enable = Signal(name="enable")
        self.slot = Signal(range(period), name="slot", init=start % period)
        self.slots = Slots(m, self.enable, self.slot, period)
        self._due = Signal(name="due")
        self._blocked = self._due & o.valid
        with m.If(self.enable):
            m.d.sync += self.slot.eq(Mux(self.slot == period - 1, 0, self.slot + 1))

    def give(self, *fields: Value) -> None:
        m, o = self._m, self._o
        with m.If(o.valid):
            m.d.sync += o.valid.eq(~o.ready)
        with m.Elif(self._due):
            m.d.sync += [o.valid.eq(1), Value.cast(o.payload).eq(Cat(fields))]


class Pipelined(Flow):
    """An item is in the logic from slot `first`, and its result is due at slot `last`.

    The logic runs with or without items, so a result never waits for a later item.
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
        super().__init__(m, o, period, start=first - 1)
        items = Signal(last - first + 1)
        m.d.comb += [
            self._due.eq(items[-1]),
            self.enable.eq(~self._blocked),
            i.ready.eq(self.enable & self.slots.at(first - 1)),
        ]
        with m.If(self.enable):
            m.d.sync += items.eq(Cat(i.valid & i.ready, items))


class OneByOne(Flow):
    """The logic runs one period for each `item`, whose result is due at slot `last`.

    That is at most the period. After a reset the logic runs with no item, from slot `start` to the
    end of the first period that ends without `flushing`.
    """

    def __init__(
        self,
        m: Module,
        i: stream.Interface,
        o: stream.Interface,
        period: int,
        start: int,
        last: int,
    ) -> None:
        super().__init__(m, o, period, start)
        self.flushing = Signal(name="flushing")
        self.item = Signal.like(i.payload, name="item")
        running, filled, ending = Signal(init=1), Signal(), Signal()
        m.d.comb += [
            self.enable.eq(running & ~self._blocked),
            i.ready.eq((ending | ~running) & ~self._blocked & ~self.flushing),
        ]
        with m.If(~self._blocked):
            m.d.sync += [
                ending.eq(self.slots.at(period - 2)),
                self._due.eq(filled & self.slots.at(last - 1)),
            ]
        with m.If(i.ready):
            m.d.sync += [running.eq(i.valid), filled.eq(i.valid)]
            with m.If(i.valid):
                m.d.sync += self.item.eq(i.payload)
