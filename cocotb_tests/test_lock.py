"""Lock detection against the golden model: each of its conditions alone ends the lock."""

import cocotb
import numpy as np
from routine import PROFILE, Bench, Routine, on_grid
from runner import run_bench

from fmafm.hdl.blocks.lock import lock
from fmafm.models.blocks import lock as golden
from fmafm.models.blocks.lock import LOCK
from fmafm.models.vocabulary.formats import COUNT, FULL_SCALE

FRAMES = 9
TICK = PROFILE.frames_per_tick
SETTINGS = {"lock_rate": 0.5, "lock_phase": 0.3, "lock_frames": FRAMES, "signal_min": 0.1}
GOOD = {"phase": 0.1, "amplitude": 0.5, "closed": True, "spoiled": False}


def describe(io, b):
    lock(b, io.word("phase"), io.word("amplitude"), io.bit("closed"), io.bit("spoiled"))
    io.show("tracking", b.flags.tracking)
    io.show("slips", b.s.slips)


async def frame(bench, **changes):
    """The phase is in radians. The lock ends with the model's, and begins under two ticks later."""
    inputs, s = GOOD | changes, bench.s
    await bench.frame(**inputs | {"phase": inputs["phase"] / FULL_SCALE})
    golden.update(bench.k, s, *(inputs | {"amplitude": on_grid(inputs["amplitude"])}).values())
    assert s["tracking"] >= bench["tracking"] >= (s["timer"] >= FRAMES + 2 * TICK)
    assert bench.plain("slips") / COUNT == s["slips"]
    return bench["tracking"]


@cocotb.test()
async def each_condition_ends_the_lock_and_restarts_its_timer(dut):
    """A turn takes whole ticks and a frame, so the faults meet each frame of a tick."""
    bench, wait = await Bench.start(dut, [LOCK], SETTINGS), 6 * TICK
    assert [await frame(bench) for _ in range(wait)][-1]
    for change in (
        {"closed": False},
        {"spoiled": True},
        {"phase": 0.55},
        {"phase": -0.75},
        {"phase": -4.0},
        {"amplitude": 0.1},
        {"amplitude": 0.0},
        {"amplitude": -1.0},
    ):
        after = [await frame(bench, **change)] + [await frame(bench) for _ in range(wait)]
        assert not any(after[: FRAMES + 1]) and after[-1], change
    await bench.write(lock_frames=1000)
    assert await frame(bench), "a longer lock time must not end a lock"


@cocotb.test()
async def slips_are_counted_only_while_closed(dut):
    bench = await Bench.start(dut, [LOCK], SETTINGS)
    ripple = np.tile([0.04, -0.04], 12)
    turn = 0.4 * np.cos(np.linspace(0, 2 * np.pi, 24, endpoint=False)) + ripple
    for closed in (True, True, False, True):
        for amplitude in turn:
            await frame(bench, amplitude=amplitude, closed=closed)
    for amplitude in (0.5, -0.09, 0.5):
        await frame(bench, amplitude=amplitude)
    assert bench.plain("slips") == 3 * COUNT


def test_lock():
    run_bench(Routine(describe, [LOCK]), __name__)
