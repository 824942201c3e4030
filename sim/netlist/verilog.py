"""Writes a flat list of iCE40 or ECP5 cells as Verilog that Verilator compiles and runs quickly.

Look-up tables, carries, flip-flops and pads become plain expressions. Multipliers, memories and
PLLs stay instances, of the models in cells.v and in Yosys's iCE40 library.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from fmafm.models.vocabulary.errors import DeviceError

ZERO, ONE = "1'b0", "1'b1"
TOP = "netlist"


@dataclass(frozen=True)
class Cell:
    """Parameters are as in Yosys's JSON: binary digits or text. Buses start at their lowest bit."""

    kind: str
    parameters: Mapping[str, str]
    pins: Mapping[str, Sequence[str]]

    def net(self, pin: str, default: str = ZERO) -> str:
        return (self.pins.get(pin) or [default])[0]

    def number(self, name: str, default: int = 0) -> int:
        digits = self.parameters.get(name)
        return default if digits is None else int(digits.replace("x", "0"), 2)

    def text(self, name: str, default: str = "") -> str:
        return self.parameters.get(name, default).strip()


def _not(a: str) -> str:
    return {ZERO: ONE, ONE: ZERO}.get(a) or (a[1:] if a.startswith("~") else f"~{a}")


def _mux(select: str, low: str, high: str) -> str:
    """Bitwise, because a processor cannot predict these branches."""
    if low == high or select == ZERO:
        return low
    if select == ONE:
        return high
    if low == _not(high):
        return {ZERO: select, ONE: _not(select)}.get(low) or f"({select} ^ {low})"
    for chosen, this, other in ((select, high, low), (_not(select), low, high)):
        if other == ZERO:
            return f"({chosen} & {this})"
        if other == ONE:
            return f"({_not(chosen)} | {this})"
    return f"(({select} & {high}) | ({_not(select)} & {low}))"


def lut_expression(table: int, inputs: Sequence[str]) -> str:
    """Bit number Σ inputs[k]·2^k of `table`, as the shortest expansion that starts on any input."""

    def expand(order: Sequence[int], row: int) -> str:
        if not order:
            return ONE if table >> row & 1 else ZERO
        k, rest = order[0], order[1:]
        return _mux(inputs[k], expand(rest, row), expand(rest, row | 1 << k))

    indices = list(range(len(inputs)))
    return min((expand(indices[k:] + indices[:k], 0) for k in indices), key=len)


