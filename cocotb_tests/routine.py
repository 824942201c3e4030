"""Runs blocks of the slow path on a machine of their own, a frame or a step at a time.

    def describe(io, b):
        agc(b, io.word("amplitude"), io.word("rectified"), io.bit("off"))
        io.show("drive", b.s.drive)

    run_bench(Routine(describe, [AGC]), __name__)

In the cocotb test, `Bench` sets the inputs and keeps the blocks' golden records, with the same
settings.
"""

import cocotb
import numpy as np
from amaranth import Module, Signal, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out
from clocked import begin, clocks, put, signed_value
from cocotb.triggers import FallingEdge, RisingEdge

from fmafm.hdl.link.bus import Access
from fmafm.hdl.slow.machine import Machine
from fmafm.hdl.slow.program import Program
from fmafm.hdl.slow.schedule import LATENCY
from fmafm.hdl.slow.terms import Condition
from fmafm.models.tables.images import profile_for
from fmafm.models.vocabulary.block import Block, Rate
from fmafm.models.vocabulary.formats import FULL_SCALE, OPERAND_BITS, WORD_BITS
from fmafm.models.vocabulary.register import FRACTION, setting

PROFILE = profile_for("icebreaker")
LSB = 2.0 ** (1 - OPERAND_BITS)
"""The multiplier's resolution, as a fraction of full scale."""
_HOST_PORT = ("request", "access", "address", "w_data", "done", "r_data")


BENCH = Block(
    "bench", Rate.STEP | Rate.FRAME, (setting(0xFE, "value", FRACTION, "", "For any use"),)
)


class Routine(wiring.Component):
    """`describe(self, *scopes)` writes the program, and names its ports as it goes.

    The bench's own statements are in the scope `own`.
    """

    def __init__(self, describe, blocks, profile=PROFILE):
        self.program, self._inputs, self._outputs = Program(profile), {}, {}
        self.own = self.program.add(BENCH)
        describe(self, *[self.program.add(block) for block in blocks])
        self._top = Module()
        self.add_machine(self._top)
        for name in (*_HOST_PORT, "restart", "flushing", "record", "record_strobe"):
            self._share(name)
        members = {name: In(signal.shape()) for name, signal in self._inputs.items()}
        super().__init__(members | {name: Out(v.shape()) for name, v in self._outputs.items()})

    def add_machine(self, m):
        m.submodules.machine = self.machine = Machine(self.program, {}, lead=0)
        m.d.comb += self.machine.enable.eq(self.wire("enable"))

    def _share(self, name):
        ports = self._inputs if self.machine.signature.members[name].flow is In else self._outputs
        ports[name] = getattr(self.machine, name)

    def wire(self, name, shape=1):
        return self._inputs.setdefault(name, Signal(shape, name=f"{name}_inside"))

    def bit(self, name):
        return self.own.sampled(self.wire(name))

    def word(self, name, thread=None):
        source = self.own.input(self.wire(name, signed(OPERAND_BITS)))
        return (thread or self.own.frame).let(source)

    def show(self, name, x, thread=None):
        """An output for a condition, a signal, or a variable as it is at this point."""
        if isinstance(x, Condition):
            x = x.value
        elif not hasattr(x, "shape"):
            shown = (thread or self.own.frame).set(self.own.state(name), x)
            x = self.own.output(shown, signed(WORD_BITS))
        self._outputs[name] = x

    def elaborate(self, platform):
        m = self._top
        m.d.comb += [inside.eq(getattr(self, name)) for name, inside in self._inputs.items()]
        m.d.comb += [getattr(self, name).eq(inside) for name, inside in self._outputs.items()]
        return m


async def access(dut, kind, address=0, word=0):
    """One access through the machine's host port."""
    put(dut, request=1, access=kind.value, address=address, w_data=word)
    for _ in range(2000):
        await clocks()
        if dut.done.value:
            await clocks()
            put(dut, request=0)
            await clocks()
            return signed_value(dut.r_data)
    raise AssertionError(f"the machine does not serve {kind}")


async def write_words(dut, words):
    """Change settings as the link does, which takes a clock a byte to come round again."""
    for address, word in words.items():
        await access(dut, Access.STAGE, address, word)
    await access(dut, Access.COMMIT)
    await clocks(8)
    for address, word in words.items():
        await access(dut, Access.APPLY, address, word)


async def flushed(dut):
    await FallingEdge(dut.flushing)
    await FallingEdge(dut.clk)


def collect_records(dut):
    """A list that grows with each word sent to the ring."""

    async def listen():
        while True:
            await dut.record_strobe.rising_edge
            await RisingEdge(dut.clk)
            while dut.record_strobe.value:
                records.append(signed_value(dut.record))
                await RisingEdge(dut.clk)

    records = []
    cocotb.start_soon(listen())
    return records


class Bench:
    """Words are in fractions of full scale. The machine stands still between calls."""

    def __init__(self, dut, blocks, profile):
        self.dut, self.profile = dut, profile
        self._places = {
            r.name: (r, block, name)
            for block in (*blocks, BENCH)
            for name, r in block.table.items()
        }
        self.ks = {block: np.zeros(1, block.coefficients)[0] for block in (*blocks, BENCH)}
        self.ss = {block: np.zeros(1, block.signals)[0] for block in blocks}
        self.k, self.s = self.ks[blocks[0]], self.ss[blocks[0]]

    @classmethod
    async def start(cls, dut, blocks, settings, profile=PROFILE, stepping=False):
        """Reset, which must clear what the last test left. Settings keep their values."""
        bench = cls(dut, blocks, profile)
        await begin(dut, enable=1, restart=0, request=0, access=0, address=0, w_data=0)
        await flushed(dut)
        put(dut, enable=0)
        await bench.write(**settings)
        await bench.run(0 if stepping else LATENCY)
        return bench

    async def write(self, **settings):
        """The golden records, and the caller, get the values as the registers round them."""
        words, rounded = {}, {}
        for name, value in settings.items():
            register, block, member = self._places[name]
            words[register.address] = register.encode(value)
            self.ks[block][member] = rounded[name] = register.decode(words[register.address])
        await write_words(self.dut, words)
        return rounded

    async def run(self, count, **inputs):
        for name, value in inputs.items():
            width = len(getattr(self.dut, name))
            top = 2 ** (width - 1)
            put(self.dut, **{name: value if width == 1 else min(round(value * top), top - 1)})
        put(self.dut, enable=1)
        await clocks(count)
        put(self.dut, enable=0)

    async def step(self, count=1, **inputs):
        await self.run(count * self.profile.clocks_per_step, **inputs)

    async def frame(self, count=1, **inputs):
        await self.step(count * self.profile.steps_per_frame, **inputs)

    def __getitem__(self, name):
        port = getattr(self.dut, name)
        return bool(port.value) if len(port) == 1 else signed_value(port) / 2 ** (len(port) - 1)

    def plain(self, name):
        """A word that stands for its own value, as a phase or a weight does."""
        return self[name] * FULL_SCALE


def on_grid(value):
    """The nearest value that an input port holds."""
    return min(round(value / LSB), 2 ** (OPERAND_BITS - 1) - 1) * LSB
