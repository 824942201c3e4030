"""Recovers the cells of an iCE40UP5K, and the nets between them, from its configuration bits."""

import re
from collections.abc import Iterator

from fmafm.models.vocabulary.errors import InputError
from fmafm.sim.bitstream.config import Bit, ChipDatabase, Configuration, Tile
from fmafm.sim.netlist.verilog import ONE, ZERO, Cell

# Where a logic cell keeps each row of its truth table, among its twenty bits.
_LUT_ROWS = (4, 14, 15, 5, 6, 16, 17, 7, 3, 13, 12, 2, 1, 11, 10, 0)
_CARRY, _REGISTERED, _SETS, _ASYNCHRONOUS = 8, 9, 18, 19
_PLL_ON_PAD, _SIMPLE_FEEDBACK = "010", "001"
_FIRST_PAD = 1_000_000
"""Pads are numbered from here, by their pins, clear of the wires inside the chip."""


class Chip:
    """A configured chip. A net is named after the wire that drives it."""

    def __init__(self, configuration: Configuration, database: ChipDatabase) -> None:
        self.configuration = configuration
        self._database = database
        self._sources = dict(database.closed_switches(configuration))
        self._pins = {
            (int(x), int(y), int(z)): int(pin) for pin, x, y, z in database.sections["pins sg48"]
        }
        self._join_global_networks()
        self._in_use = {*self._sources, *self._sources.values()}

    @staticmethod
    def pad(pin: int | str) -> str:
        return f"n{_FIRST_PAD + int(pin)}"

    def cells(self) -> Iterator[Cell]:
        for tile, kind in self.configuration.kinds.items():
            if kind == "logic":
                for index in range(8):
                    yield from self.logic_cell(tile, index)
            elif kind == "ramb" and self._setting(tile, "RamConfig.PowerUp") == "1":
                yield self._block_ram(tile)
        for title in self._database.sections:
            if re.fullmatch(r"extra_cell .* (MAC16|SPRAM|PLL)", title):
                yield from self._hard_block(title)
        for (x, y, z), pin in self._pins.items():
            yield from self._io_cell((x, y), z, pin)

    def lut_bits(self, index: int) -> list[Bit]:
        """The place in a logic tile of each row of one cell's truth table."""
        return [self._database.functions["logic", f"LC_{index}"][row] for row in _LUT_ROWS]

    def logic_cell(self, tile: Tile, index: int) -> Iterator[Cell]:
        """Its look-up table, then its carry and its flip-flop if it uses them."""
        bits = self._setting(tile, f"LC_{index}")
        if "1" not in bits:
            return
        inputs = {f"I{k}": [self._input(tile, f"lutff_{index}/in_{k}")] for k in range(4)}
        output = self._output(tile, f"lutff_{index}/out")
        table = {"LUT_INIT": "".join(bits[row] for row in reversed(_LUT_ROWS))}
        # The table's own output goes to the flip-flop, and can go to the next cell.
        direct = f"n{2 * _FIRST_PAD + int(output[1:])}"
        unregistered = [direct] if bits[_REGISTERED] == "1" else [output]
        if index < 7 and self._wire(tile, f"lutff_{index}/lout") in self._in_use:
            cascade = [self._output(tile, f"lutff_{index}/lout")]
            yield Cell("SB_LUT4", table, inputs | {"O": cascade})
        yield Cell("SB_LUT4", table, inputs | {"O": unregistered})

        if bits[_CARRY] == "1":
            carry_out = self._output(tile, f"lutff_{index}/cout")
            pins = {"I0": inputs["I1"], "I1": inputs["I2"], "CO": [carry_out]}
            if index:
                carry_in = self._output(tile, f"lutff_{index - 1}/cout")
            else:
                carry_in = self._input(tile, "carry_in_mux")
            yield Cell("SB_CARRY", {}, pins | {"CI": [carry_in]})
        if bits[_REGISTERED] == "1":
            reset = "S" if bits[_SETS] == "1" else "R"
            edge = "N" if self._setting(tile, "NegClk") == "1" else ""
            timing = "" if bits[_ASYNCHRONOUS] == "1" else "S"
            shared = {"C": "clk", "E": "cen", reset: "s_r"}
            pins = {pin: [self._input(tile, f"lutff_global/{w}")] for pin, w in shared.items()}
            yield Cell(f"SB_DFF{edge}E{timing}{reset}", {}, pins | {"D": [direct], "Q": [output]})

    def _block_ram(self, bottom: Tile) -> Cell:
        top = (bottom[0], bottom[1] + 1)
        if "1" in self._setting(bottom, "NegClk") + self._setting(top, "NegClk"):
            raise InputError("the bitstream clocks a block RAM on the falling edge")

        def pin(name: str) -> str:
            tile = top if f"{top[0]} {top[1]} ram/{name}" in self._database.wires else bottom
            return (self._output if name.startswith("RDATA") else self._input)(tile, f"ram/{name}")

        widths = {"RADDR": 11, "WADDR": 11, "MASK": 16, "WDATA": 16, "RDATA": 16}
        pins = {bus: [pin(f"{bus}_{k}") for k in range(width)] for bus, width in widths.items()}
        pins |= {name: [pin(name)] for name in ("RE", "RCLK", "RCLKE", "WE", "WCLK", "WCLKE")}
        modes = "".join(self._setting(top, f"RamConfig.CBIT_{k}") for k in (3, 2, 1, 0))
        rows = self.configuration.table_rows(bottom)
        contents = {f"INIT_{k:X}": f"{row:0256b}" for k, row in enumerate(rows)}
        return Cell(
            "SB_RAM40_4K", {"READ_MODE": modes[:2], "WRITE_MODE": modes[2:]} | contents, pins
        )

    def _hard_block(self, title: str) -> Iterator[Cell]:
        """A multiplier, an SPRAM or the PLL, if it is in use."""
        parameters: dict[str, str] = {}
        pins: dict[str, list[str]] = {}
        connected = False
        entries = self._database.sections[title]
        for key, x, y, name in sorted(entries, key=lambda entry: (len(entry[0]), entry[0])):
            bus, tile = re.sub(r"_\d+$", "", key), (int(x), int(y))
            if name.startswith(("CBIT", "PLLCONFIG")):
                group = "IpConfig" if name.startswith("CBIT") else "PLL"
                parameters[bus] = self._setting(tile, f"{group}.{name}") + parameters.get(bus, "")
            elif not name.isdigit():
                drives = name.startswith(("mult/", "slf_op", "neigh_op"))
                pins.setdefault(bus, []).append(
                    (self._output if drives else self._input)(tile, name)
                )
                connected |= drives and self._wire(tile, name) in self._in_use
        if title.endswith("MAC16") and connected:
            yield Cell("SB_MAC16", parameters, pins)
        elif title.endswith("SPRAM") and parameters["SPRAM_EN"] == "1":
            yield Cell("SB_SPRAM256KA", {}, pins)
        elif title.endswith("PLL") and parameters["PLLTYPE"] == _PLL_ON_PAD:
            if parameters["FEEDBACK_PATH"] != _SIMPLE_FEEDBACK:
                raise InputError("the bitstream's PLL has a feedback path that is not simulated")
            column, row, z = next(map(int, place) for key, *place in entries if key == "PLLOUT_A")
            kept = {name: pins[name] for name in ("RESETB", "BYPASS", "LOCK")}
            # The PLL takes over its pad's way into the chip.
            kept["PACKAGEPIN"] = [self.pad(self._pins[column, row, z])]
            kept["PLLOUTGLOBAL"] = [self._output((column, row), f"padin_{z}")]
            yield Cell("SB_PLL40_PAD", {k: parameters[k] for k in ("DIVR", "DIVF", "DIVQ")}, kept)

    def _io_cell(self, tile: Tile, z: int, pin: int) -> Iterator[Cell]:
        mode = "".join(self._setting(tile, f"IOB_{z}.PINTYPE_{k}") for k in reversed(range(6)))
        wires = {
            "D_OUT_0": f"io_{z}/D_OUT_0",
            "OUTPUT_ENABLE": f"io_{z}/OUT_ENB",
            "CLOCK_ENABLE": "io_global/cen",
            "INPUT_CLK": "io_global/inclk",
            "OUTPUT_CLK": "io_global/outclk",
        }
        pins = {name: [self._input(tile, wire)] for name, wire in wires.items()}
        if self._wire(tile, f"io_{z}/D_IN_0") in self._in_use:
            pins["D_IN_0"] = [self._output(tile, f"io_{z}/D_IN_0")]
        if "D_IN_0" in pins or "1" in mode[:2]:
            yield Cell("SB_IO", {"PIN_TYPE": mode}, pins | {"PACKAGE_PIN": [self.pad(pin)]})

    def _join_global_networks(self) -> None:
        """Each is driven from the fabric, unless a bit outside the tiles gives it to a pad."""
        sections = self._database.sections
        sources = {number: f"{x} {y} fabout" for x, y, number in sections["gbufin"]}
        switches = {name: " ".join(place) for name, *place in sections["extra_bits"]}
        for x, y, z, number in sections["gbufpin"]:
            if switches[f"padin_glb_netwk.{number}"] in self.configuration.extra_bits:
                sources[number] = f"{x} {y} padin_{z}"
        for number, source in sources.items():
            network = self._wire((1, 1), f"glb_netwk_{number}")
            if self._database.wires[source] != network:
                self._sources[network] = self._database.wires[source]

    def _setting(self, tile: Tile, function: str) -> str:
        kind = self.configuration.kinds[tile]
        return self.configuration.read(tile, self._database.functions[kind, function])

    def _wire(self, tile: Tile, name: str) -> int:
        return self._database.wires[f"{tile[0]} {tile[1]} {name}"]

    def _output(self, tile: Tile, name: str) -> str:
        return f"n{self._wire(tile, name)}"

    def _input(self, tile: Tile, name: str) -> str:
        """What drives a cell's input. Left open, a clock enable is high and the others low."""
        start = wire = self._wire(tile, name)
        for _ in self._sources:
            if wire not in self._sources:
                break
            wire = self._sources[wire]
        else:
            raise InputError("the bitstream routes a wire in a circle")
        if self.configuration.kinds[tile] == "logic" and wire == self._wire(tile, "carry_in_mux"):
            return ONE if self._setting(tile, "CarryInSet") == "1" else ZERO
        if wire == start:
            return ONE if name.endswith(("cen", "CLKE")) else ZERO
        return f"n{wire}"
