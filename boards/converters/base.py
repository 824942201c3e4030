"""What all converter drivers share: their interfaces, and the registers in the FPGA's pads.

Values are left-aligned two's complement. A driver's delay is counted between clock edges: for
an input, from the sampling instant to the edge that raises `strobe`; for an output, from the edge
that raised `strobe` to the pin edge that updates the converter.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping

from amaranth import Cat, Module, Value, signed
from amaranth.lib import io, wiring
from amaranth.lib.wiring import In, Out

from fmafm.models.vocabulary.profile import Profile

Ports = Mapping[str, io.PortLike]

ADC = wiring.Signature({"sample": Out(signed(16)), "strobe": Out(1)})
"""`strobe` is high once in every `clocks_per_sample` clocks; `sample` is valid in that clock."""
DAC = wiring.Signature({"value": In(signed(16)), "strobe": In(1)})
"""A strobe during a write is ignored, so holding it high writes continuously."""


class Converter(ABC):
    """A part on the signal path: the deflection input or the drive output."""

    bits: int

    @property
    @abstractmethod
    def pins(self) -> Mapping[str, str]:
        """Each signal's direction at the FPGA: "i" or "o"."""

    @abstractmethod
    def delay(self, profile: Profile) -> int:
        """Clocks of delay, the part's own pipeline included."""

    @abstractmethod
    def driver(self, profile: Profile, ports: Ports) -> wiring.Component:
        """The gateware, with the signature `ADC` or `DAC`."""


def offset_binary(value: Value) -> Value:
    """Two's complement to offset binary, and back: the top bit is inverted."""
    return Cat(value[:-1], ~value[-1])


def pad_output(m: Module, port: io.PortLike, value: Value | int) -> None:
    """Drive pins from their pads' registers, one clock later."""
    buffer = io.FFBuffer("o", port)
    m.submodules += buffer
    m.d.comb += buffer.o.eq(value)


def pad_input(m: Module, port: io.PortLike) -> Value:
    """The pins as their pads' registers saw them at the last clock edge."""
    buffer = io.FFBuffer("i", port)
    m.submodules += buffer
    return buffer.i
