"""The schedule and the addresses of each image's real program keep its meaning.

Values are symbolic: each result is a hash of how it was computed. So the pipeline gives the same
states as the statements in order only if every read meets the write that it should.
"""

from collections import defaultdict

import pytest
from amaranth.hdl import Fragment

from fmafm.hdl import processor
from fmafm.hdl.core import Core
from fmafm.hdl.slow.program import Kind, Program
from fmafm.hdl.slow.schedule import READ_C, READ_CONDITION, WRITE, allocate, schedule
from fmafm.hdl.slow.terms import ALWAYS, Role
from fmafm.models.tables.images import PROFILES, profile_for

FRAMES = 3
_FIXED = (Role.CONSTANT, Role.SETTING, Role.INPUT)


def program_of(profile, monkeypatch):
    programs, engine = [], processor.Engine

    def noting(program, *rest):
        programs.append(program)
        return engine(program, *rest)

    monkeypatch.setattr(processor, "Engine", noting)
    Fragment.get(Core(profile), None)
    return programs[0]


def outcome(s, a, b, c, flags, old):
    """A conditional statement may leave the old value."""
    kept = None if s.when is ALWAYS or s.kind is Kind.EMIT else old
    return hash((a, b, c, s.negate, s.boosted, id(s.when), frozenset(flags), kept))


def in_order(program):
    """The states at the end, and what was emitted."""
    words, emitted, zero = defaultdict(int), [], program.operand(0.0)

    def read(v):
        return id(v) if v.role in _FIXED else words[v]

    def run(s, c, d, into):
        into[d] = outcome(s, read(s.a), read(s.b), read(c), map(read, s.when.reads), words[d])
        emitted.extend([into[d]] * (s.kind is Kind.EMIT))

    steps = program.profile.steps_per_frame
    for _ in range(FRAMES):
        handed = {}
        for s in program.frame.statements:
            run(s, s.c, s.d, handed if s.late else words)
        for step in range(steps):
            first, last = step == 0, step == steps - 1
            for s in program.step.statements:
                if last or not s.late:
                    c, d = zero if s.mean and first else s.c, s.mean if s.mean and last else s.d
                    run(s, c, d, words)
        words |= handed
    return {
        name: words[v] for name, v in program.variables.items() if v.role is Role.STATE
    }, emitted


def pipelined(program, issued):
    """The same from the engine's timing, with variables that share an address sharing a word."""
    address, memory, emitted = allocate(program, issued), defaultdict(int), []
    length = program.profile.clocks_per_step * program.profile.steps_per_frame
    timeline = {f * length + time: s for f in range(FRAMES) for time, s in issued.items()}

    def place(v):
        return v.role is Role.FLAG, address.get(v)

    def read(v):
        return id(v) if v.role in _FIXED else memory[place(v)]

    factors, addends, flags = {}, {}, {}
    for clock in range(FRAMES * length + WRITE):
        if s := timeline.get(clock):
            factors[clock] = read(s.a), read(s.b)
        if s := timeline.get(time := clock - READ_C):
            addends[time] = read(s.c)
        if s := timeline.get(time := clock - READ_CONDITION):
            flags[time] = [read(v) for v in s.when.reads]
        if s := timeline.get(time := clock - WRITE):
            memory[place(s.d)] = outcome(s, *factors[time], addends[time], flags[time], read(s.d))
            emitted.extend([read(s.d)] * (s.kind is Kind.EMIT))
    states = {name: read(v) for name, v in program.variables.items() if v.role is Role.STATE}
    return states, emitted


@pytest.mark.parametrize("profile", PROFILES, ids=lambda p: f"{p.board}-{p.image}")
def test_each_image_computes_what_its_program_says(profile, monkeypatch):
    program = program_of(profile, monkeypatch)
    issued = schedule(program)
    (states, emitted), (wanted, wanted_emitted) = pipelined(program, issued), in_order(program)
    assert [name for name in wanted if states[name] != wanted[name]] == []
    assert emitted == wanted_emitted and emitted

    addresses = allocate(program, issued)
    words = [at for v, at in addresses.items() if v.role in (Role.CONSTANT, Role.STATE)]
    words += [at + i for v, at in addresses.items() if v.role is Role.SETTING for i in (0, 1)]
    shared = {at for v, at in addresses.items() if v.role is Role.TEMPORARY}
    assert len(set(words)) == len(words) and not shared & set(words)


def chain(length):
    program = Program(profile_for("icebreaker"))
    Fragment.get(program.m, None)  # or Amaranth warns that it is unused
    x = program.state("x")
    for _ in range(length):
        program.frame.set(x, x * program.setting("k"))
    return program


def test_a_statement_issued_a_clock_early_is_noticed():
    program = chain(2)
    (start, first), (later, second) = schedule(program).items()
    assert pipelined(program, {start: first, later: second}) == in_order(program)
    assert pipelined(program, {start: first, later - 1: second}) != in_order(program)


def test_a_program_that_is_too_long_is_refused():
    assert len(schedule(chain(44))) == 44
    with pytest.raises(ValueError, match="no clock is left to compute x"):
        schedule(chain(45))


def test_what_no_single_statement_can_do_is_refused():
    program = chain(0)
    x = program.state("x")
    with pytest.raises(TypeError, match="one product and one addition"):
        x + (x + x * x)
    with pytest.raises(TypeError, match="first factor"):
        program.frame.set(x, x * program.input(program.boundary))
