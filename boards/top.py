"""The top level of a bitstream, and its translation into the files that the tools read."""

from collections.abc import Callable
from dataclasses import dataclass

from amaranth import ClockDomain, Elaboratable, Module
from amaranth.build import Attrs, Pins, Platform, Resource
from amaranth.lib import io
from amaranth.lib.wiring import Component

from fmafm.boards.board import DEFAULT_WIRING, Board, Fpga, Wiring, choose
from fmafm.boards.chassis import Chassis, converter_pins
from fmafm.boards.converters.base import Ports, pad_input, pad_output
from fmafm.boards.platforms import BOARDS
from fmafm.hdl.core import Core
from fmafm.models.vocabulary.profile import Profile


@dataclass(frozen=True)
class Design:
    """One image for one FPGA with one set of converters."""

    profile: Profile
    wiring: Wiring = DEFAULT_WIRING
    fpga_name: str | None = None
    core: Callable[[Profile, int], Component] = Core

    def __post_init__(self) -> None:
        """Refuse unknown names before any gateware is made."""
        self.wiring.identifier(self.board, self.profile)

    @property
    def board(self) -> Board:
        return choose("board", self.profile.board, BOARDS)[1]

    @property
    def fpga(self) -> Fpga:
        return choose(f"{self.board.title} FPGA", self.fpga_name, self.board.fpgas)[1]

    def make_core(self) -> Component:
        return self.core(self.profile, self.wiring.identifier(self.board, self.profile))

    def top(self) -> Elaboratable:
        return _Top(self)

    def sources(self) -> dict[str, str]:
        """RTLIL, Verilog, and pin and clock constraints, all free of this computer's paths."""
        platform = self.fpga.platform()
        # Amaranth's other templates are scripts, and a copy in Verilog that is slow to make.
        templates = {
            name: text
            for name, text in platform.file_templates.items()
            if name.endswith((".il", ".pcf", ".lpf"))
        }
        bare = type("Platform", (type(platform),), {"file_templates": templates})
        return dict(bare().prepare(self.top(), "top", emit_src=False).files)


class _Top(Elaboratable):
    def __init__(self, design: Design) -> None:
        self._design = design

    def elaborate(self, platform: Platform) -> Module:
        m = Module()
        design, board = self._design, self._design.board

        def port(name: str, pins: list[str], direction: str) -> io.PortLike:
            attributes = Attrs(**board.io_attributes)
            resource = Resource(name, 0, Pins(" ".join(pins), dir=direction), attributes)
            platform.add_resources([resource])
            return platform.request(name, dir="-")

        serial = platform.request("uart", dir="-")
        ports: dict[str, Ports] = {"uart": {"rx": serial.rx, "tx": serial.tx}}
        for group, (directions, pins) in converter_pins(
            board, design.wiring, design.profile
        ).items():
            ports[group] = {
                name: port(
                    f"{group}_{name}", [board.header[p] for p in pins[name].split()][::-1], d
                )
                for name, d in directions.items()
            }
        for pin in board.held_high:
            pad_output(m, port(f"high_{pin}", [pin], "o"), 1)

        m.domains.sync = sync = ClockDomain(reset_less=True)
        m.submodules.chassis = chassis = Chassis(
            board, design.profile, design.wiring, design.make_core(), ports
        )
        board.pll(m, platform, design.profile.clock_hz, sync.clk, chassis.pll_locked)
        m.d.comb += chassis.restart.eq(pad_input(m, platform.request(*board.reset_button, dir="-")))
        pad_output(m, platform.request(*board.locked_led, dir="-"), chassis.locked)
        pad_output(m, platform.request(*board.tripped_led, dir="-"), chassis.tripped)
        return m
