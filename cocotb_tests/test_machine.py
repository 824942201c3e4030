"""The machine runs seeded random programs as if their statements ran one by one, in order."""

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
from fmafm.hdl.slow.schedule import WRITE
from fmafm.hdl.slow.terms import ALWAYS, NEVER, Kind, Role, Sum
from fmafm.models.tables.images import profile_for
from fmafm.models.vocabulary.block import Block, Rate
from fmafm.models.vocabulary.errors import BuildError
from fmafm.models.vocabulary.register import GAIN, Storage, reading, setting

PROFILE = replace(profile_for("ulx3s"), steps_per_frame=4)
FRAME, TICK = PROFILE.clocks_per_frame, PROFILE.frames_per_tick
INPUTS = {"wide": 31, "narrow": 16}
PRIVATE = ("s0", "s1", "s2", "tail", "f1", "f2", "f3", "f4", "t0", "t1", "t2", "handed", "guarded")


def declared(name, offset):
    settings = (setting(0x20 + offset + i, f"k{i}", GAIN, "", "") for i in range(4))
    return Block(name, ~Rate(0), (*settings, reading(0xC0 + offset, "f0", GAIN, "", "")))


BLOCKS = (declared("first", 0), declared("second", 8).on(1))
SETTINGS = [r for block in BLOCKS for r in block.table.values() if r.storage is Storage.SETTING]
ADDRESSES = {f"{b.name}.{name}": r.address for b in BLOCKS for name, r in b.table.items()}


class RandomProgram:
    """Writes a program for two engines, and keeps the meaning of each of its conditions."""

    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.meanings = {ALWAYS: lambda flags: True, NEVER: lambda flags: False}
        self.shown = {}

    def __call__(self, io, *scopes):
        self.p = io.program
        self.inputs = {io.own.input(io.wire(n, signed(bits))): n for n, bits in INPUTS.items()}
        for b, other in zip(scopes, reversed(scopes), strict=True):
            states = {name: b.state(name) for name in PRIVATE} | {"f0": b.s.f0}
            for name, state in states.items():
                self.shown[f"{b.block.name}_{name}"] = state
                io.show(f"{b.block.name}_{name}", b.output(state, signed(48)))
            self.block(b, states, other.s.f0)

    def block(self, b, states, foreign):
        settings = [b.k[f"k{i}"] for i in range(4)]
        fast, slow, slowest = (
            [states[f"{letter}{i}"] for i in range(count)]
            for letter, count in (("s", 3), ("f", 5), ("t", 3))
        )
        self.statements(b.step, 12, fast, [*settings, states["handed"]])
        # Issued in a frame's last clock, this one reads its addend after the banks have swapped.
        last_slot = PROFILE.clocks_per_step - 1
        b.step.set(states["tail"], settings[0] + settings[1] * settings[2], slot=last_slot)
        handed_over = [b.mean("m", fast[0]), b.last(b.state("l"), fast[1])]

        inputs, self.inputs = self.inputs, {}  # they change in the middle of a tick
        self.statements(b.tick, 2 if b.block.engine else 8, slowest[:1], [b.tick.let(slow[2])])
        b.tick.set(slowest[1], slowest[0] + slowest[1] * 0.5)
        b.tick.set(slowest[2], slowest[2] + 0.01)  # it could run at once, but `frame` reads it
        self.inputs = inputs
        self.statements(b.frame, 40, slow, [*settings, *handed_over, foreign])
        for x in (*settings, *slowest[1:], foreign):
            b.frame.set(slow[1], x + slow[1] * 0.5)
        # A restart must clear this state too, although it makes the condition false.
        true, guarded = b.frame.below(0.0, 1.0), states["guarded"]
        self.meanings[true] = self.meanings[ALWAYS]
        b.frame.set(guarded, guarded + 0.01, when=true)
        b.frame.set(states["handed"], slow[0] + slow[1] * -0.25, late=True)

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
                if kind is Kind.EMIT and thread.rate is not Rate.FRAME:
                    kind = Kind.WRITE
                zero = rng.choice([NEVER, NEVER, *conditions[1:]])
                thread.set(
                    rng.choice(states), value, when=rng.choice(conditions), zero=zero, kind=kind
                )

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
            return author, Routine(author, BLOCKS, PROFILE)
        except BuildError as error:
            assert (
                "does not fit" in str(error) or "nothing writes" in str(error)
            ) and attempt < 100 * seed + 99


