"""The engine runs seeded random programs as if their statements ran one by one, in order."""

import itertools
import random
from collections import defaultdict
from dataclasses import replace

import cocotb
import pytest
from amaranth import signed
from clocked import begin, clocks, pulse, put, signed_value
from exact import ONE, awkward, multiply_add, operand, saturate
from routine import Routine, access, collect_records, flushed, write_words
from runner import bench_parameters, run_bench

from fmafm.hdl.link.bus import Access
from fmafm.hdl.slow.program import Kind
from fmafm.hdl.slow.schedule import WRITE
from fmafm.hdl.slow.terms import ALWAYS, Role, Sum
from fmafm.models.tables.images import profile_for
from fmafm.models.vocabulary.register import GAIN, Register, Storage

PROFILE = replace(profile_for("ulx3s"), steps_per_frame=4)
FRAME = PROFILE.clocks_per_step * PROFILE.steps_per_frame
SETTINGS = [Register(f"k{i}", 0x20 + i, Storage.SETTING, GAIN, "", "") for i in range(6)]
STATE = Register("f0", 0xC0, Storage.STATE, GAIN, "", "")
STATES = ("s0", "s1", "s2", "tail", "f0", "f1", "f2", "f3", "f4", "handed", "guarded")
INPUTS = {"wide": 31, "narrow": 16}


class RandomProgram:
    """Writes a program, and keeps the meaning of each of its conditions."""

    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.meanings = {ALWAYS: lambda flags: True}

    def __call__(self, p, io):
        self.p = p
        self.inputs = {p.input(io.wire(n, signed(bits))): n for n, bits in INPUTS.items()}
        for name in STATES:
            io.show(name, p.output(name, signed(48)))
        settings = [p.setting(register.name) for register in SETTINGS]
        fast, slow = ([p.state(name) for name in STATES if name[0] == c] for c in "sf")
        self.statements(p.step, 14, fast, [*settings, p.state("handed")])
        # Issued in a frame's last clock, this one reads its addend after the banks have swapped.
        last_slot = PROFILE.clocks_per_step - 1
        p.step.set(p.state("tail"), settings[0] + settings[1] * settings[2], slot=last_slot)
        self.statements(p.frame, 70, slow, [*settings, p.mean("m", fast[0]), p.last("l", fast[1])])
        for setting in settings:
            p.frame.set(slow[1], setting + slow[1] * 0.5)
        # A restart must clear this state too, although it makes the condition false.
        true, guarded = p.frame.below(0.0, 1.0), p.state("guarded")
        self.meanings[true] = self.meanings[ALWAYS]
        p.frame.set(guarded, guarded + 0.01, when=true)
        p.frame.set(p.state("handed"), slow[0] + slow[1] * -0.25, late=True)

    def statements(self, thread, count, states, others):
        rng, conditions, pool = self.rng, [ALWAYS], [*states, *others, 0.0, 1.0, -0.37]
        for _ in range(count):
            a = rng.choice([*pool, *self.inputs])
            value = Sum(rng.choice(pool), a, rng.choice(pool), *rng.choices((False, True), k=2))
            value = replace(value, boosted=value.boosted and rng.random() < 0.2)
            choice = rng.random()
            if choice < 0.2:
                conditions.append(self.condition(thread.below(value.c, replace(value, c=0.0))))
            elif choice < 0.5:
                pool.append(thread.let(value))
            else:
                kind = rng.choices([Kind.WRITE, Kind.WATCHED, Kind.EMIT], [4, 1, 2])[0]
                if kind is Kind.EMIT and thread is self.p.step:
                    kind = Kind.WRITE
                thread.set(rng.choice(states), value, when=rng.choice(conditions), kind=kind)

    def condition(self, below):
        (flag,) = below.reads
        inverted = self.rng.random() < 0.5
        condition = ~below if inverted else below
        self.meanings[condition] = lambda flags: bool(flags[flag]) != inverted
        return condition


def build(seed):
    """The first program from this seed on that fits in a frame."""
    for attempt in itertools.count(100 * seed):
        author = RandomProgram(attempt)
        try:
            return author, Routine(author, PROFILE, [*SETTINGS, STATE])
        except ValueError as error:
            assert "does not fit" in str(error) and attempt < 100 * seed + 99