class _Writer:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.registers: dict[str, str] = {}
        # Flip-flops that share a clock edge and an enable share one branch.
        self.groups: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))

    def assign(self, net: str, expression: str) -> None:
        if net != ZERO:
            self.lines.append(f"assign {net} = {expression};")

    def register(self, q: str, edge: str, enable: str, d: str, initial: str = ZERO) -> str:
        self.registers[q] = initial
        self.groups[edge][enable].append(f"{q} <= {d};")
        return q

    def asynchronous(
        self, q: str, edge: str, enable: str, d: str, reset: str, value: str, initial: str
    ) -> None:
        self.registers[q] = initial
        self.lines.append(
            f"always @({edge}, posedge {reset}) "
            f"if ({reset}) {q} <= {value}; else if ({enable}) {q} <= {d};"
        )

    def add(self, cell: Cell) -> None:
        net = cell.net
        match cell.kind:
            case "SB_LUT4":
                inputs = [net(f"I{k}") for k in range(4)]
                self.assign(net("O"), lut_expression(cell.number("LUT_INIT"), inputs))
            case "SB_CARRY":
                self.assign(net("CO"), lut_expression(0xE8, [net("CI"), net("I0"), net("I1")]))
            case "SB_IO":
                self._ice40_pad(cell)
            case kind if found := re.fullmatch(r"SB_DFF(N?)E?(S?)([RS]?)", kind):
                self._ice40_flip_flop(
                    cell, falling=bool(found[1]), synchronous=all(found.groups()[1:])
                )
            case "LUT4":
                self.assign(net("Z"), lut_expression(cell.number("INIT"), [*map(net, "ABCD")]))
            case "PFUMX":
                self.assign(net("Z"), _mux(net("C0"), net("BLUT"), net("ALUT")))
            case "L6MUX21":
                self.assign(net("Z"), _mux(net("SD"), net("D0"), net("D1")))
            case "CCU2C":
                self._ecp5_carry(cell)
            case "TRELLIS_FF":
                self._ecp5_flip_flop(cell)
            case "TRELLIS_IO" if cell.text("DIR") == "INPUT":
                self.assign(net("O"), net("B"))
            case "TRELLIS_IO":
                self.assign(net("B"), _mux(net("T"), net("I"), ONE))
            case _:
                self._instance(cell)

    def _ice40_flip_flop(self, cell: Cell, *, falling: bool, synchronous: bool) -> None:
        edge = f"{'neg' if falling else 'pos'}edge {cell.net('C')}"
        q, d, enable = cell.net("Q"), cell.net("D"), cell.net("E", ONE)
        reset, value = (cell.net("S"), ONE) if "S" in cell.pins else (cell.net("R"), ZERO)
        if synchronous or reset == ZERO:
            self.register(q, edge, enable, _mux(reset, d, value))
        else:
            self.asynchronous(q, edge, enable, d, reset, value, ZERO)

    def _ice40_pad(self, cell: Cell) -> None:
        pad, mode = cell.net("PACKAGE_PIN"), cell.number("PIN_TYPE")

        def through(pin: str, clock: str, registered: bool, default: str = ZERO) -> str:
            source = cell.net(pin, default)
            if not registered:
                return source
            edge, enable = f"posedge {cell.net(clock)}", cell.net("CLOCK_ENABLE", ONE)
            return self.register(f"{pad}_{pin}", edge, enable, source)

        if cell.net("D_IN_0") != ZERO:
            self.assign(cell.net("D_IN_0"), through("PACKAGE_PIN", "INPUT_CLK", not mode & 1))
        if drive := mode >> 4:
            style = mode >> 2 & 3
            if style == 0:
                raise DeviceError("the netlist simulator has no model of a double-rate pad")
            level = through("D_OUT_0", "OUTPUT_CLK", style != 2)
            enabled = ONE if drive == 1 else through("OUTPUT_ENABLE", "OUTPUT_CLK", drive == 3)
            self.assign(pad, _mux(enabled, ONE, _not(level) if style == 3 else level))

    def _ecp5_carry(self, cell: Cell) -> None:
        carry = cell.net("CIN")
        for half in "01":
            inputs = [cell.net(pin + half) for pin in "ABCD"]
            table = cell.number(f"INIT{half}")
            injects = cell.text(f"INJECT1_{half}", "YES") == "YES"
            propagate = lut_expression(table, inputs)
            generate = ZERO if injects else lut_expression(table & 15, inputs[:2])
            total = propagate if injects else _mux(carry, propagate, _not(propagate))
            self.assign(cell.net(f"S{half}"), total)
            carry = _mux(propagate, generate, carry)
        self.assign(cell.net("COUT"), carry)

    def _ecp5_flip_flop(self, cell: Cell) -> None:
        edge = f"{'neg' if cell.text('CLKMUX') == 'INV' else 'pos'}edge {cell.net('CLK')}"
        q, d, pin = cell.net("Q"), cell.net("DI"), cell.net("CE")
        enable = {"CE": pin, "INV": _not(pin), "0": ZERO, "1": ONE}[cell.text("CEMUX", "1")]
        reset = _not(cell.net("LSR")) if cell.text("LSRMUX") == "INV" else cell.net("LSR")
        value = ONE if cell.text("REGSET") == "SET" else ZERO
        if cell.text("SRMODE") == "ASYNC" and reset != ZERO:
            self.asynchronous(q, edge, enable, d, reset, value, value)
        else:
            self.register(q, edge, _mux(reset, enable, ONE), _mux(reset, d, value), value)

    def _instance(self, cell: Cell) -> None:
        parameters = {name: _literal(value) for name, value in cell.parameters.items()}
        pins = {name: list(nets) for name, nets in cell.pins.items() if nets}
        if cell.kind in ("DP16KD", "MULT18X18D"):
            # Their models take buses, where the library has a port for each bit.
            pins = {}
            for name in sorted(cell.pins, key=lambda name: (len(name), name)):
                pins.setdefault(name.rstrip("0123456789"), []).append(cell.net(name))
            rows = sorted((name for name in parameters if name.startswith("INITVAL")), reverse=True)
            if rows:
                parameters["INIT"] = "{" + ", ".join(parameters.pop(row) for row in rows) + "}"
        settings = ", ".join(f".{name}({value})" for name, value in parameters.items())
        wires = ", ".join(f".{name}({{{', '.join(nets[::-1])}}})" for name, nets in pins.items())
        self.lines.append(f"{cell.kind} #({settings}) cell{len(self.lines)} ({wires});")


def _literal(value: str) -> str:
    if re.fullmatch("[01x]+", value):
        return f"{len(value)}'h{int(value.replace('x', '0'), 2):x}"
    return f'"{value.strip()}"'


def write_verilog(cells: Iterable[Cell], inputs: Mapping[str, str], serial_output: str) -> str:
    """The module `netlist(clk, rx, tx)`. `inputs` gives each input pad `clk`, `rx` or a level.

    Nets are called n0, n1 and so on. One that nothing drives is low; a pad that is off is high.
    """
    writer = _Writer()
    for cell in cells:
        writer.add(cell)
    for net, source in inputs.items():
        writer.assign(net, source)
    writer.assign("tx", serial_output)
    for edge, groups in writer.groups.items():
        writer.lines.append(f"always @({edge}) begin")
        for enable, updates in groups.items():
            writer.lines += [f"if ({enable}) begin", *updates, "end"]
        writer.lines.append("end")

    body = "\n".join(writer.lines)
    wires = sorted(set(re.findall(r"\bn\d+\b", body)) - writer.registers.keys())
    return "\n".join(
        [
            f"module {TOP}(input clk, input rx, output tx);",
            *(f"wire {net};" for net in wires),
            *(f"reg {net} = {initial};" for net, initial in writer.registers.items()),
            body,
            "endmodule\n",
        ]
    )
