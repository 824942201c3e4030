"""Lock detection against the golden model: each of its conditions alone ends the lock."""

import cocotb
import numpy as np
from routine import Bench, Routine, on_grid
from runner import run_bench

from fmafm.hdl.blocks.detector import Detected
from fmafm.hdl.blocks.lock import lock_detector
from fmafm.hdl.blocks.pll import pll as golden
from fmafm.hdl.slow.program import Kind
from fmafm.models.vocabulary.formats import COUNT, FULL_SCALE

FRAMES = 4
SETTINGS = {"lock_rate": 0.5, "lock_phase": 0.3, "lock_frames": FRAMES, "signal_min": 0.1}
GOOD = {"phase": 0.1, "amplitude": 0.5, "noise_floor": 0.2, "closed": True, "overflow": False}


def describe(p, io):
    phase, amplitude, floor = map(io.word, ("phase", "amplitude", "noise_floor"))
    p.frame.set(p.state("nine"), p.operand(3.0) * 3.0, when=io.bit("overflow"), kind=Kind.WATCHED)
    detected = Detected(phase, phase, amplitude, floor, floor)
    io.show("tracking", lock_detector(p, detected, io.bit("closed")))
    io.show("slips", p.state("slips"))


async def frame(bench, **changes):
    """The phase is in radians. An overflow is seen a frame later."""
    inputs, s = GOOD | changes, bench.s
    await bench.frame(**inputs | {"phase": inputs["phase"] / FULL_SCALE})
    s["phase"], s["amplitude"] = inputs["phase"], on_grid(inputs["amplitude"])
    s["rectified"], bench.k["coherence"] = on_grid(inputs["noise_floor"]), 1.0
    golden.lock(bench.k, s, inputs["closed"])
    s["saturated"] = inputs["overflow"]
    assert (bench["tracking"], bench.plain("slips") / COUNT) == (s["tracking"], s["slips"])
    return bench["tracking"]


@cocotb.test()
async def each_condition_ends_the_lock_and_restarts_its_timer(dut):
    bench = await Bench.start(dut, SETTINGS)
    assert [await frame(bench) for _ in range(FRAMES + 2)] == [False] * FRAMES + [True] * 2
    for change in (
        {"closed": False},
        {"overflow": True},
        {"phase": 0.55},
        {"phase": -0.75},
        {"phase": -4.0},
        {"amplitude": 0.1, "noise_floor": 0.0},
        {"amplitude": 0.19},
        {"amplitude": -1.0},
    ):
        after = [await frame(bench, **change)] + [await frame(bench) for _ in range(FRAMES + 5)]
        assert not any(after[1 : FRAMES + 1]) and after[-1], change
    await bench.write(lock_frames=1000)
    assert await frame(bench), "a longer lock time must not end a lock"


@cocotb.test()
async def slips_are_counted_only_while_closed(dut):
    bench = await Bench.start(dut, SETTINGS)
    ripple = np.tile([0.04, -0.04], 12)
    turn = 0.4 * np.cos(np.linspace(0, 2 * np.pi, 24, endpoint=False)) + ripple
    for closed in (True, True, False, True):
        for amplitude in turn:
            await frame(bench, amplitude=amplitude, closed=closed)
    for amplitude in (0.5, -0.09, 0.5):
        await frame(bench, amplitude=amplitude)
    assert bench.plain("slips") == 3 * COUNT


def test_lock():
    run_bench(Routine(describe), __name__)
