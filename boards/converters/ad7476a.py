"""AD7476A, the 12-bit, 1 MS/s serial ADC on the Pmod AD1."""

from collections.abc import Mapping

from amaranth import Cat, Module, Signal
from amaranth.lib import wiring

from fmafm.boards.converters.base import ADC, Converter, Ports, offset_binary, pad_input, pad_output
from fmafm.models.vocabulary.profile import Profile

_FRAME_CLOCKS = 32
_RELEASE_AND_QUIET = 36e-9 + 50e-9


class Ad7476a(Converter):
    bits = 12

    @property
    def pins(self) -> Mapping[str, str]:
        return {"cs_n": "o", "sdata": "i", "sclk": "o"}

    def delay(self, profile: Profile) -> int:
        return _FRAME_CLOCKS

    def driver(self, profile: Profile, ports: Ports) -> wiring.Component:
        idle = (profile.clocks_per_sample - _FRAME_CLOCKS + 1) / profile.clock_hz
        if profile.clock_hz > 40e6 or profile.sample_rate > 1e6 or idle < _RELEASE_AND_QUIET:
            raise ValueError("the AD7476A needs a clock up to 40 MHz and 86 ns between frames")
        return _Driver(profile.clocks_per_sample, ports)


class _Driver(wiring.Component):
    """sample = (code − 2048) × 16.

    SCLK runs at half the clock. A bit can arrive 40 ns after the falling edge that asks for it,
    so it is captured by the clock edge that launches the next falling edge.
    """

    def __init__(self, period: int, ports: Ports) -> None:
        self._period = period
        self._ports = ports
        super().__init__(ADC)

    def elaborate(self, platform: object) -> Module:
        m = Module()
        count = Signal(range(self._period), init=self._period - 1)
        selected = Signal()
        m.d.sync += count.eq(count + 1)
        with m.If(count == self._period - 1):
            m.d.sync += [count.eq(0), selected.eq(1)]
        with m.If(count == _FRAME_CLOCKS - 1):
            m.d.sync += selected.eq(0)
        pad_output(m, self._ports["cs_n"], ~selected)
        pad_output(m, self._ports["sclk"], ~(selected & count[0]))

        # The four leading zeros fall off the top.
        code = Signal(Ad7476a.bits, reset_less=True)
        bit = pad_input(m, self._ports["sdata"])
        with m.If(~count[0]):
            m.d.sync += code.eq(Cat(bit, code))
        m.d.sync += self.strobe.eq(count == _FRAME_CLOCKS)
        m.d.comb += self.sample[-len(code) :].eq(offset_binary(code))
        return m