class Interpreter:
    """The language as its description has it, with no pipeline."""

    def __init__(self, author, settings):
        self.author, self.p, self.settings = author, author.p, settings
        self.words, self.records = defaultdict(int), []

    def read(self, variable):
        if variable.role is Role.CONSTANT:
            return round(variable.value * 2**28) * (ONE >> 28)
        if variable.role is Role.INPUT:
            name = self.author.inputs[variable]
            return self.inputs[name] << 48 - INPUTS[name]
        if variable.role is Role.SETTING:
            return self.settings[0x20 + int(variable.name[1:])]
        return self.words[variable]

    def execute(self, s, into):
        a, b = operand(self.read(s.a)), operand(self.read(s.b))
        total = multiply_add(self.read(s.c), a, b, s.negate, s.boosted)
        holds = self.author.meanings[s.when](self.words)
        if s.kind is Kind.COMPARE:
            into[s.d] = total < 0
        elif holds or s.kind is Kind.EMIT:
            into[s.d] = saturate(total)
        if holds and s.kind is Kind.EMIT:
            self.records.append(saturate(total) >> 16)

    def frame(self, inputs):
        self.inputs, handed = inputs, {}
        for s in self.p.frame.statements:
            self.execute(s, handed if s.late else self.words)
        self.words[self.p.state("m_total")] = 0
        for _ in range(PROFILE.steps_per_frame):
            for s in self.p.step.statements:
                self.execute(s, self.words)
        self.words |= handed | {self.p.state("m"): self.words[self.p.state("m_total")]}


def random_settings(rng, count):
    return {r.address: awkward(rng, rng.choice([45, 46, 48])) for r in rng.sample(SETTINGS, count)}


async def prepare(dut, rng):
    await begin(dut, enable=1, restart=0, request=0, access=0, address=0, w_data=0)
    await flushed(dut)
    put(dut, enable=0)
    settings = random_settings(rng, len(SETTINGS))
    await write_words(dut, settings)
    return Interpreter(build(bench_parameters()["seed"])[0], settings)


async def run_frames(dut, model, rng, count, during):
    """From a frame's first clock. `during` passes the clocks in the middle of each frame."""
    put(dut, enable=1)
    for number in range(count + 1):
        await clocks()
        inputs = {name: awkward(rng, bits) for name, bits in INPUTS.items()}
        put(dut, **inputs)
        await clocks(WRITE - 1)
        for name in STATES:
            wanted = model.words[model.p.state(name)]
            assert signed_value(getattr(dut, name)) == wanted, f"{name} after frame {number}"
        if number < count:
            model.frame(inputs)
            await during(FRAME - WRITE)


@cocotb.test()
async def statements_act_in_order_and_settings_change_between_frames(dut):
    rng, writing = random.Random(1), []
    model = await prepare(dut, rng)

    async def write_now_and_then(count):
        if writing:
            await clocks(count)
            assert writing.pop().done()
            return
        words = random_settings(rng, rng.randint(1, len(SETTINGS)))
        writing.append(cocotb.start_soon(write_words(dut, words)))
        await clocks(count)
        model.settings |= words

    records = collect_records(dut)
    await run_frames(dut, model, rng, 40, write_now_and_then)
    assert records == model.records and len(set(records)) > 10


@cocotb.test()
async def idle_clocks_and_reads_change_nothing_and_a_restart_clears(dut):
    rng = random.Random(2)
    model = await prepare(dut, rng)

    async def stumble(count):
        while count:
            run = min(count, rng.randint(1, 40))
            await clocks(run)
            put(dut, enable=0)
            register = rng.choice(SETTINGS)
            got = await access(dut, Access.READ, register.address)
            assert got == model.settings[register.address]
            await access(dut, Access.APPLY, STATE.address, 12345)
            put(dut, enable=1)
            count -= run

    await run_frames(dut, model, rng, 4, stumble)
    put(dut, enable=0)
    assert await access(dut, Access.READ, STATE.address) == model.words[model.p.state("f0")]
    assert await access(dut, Access.READ, 0xFF) == 0

    put(dut, enable=1)
    await clocks(rng.randrange(FRAME))
    await pulse(dut, "restart")
    records = collect_records(dut)
    await flushed(dut)
    assert not records
    await run_frames(dut, Interpreter(model.author, model.settings), rng, 4, clocks)


@cocotb.test()
async def a_restart_at_any_clock_keeps_the_settings(dut):
    """A restart jumps in the microcode, and so joins the halves of unrelated statements."""
    model = await prepare(dut, random.Random(3))
    put(dut, enable=1)
    for wait in range(20):
        await clocks(wait)
        await pulse(dut, "restart")
    await flushed(dut)
    put(dut, enable=0)
    for _ in ("one bank", "the other"):
        assert {at: await access(dut, Access.READ, at) for at in model.settings} == model.settings
        await access(dut, Access.COMMIT)


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 12))]
)
def test_engine(seed):
    run_bench(build(seed)[1], __name__, parameters={"seed": seed})
