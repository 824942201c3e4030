"""AD5541A, the 16-bit serial DAC on the Pmod DA3."""

from collections.abc import Mapping

from amaranth import Module
from amaranth.lib import wiring

from fmafm.boards.converters.base import DAC, Converter, Ports, offset_binary, pad_output
from fmafm.boards.converters.serial import SerialWriter
from fmafm.models.vocabulary.profile import Profile

_FRAME_CLOCKS = 34


class Ad5541a(Converter):
    bits = 16

    @property
    def pins(self) -> Mapping[str, str]:
        return {"cs_n": "o", "din": "o", "ldac_n": "o", "sclk": "o"}

    def delay(self, profile: Profile) -> int:
        return _FRAME_CLOCKS

    def driver(self, profile: Profile, ports: Ports) -> wiring.Component:
        if profile.clock_hz > 50e6 or profile.clocks_per_sample < _FRAME_CLOCKS:
            raise ValueError("the AD5541A needs a clock up to 50 MHz and 34 clocks a sample")
        return _Driver(ports)


class _Driver(wiring.Component):
    """code = value + 32768, in SPI mode 0 at half the clock. LDAC stays low, so rising CS acts."""

    def __init__(self, ports: Ports) -> None:
        self._ports = ports
        super().__init__(DAC)

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.writer = writer = SerialWriter(Ad5541a.bits, half_period=1)
        m.d.comb += [writer.word.eq(offset_binary(self.value)), writer.start.eq(self.strobe)]
        pad_output(m, self._ports["cs_n"], ~writer.active)
        pad_output(m, self._ports["sclk"], writer.active & writer.late)
        pad_output(m, self._ports["din"], writer.data)
        pad_output(m, self._ports["ldac_n"], 0)
        return m