class Interpreter:
    """The language as its description has it, with no pipeline."""

    def __init__(self, author, settings):
        self.author, self.p, self.settings = author, author.p, settings
        self.words, self.records, self.frames = defaultdict(int), [], 0

    def read(self, variable):
        variable = variable.source or variable
        if variable.role is Role.CONSTANT:
            return round(variable.value * 2**28) * (ONE >> 28)
        if variable.role is Role.INPUT:
            name = self.author.inputs[variable]
            return self.inputs[name] << 48 - INPUTS[name]
        if variable.role is Role.SETTING:
            return self.settings[ADDRESSES[variable.name]]
        return self.words[variable]

    def execute(self, s, into):
        a, b = operand(self.read(s.a)), operand(self.read(s.b))
        total = multiply_add(self.read(s.c), a, b, s.negate, s.boosted)
        holds, zeroes = (self.author.meanings[bit](self.words) for bit in (s.when, s.zero))
        if s.kind is Kind.COMPARE:
            into[s.d] = total < 0
        elif zeroes:
            into[s.d] = saturate(total) % 2**16 if s.kind is Kind.EMIT else 0
        elif holds or s.kind is Kind.EMIT:
            into[s.d] = saturate(total)
        if holds and s.kind is Kind.EMIT:
            self.records.append(saturate(total) >> 16)

    def tick(self):
        """All of it at its start. `frame` gets the results in the tick's last frame."""
        if self.frames % TICK == 0:
            before, statements = self.words.copy(), self.p.statements(Rate.TICK)
            for s in statements:
                self.execute(s, self.words)
            self.results, self.words = {s.d: self.words[s.d] for s in statements}, before
        if self.frames % TICK == TICK - 1:
            self.words |= self.results

    def frame(self, inputs):
        self.inputs, handed = inputs, {}
        self.tick()
        for s in self.p.statements(Rate.FRAME):
            self.execute(s, handed if s.late else self.words)
        totals = {s.mean: s.d for s in self.p.statements(Rate.STEP) if s.mean}
        self.words |= dict.fromkeys(totals.values(), ONE >> 29)
        for _ in range(PROFILE.steps_per_frame):
            for s in self.p.statements(Rate.STEP):
                self.execute(s, self.words)
        self.words |= handed | {mean: self.words[total] for mean, total in totals.items()}
        self.frames += 1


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
        for name, state in model.author.shown.items():
            if not (name.endswith("t0") and number % TICK):  # only the tick sees it meanwhile
                got = signed_value(getattr(dut, name))
                assert got == model.words[state], f"{name} after frame {number}"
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
            await access(dut, Access.APPLY, rng.choice(BLOCKS)["f0"].address, 12345)
            put(dut, enable=1)
            count -= run

    await run_frames(dut, model, rng, 4, stumble)
    put(dut, enable=0)
    for block in BLOCKS:
        wanted = model.words[model.author.shown[f"{block.name}_f0"]]
        assert await access(dut, Access.READ, block["f0"].address) == wanted
    assert await access(dut, Access.READ, 0xFF) == 0

    put(dut, enable=1)
    await clocks(rng.randrange(TICK * FRAME))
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


@pytest.mark.filterwarnings("ignore::amaranth.hdl.UnusedElaboratable")  # those that do not fit
@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 12))]
)
def test_machine(seed):
    run_bench(build(seed)[1], __name__, parameters={"seed": seed})
