"""The machine that runs a slow-path program."""

from collections.abc import Mapping, Sequence
from math import log2

from amaranth import Cat, Const, Module, Mux, Signal, Value, signed
from amaranth.lib import data, wiring
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from fmafm.hdl.link.bus import Access
from fmafm.hdl.slow.arithmetic import MultiplyAdd
from fmafm.hdl.slow.program import NEVER, Kind, Program, Role, Variable
from fmafm.hdl.slow.schedule import LATENCY, READ_C, READ_CONDITION, WRITE, allocate, schedule
from fmafm.models.vocabulary.formats import OPERAND_BITS, RECORD_BITS, WORD_BITS, WORD_FRACTION
from fmafm.models.vocabulary.register import Register, Storage

ADDRESSES = 256
_DROPPED = WORD_BITS - OPERAND_BITS


class Engine(wiring.Component):
    """Runs `program`, one statement each enabled clock, from block RAM.

    `registers` are the ones the host can reach, and `initial` overrides their reset words. After
    `restart` the engine is `lead` clocks short of a frame's start. It must then be enabled for two
    frames (`flushing`), in which it writes zero to all its state. The host's port follows
    `HostBus`; it is served in clocks when the program writes nothing. The banks swap between two
    frames, or at once while the engine stands still.
    """

    enable: In(1)
    restart: In(1)
    flushing: Out(1)
    flush_ahead: Out(1, init=1)  # falls a clock before `flushing`

    request: In(1)
    access: In(Access)
    address: In(range(ADDRESSES))
    w_data: In(WORD_BITS)
    done: Out(1)
    r_data: Out(WORD_BITS)

    record: Out(RECORD_BITS)
    record_strobe: Out(1)

    def __init__(
        self,
        program: Program,
        registers: Sequence[Register],
        initial: Mapping[str, int],
        lead: int,
    ) -> None:
        super().__init__()
        self._program = program
        self._length = program.profile.clocks_per_step * program.profile.steps_per_frame
        self._first = -lead % self._length
        self._issued = schedule(program)
        self._place = allocate(program, self._issued)
        self.statements = len(self._issued)

        stored = {v: at for v, at in self._place.items() if v.role not in (Role.FLAG, Role.INPUT)}
        self._words = [0] * (max(stored.values()) + 1)
        for variable, at in stored.items():
            if variable.role is Role.CONSTANT:
                self._words[at] = (
                    round(variable.value * 2 ** (WORD_FRACTION - _DROPPED)) << _DROPPED
                )
        zero = self._place[program.operand(0.0)]
        self._directory = [{"address": zero, "banked": 0, "writable": 0}] * ADDRESSES
        for register in registers:
            self._list(register, initial.get(register.name, register.encode(register.reset)))
        unlisted = {v.name for v in stored if v.role is Role.SETTING} - {r.name for r in registers}
        if unlisted:
            raise ValueError(f"the register table lacks {', '.join(sorted(unlisted))}")

    def _list(self, register: Register, word: int) -> None:
        """Enter a register in the host's directory. Those outside the program get a word too."""
        banked = register.storage is Storage.SETTING
        if banked or register.storage is Storage.STATE:
            at = self._place[self._program.variables[register.name]]
        else:
            at = len(self._words)
            self._words.append(0)
        self._words[at : at + 1 + banked] = [word] * (1 + banked)
        writable = banked or register.storage is Storage.DIRECT
        self._directory[register.address] = {"address": at, "banked": banked, "writable": writable}

    def _microcode(self) -> tuple[Memory, list[Value]]:
        """Each field sits in the row of the clock that uses it, so none needs a pipeline."""
        conditions = {id(NEVER): NEVER} | {id(s.when): s.when for s in self._issued.values()}
        number = {key: i for i, key in enumerate(conditions)}
        inputs = sum(variable.role is Role.INPUT for variable in self._place)
        operand = data.StructLayout({"address": range(len(self._words)), "banked": 1})
        layout = data.StructLayout(
            {
                "a": operand,
                "b": operand,
                "input": range(inputs + 1),
                "boosted": 1,
                "negate": 1,
                "c": operand,
                "when": range(len(conditions)),
                "kind": 2,
                "d": range(len(self._words)),
            }
        )

        def field(variable: Variable) -> dict[str, int]:
            if variable.role is Role.INPUT:
                variable = self._program.operand(0.0)
            return {"address": self._place[variable], "banked": variable.role is Role.SETTING}

        # A restart can make an empty row write, so it aims at the word that is zero anyway.
        zero = self._place[self._program.operand(0.0)]
        rows: list[dict[str, object]] = [{"d": zero} for _ in range(self._length)]
        for time, s in self._issued.items():
            for delay, fields in (
                (0, {"a": field(s.a), "b": field(s.b)}),
                (1, {"input": self._place[s.a] if s.a.role is Role.INPUT else 0}),
                (READ_C, {"c": field(s.c), "boosted": s.boosted, "negate": s.negate}),
                (READ_CONDITION - 1, {"when": number[id(s.when)]}),
                (WRITE - 1, {"kind": int(s.kind), "d": self._place[s.d]}),
            ):
                # The memory's output lags its address by a clock.
                rows[(time + delay - 1) % self._length].update(fields)
        memory = Memory(shape=layout, depth=self._length, init=rows, attrs={"ram_style": "block"})
        return memory, [condition.value for condition in conditions.values()]

    def elaborate(self, platform: object) -> Module:
        m = Module()
        program, enable = self._program, self.enable
        m.submodules.logic = program.m
        m.submodules.arithmetic = alu = MultiplyAdd()
        microcode, conditions = self._microcode()
        m.submodules.microcode = microcode
        # The schedule never reads a word in the clock that writes it.
        m.submodules.words = words = Memory(
            shape=signed(WORD_BITS), depth=len(self._words), init=self._words,
            attrs={"no_rw_check": 1},
        )  # fmt: skip

        def read(name: str, address: Value, when: Value, low_bit: int = 0) -> Signal:
            port = words.read_port(domain="comb")
            word = Signal(WORD_BITS, name=name, reset_less=True)
            m.d.comb += port.addr.eq(address)
            with m.If(when):
                m.d.sync += word.eq(port.data)
            return word[low_bit:]

        clock = self._count(m)
        fetch = microcode.read_port()
        row = fetch.data
        m.d.comb += [fetch.addr.eq(clock), fetch.en.eq(enable), alu.enable.eq(enable)]

        bank = Signal(reset_less=True)
        past_banks = Signal(READ_C, reset_less=True)
        a = read("a", row.a.address ^ (row.a.banked & bank), enable, _DROPPED)
        b = read("b", row.b.address ^ (row.b.banked & bank), enable, _DROPPED)
        c = read("c", row.c.address ^ (row.c.banked & past_banks[-1]), enable)
        for variable, number in self._place.items():
            if variable.role is Role.INPUT and variable.signal is not None:
                aligned = Cat(Const(0, OPERAND_BITS - len(variable.signal)), variable.signal)
                a |= Mux(row.input == number, aligned, 0)
        m.d.comb += [
            alu.a.eq(a),
            alu.b.eq(b),
            alu.c.eq(c),
            alu.boosted.eq(row.boosted),
            alu.negate.eq(row.negate),
        ]

        when = Signal.like(row.when, reset_less=True)
        d = Signal.like(row.d, reset_less=True)
        writing, watching, comparing, emitting = (Signal(reset_less=True) for _ in range(4))
        holds, issued = Signal(reset_less=True), Signal(reset_less=True)
        acts = holds | (program.clearing & issued)
        with m.If(enable):
            m.d.sync += [
                past_banks.eq(Cat(bank, past_banks)),
                when.eq(row.when),
                holds.eq(Cat(conditions).bit_select(when, 1)),
                issued.eq(when != 0),
                d.eq(row.d),
                writing.eq((acts & (row.kind != Kind.COMPARE)) | (row.kind == Kind.EMIT)),
                watching.eq(holds & (row.kind == Kind.WATCHED)),
                comparing.eq(row.kind == Kind.COMPARE),
                emitting.eq(holds & (row.kind == Kind.EMIT)),
            ]

        result = Signal(WORD_BITS)
        running = enable & ~program.clearing
        m.d.comb += [
            result.eq(Mux(program.clearing, 0, alu.result)),
            program._saturation.eq(running & watching & alu.saturated),
            self.record.eq(result[-RECORD_BITS:]),
            self.record_strobe.eq(running & emitting),
        ]
        self._follow(m, d, result, enable & writing, alu.negative, enable & comparing)

        entry = self._look_up(m)
        looked_up = Signal()
        m.d.sync += looked_up.eq(self.request)
        serving = self.request & looked_up & ~self.flushing & ~self.done
        free = ~(enable & writing)
        with m.If(self.access == Access.COMMIT):
            swapping = serving & (~enable | (clock == self._length - 1))
            m.d.sync += [bank.eq(bank ^ swapping), self.done.eq(swapping)]
        with m.Else():
            m.d.sync += self.done.eq(serving & free)
        reading = self.access == Access.READ
        host_address = entry.address ^ (entry.banked & (bank ^ ~reading))
        m.d.comb += self.r_data.eq(read("host_word", host_address, serving & free))

        write = words.write_port()
        storing = (self.access == Access.STAGE) | (self.access == Access.APPLY)
        m.d.comb += [
            write.en.eq(~free | (serving & storing & entry.writable)),
            write.addr.eq(Mux(free, host_address, d)),
            write.data.eq(Mux(free, self.w_data, result)),
        ]
        return m

    def _follow(
        self, m: Module, d: Value, result: Value, writing: Value, negative: Value, comparing: Value
    ) -> None:
        """Keep the flags, and the outputs that follow a state. Masks simulate faster than cases."""
        wired = [(v, at) for v, at in self._place.items() if v.signal is not None]
        flags = [
            v.signal for v, _ in sorted(wired, key=lambda pair: pair[1]) if v.role is Role.FLAG
        ]
        if flags:
            bits = Signal(len(flags), name="flags", reset_less=True)
            chosen = (comparing << d[: (len(flags) - 1).bit_length()])[: len(flags)]
            value = Mux(negative & ~self._program.clearing, chosen, 0)
            m.d.sync += bits.eq(bits & ~chosen | value)
            m.d.comb += Cat(flags).eq(bits)
        for variable, at in wired:
            if variable.role is Role.STATE and variable.signal is not None:
                with m.If(writing & (d == at)):
                    m.d.sync += variable.signal.eq(_window(result, variable))

    def _count(self, m: Module) -> Signal:
        """The clock within the frame, and the course of a restart."""
        program = self._program
        clock = Signal(range(self._length), init=self._first)
        passes = Signal(2, init=0b11)
        clearing = Signal(init=1)
        at_boundary = Signal()
        m.d.comb += [
            self.flushing.eq(passes[0]),
            program.clearing.eq(clearing),
            program.boundary.eq(self.enable & at_boundary),
        ]
        with m.If(self.restart):
            m.d.sync += [clock.eq(self._first), passes.eq(0b11), clearing.eq(1)]
            m.d.sync += self.flush_ahead.eq(1)
        with m.Elif(self.enable):
            m.d.sync += [
                clock.eq(Mux(clock == self._length - 1, 0, clock + 1)),
                at_boundary.eq(clock == LATENCY - 1),
            ]
            with m.If((clock == (self._first - 2) % self._length) & ~passes[1]):
                m.d.sync += self.flush_ahead.eq(0)
            with m.If(clock == (self._first - 1) % self._length):
                m.d.sync += passes.eq(passes >> 1)
            with m.If((clock == WRITE - 1) & ~self.flushing):
                m.d.sync += clearing.eq(0)
        return clock

    def _look_up(self, m: Module) -> data.View:
        """Where the addressed register lives, a clock later."""
        layout = data.StructLayout({"address": range(len(self._words)), "banked": 1, "writable": 1})
        m.submodules.directory = directory = Memory(
            shape=layout, depth=ADDRESSES, init=self._directory, attrs={"ram_style": "block"}
        )
        port = directory.read_port()
        m.d.comb += port.addr.eq(self.address)
        return port.data


def _window(word: Value, variable: Variable) -> Value:
    """The bits of `word` that an output shows. With no full scale they are the lowest."""
    assert variable.signal is not None
    width = len(variable.signal)
    top = WORD_FRACTION + 1 + round(log2(variable.full_scale)) if variable.full_scale else width
    return word[top - width : top]
