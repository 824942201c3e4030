"""One component alone on a board's FPGA, to find its size and speed."""

from dataclasses import dataclass

from amaranth import Cat, ClockDomain, Elaboratable, Module, Signal, Value
from amaranth.build import Platform
from amaranth.lib.wiring import In

from fmafm.boards.converters.base import pad_input, pad_output
from fmafm.boards.top import Design


@dataclass(frozen=True)
class Alone(Design):
    """A design whose `core` is any component. It runs on the profile's clock and does no work.

    One shift register feeds its inputs and its reset from a pin, and another gathers its outputs
    into a pin. So every port is timed, and none is optimised away.
    """

    def top(self) -> Elaboratable:
        return _Scanned(self)


class _Scanned(Elaboratable):
    def __init__(self, design: Design) -> None:
        self._design = design

    def elaborate(self, platform: Platform) -> Module:
        m = Module()
        design = self._design
        m.domains.sync = sync = ClockDomain()
        m.submodules.component = component = design.make_core()
        design.board.pll(m, platform, design.profile.clock_hz, sync.clk, Signal())
        inputs: list[Value] = [sync.rst]
        outputs: list[Value] = []
        for _, member, port in component.signature.flatten(component):
            (inputs if member.flow is In else outputs).append(Value.cast(port))

        fed = Signal(len(Cat(inputs)), reset_less=True)
        gathered = Signal(len(Cat(outputs)), reset_less=True)
        serial = platform.request("uart", dir="-")
        m.d.sync += [
            fed.eq(Cat(pad_input(m, serial.rx), fed)),
            gathered.eq((gathered << 1) ^ Cat(outputs)),
        ]
        m.d.comb += Cat(inputs).eq(fed)
        pad_output(m, serial.tx, gathered[-1])
        return m
