"""Time in the fast path: a fixed number of enabled clocks, called slots, for each sample."""

from typing import NamedTuple

from amaranth import Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib import stream, wiring
from amaranth.lib.wiring import In, Out

from fmafm.models.vocabulary.formats import CONVERTER_BITS
from fmafm.models.vocabulary.profile import Profile


class Widths(NamedTuple):
    """As much of a `Profile` as the oscillator or the mixer needs to stand alone."""

    multiplier_bits: int
    phase_bits: int = 0
    clocks_per_sample: int = 3


Sizes = Profile | Widths


class Pacer(wiring.Component):
    """Raises `enable` for exactly `period` clocks for each sample, starting a clock after it.

    All signal processing stands still without `enable`, so its results do not depend on when the
    samples come. A clock after `flushing` it makes up samples of zero, and takes none. `restart`
    abandons the sample in progress.
    """

    def __init__(self, period: int) -> None:
        if period < 3 or period % 3:
            raise ValueError(f"a sample takes a multiple of 3 clocks, not {period}")
        self._period = period
        super().__init__(
            {
                "samples": In(stream.Signature(signed(CONVERTER_BITS))),
                "restart": In(1),
                "flushing": In(1),
                "enable": Out(1),
                "slot": Out(range(period)),
                "sample": Out(signed(CONVERTER_BITS)),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        last, made_up = Signal(), Signal()
        m.d.comb += self.samples.ready.eq(~self.flushing & ~made_up & (~self.enable | last))
        with m.If(self.enable):
            m.d.sync += [
                self.slot.eq(Mux(last, 0, self.slot + 1)),
                last.eq(self.slot == self._period - 2),
            ]
        m.d.sync += made_up.eq(self.flushing)
        with m.If(self.flushing | made_up):
            m.d.sync += self.enable.eq(self.flushing)
        with m.If(self.samples.ready):
            m.d.sync += self.enable.eq(self.samples.valid)
            with m.If(self.samples.valid):
                m.d.sync += self.sample.eq(self.samples.payload)
        with m.If(self.restart):
            m.d.sync += [self.enable.eq(0), last.eq(0), self.slot.eq(0), self.sample.eq(0)]
        return m


def delayed(m: Module, enable: Value, name: str, value: Value) -> Signal:
    """`value`, one enabled clock later, in a pipeline register with no reset."""
    register = Signal(value.shape(), name=name, reset_less=True)
    with m.If(enable):
        m.d.sync += register.eq(value)
    return register


class Slots:
    """Builds registers that load at a given time, counted in slots from a sample's arrival.

    A time may exceed the period: the pipeline then holds several samples at once.
    """

    def __init__(self, m: Module, enable: Value, slot: Value, period: int) -> None:
        self._m, self._enable, self._slot, self._period = m, enable, slot, period

    def at(self, time: int) -> Value:
        return self._slot == time % self._period

    def every(self, name: str, value: Value) -> Signal:
        """`value`, one slot later."""
        return delayed(self._m, self._enable, name, value)

    def load(self, register: Signal, value: Value, time: int) -> Signal:
        with self._m.If(self._enable & self.at(time)):
            self._m.d.sync += register.eq(value)
        return register

    def hold(self, name: str, value: Value, time: int, until: int = 0) -> Signal:
        """`value` as it is at `time`, for a whole period that includes `until` or `time` + 1."""
        while True:
            register = self.load(Signal(value.shape(), name=name, reset_less=True), value, time)
            value, time = register, time + self._period
            if time >= until:
                return register


def aligned(value: Value, bits: int) -> Value:
    """The same fraction of full scale in `bits` bits, rounded down."""
    return Cat(Const(0, max(0, bits - len(value))), value)[-bits:].as_signed()


def rounded(product: Value, bits: int) -> Value:
    """The product of two fractions as a fraction of `bits` bits, to nearest. Wraps at +1."""
    top = product[-bits - 2 : -1]
    return (top[1:] + top[0])[:bits].as_signed()


def saturated(value: Value, bits: int) -> Value:
    """`value` limited to the range of `bits` signed bits."""
    top, sign = value[bits - 1 :], value[-1]
    limit = Mux(sign, 2 ** (bits - 1), 2 ** (bits - 1) - 1)
    return Mux(top.any() & ~top.all(), limit, value[:bits]).as_signed()
