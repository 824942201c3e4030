"""Gives each statement of a program its clock."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from fmafm.hdl.slow.program import Program
from fmafm.hdl.slow.terms import Kind, Role, Statement, Variable
from fmafm.models.vocabulary.block import Rate
from fmafm.models.vocabulary.errors import BuildError
from fmafm.models.vocabulary.formats import COUNT, HALF

# Clocks after a statement is issued at which the engine does each thing.
READ_INPUT = 1
READ_C = 5
READ_CONDITION = 5
WRITE = 7
LATENCY = WRITE + 1
_LATE = 36  # a late statement is issued within this many clocks of the frame's end
_PAGE_ROWS = 50  # with four frames of 360 clocks to a tick, the microcode just fits 512 rows

Slot = tuple[int, int]
"""An engine and a clock."""
Issued = dict[Slot, Statement]


class FitError(BuildError):
    """The statements need more clocks than there are."""


def reads(statement: Statement) -> Iterator[tuple[Variable, int]]:
    """Each variable that it reads, and how many clocks after it is issued."""
    yield statement.a, 0
    yield statement.b, 0
    yield statement.c, READ_C
    if statement.a.source:
        yield statement.a.source, READ_INPUT
    for variable in statement.when.reads | statement.zero.reads:
        yield variable, READ_CONDITION


def paged_rows(length: int) -> range:
    """The clocks of a frame whose microcode differs from one frame of a tick to the next."""
    return range(LATENCY - 1, min(LATENCY - 1 + _PAGE_ROWS, length - 1))


def _distance(first: Statement, second: Statement) -> int | None:
    """The least number of clocks by which `second` must follow `first`, if they interact."""
    gaps = [LATENCY - at for variable, at in reads(second) if variable is first.d]
    gaps += [at - WRITE + 1 for variable, at in reads(first) if variable is second.d]
    if first.d is second.d or first.kind is second.kind is Kind.EMIT:
        gaps.append(1)
    return max(gaps, default=None)


def _place(windows: Mapping[Statement, range], free: set[Slot]) -> Issued:
    """List scheduling: of the statements that are ready, the longest chain goes first."""
    statements = list(windows)
    after = {
        second: {
            first: gap for first in statements[:i] if (gap := _distance(first, second)) is not None
        }
        for i, second in enumerate(statements)
    }
    deadline = {statement: windows[statement].stop for statement in statements}
    for second in reversed(statements):
        for first, gap in after[second].items():
            deadline[first] = min(deadline[first], deadline[second] - gap)

    times: dict[Statement, int] = {}
    free = set(free)
    while len(times) < len(statements):
        ready = (s for s in statements if s not in times and all(f in times for f in after[s]))
        s = min(ready, key=deadline.__getitem__)
        earliest = max((times[first] + gap for first, gap in after[s].items()), default=0)
        time = next((t for t in windows[s] if t >= earliest and (s.engine, t) in free), None)
        if time is None:
            name = s.d.name or f"a temporary of {s.d.owner and s.d.owner.name}"
            raise FitError(f"the program does not fit: no clock is left to compute {name}")
        free.remove((s.engine, time))
        times[s] = time
    return {(s.engine, time): s for s, time in times.items()}


def _slots(program: Program, clocks: int) -> set[Slot]:
    return {(engine, time) for engine in range(program.engines) for time in range(clocks)}


def _steps(program: Program) -> Issued:
    """Every step has the same timing, so the loop's delay is constant."""
    clocks, steps = program.profile.clocks_per_step, program.profile.steps_per_frame
    # What the next step reads must be written by then. Only a fixed slot may come later.
    windows = {
        s: range(clocks - (LATENCY if s.mean is None else 0) + 1)[:clocks]
        if s.slot is None
        else range(s.slot, s.slot + 1)
        for s in program.statements(Rate.STEP)
    }
    issued: Issued = {}
    for (engine, time), statement in _place(windows, _slots(program, clocks)).items():
        for step in range(steps - 1 if statement.late else 0, steps):
            variant = statement
            if statement.mean is not None and step == 0:
                variant = replace(variant, c=program.operand(HALF))
            if statement.mean is not None and step == steps - 1:
                others = (steps - 1) * round(statement.b.value / COUNT) * COUNT  # as rounded
                variant = replace(variant, d=statement.mean, b=program.operand(1 - others))
            issued[engine, step * clocks + time] = variant
    return issued


def _ticks(program: Program, free: set[Slot]) -> Issued:
    """Clocks count through the tick. Its frames use the same few, spread over the paged rows."""
    length, pages = program.profile.clocks_per_frame, program.profile.frames_per_tick
    statements, others = program.statements(Rate.TICK), program.statements(Rate.FRAME)
    own = {s.d for s in statements}
    seen = {variable for s in others for variable, _ in reads(s)}
    windows = {}
    for s in statements:
        looks = any(
            v not in own and v.role not in (Role.SETTING, Role.CONSTANT) for v, _ in reads(s)
        )
        shows = s.late or s.d in seen
        windows[s] = range(shows * (pages - 1) * length, length if looks else pages * length)

    rows = paged_rows(length)
    usable = [
        [time for time in range(rows.start + 1, rows.stop - WRITE + 2) if (engine, time) in free]
        for engine in range(program.engines)
    ]
    counts = range(1, len(rows))
    for count in counts:
        chosen = {
            (engine, page * length + times[i * len(times) // count])
            for engine, times in enumerate(usable)
            for i in range(count if times else 0)
            for page in range(pages)
        }
        try:
            return _place(windows, chosen)
        except FitError:
            if count == counts[-1]:
                raise
    raise FitError("the program does not fit: a frame is too short for a tick's statements")


def _frames(program: Program, steps: Issued, ticks: Issued, free: set[Slot]) -> Issued:
    length = program.profile.clocks_per_frame
    renewed = {s.d: time for (_, time), s in sorted(steps.items())}
    windows = {}
    for s in program.statements(Rate.FRAME):
        gaps = ((time % length, _distance(tick, s)) for (_, time), tick in ticks.items())
        start = max([LATENCY] + [time + gap for time, gap in gaps if gap is not None])
        stop = min([length] + [renewed[v] + WRITE - at for v, at in reads(s) if v in renewed])
        if s.late:
            start, stop = max(start, length - _LATE), min(stop, length - WRITE)
        windows[s] = range(start, stop)
    return _place(windows, free)


def schedule(program: Program) -> Sequence[Issued]:
    """For each frame of a tick, the statements by their engine and clock.

    A program with no `tick` has one frame. `frame` fills the clocks that the other threads leave.
    """
    program.check()
    length = program.profile.clocks_per_frame
    steps = _steps(program)
    free = _slots(program, length) - set(steps)
    ticks = _ticks(program, free) if program.statements(Rate.TICK) else {}
    free -= {(engine, time % length) for engine, time in ticks}
    common = steps | _frames(program, steps, ticks, free)
    pages = [dict(common) for _ in range(program.profile.frames_per_tick if ticks else 1)]
    for (engine, time), statement in ticks.items():
        pages[time // length][engine, time % length] = statement
    return [dict(sorted(page.items())) for page in pages]
