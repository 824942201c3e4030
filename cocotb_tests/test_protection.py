"""The comparisons behind the protection of the tip and the drive, against the golden model."""

import cocotb
import numpy as np
from clocked import put
from routine import LSB, PROFILE, Bench, Routine, on_grid
from runner import run_bench

from fmafm.hdl.blocks.protection import lingering, sensor_faults
from fmafm.hdl.slow.terms import Condition
from fmafm.models.blocks import protection as golden
from fmafm.models.blocks.protection import PROTECTION
from fmafm.models.tables.registers import pack

SETTINGS = {"amplitude_min": 0.375, "shift_min": -0.5, "shift_max": 0.25, "flip_margin": 0.125}
SETTINGS |= {"amplitude_max": 0.75, "limit_frames": 0}
NAMES = ("amplitude", "shift_low", "shift_high", "flip", "swing")


def describe(io, b):
    faults = sensor_faults(b, io.word("amplitude"), io.word("shift"), io.bit("closing"))
    for name in NAMES:
        io.show(f"fault_{name}", faults[name])
    io.show("at_limit", lingering(b, "drive", Condition(io.wire("touched"))))


async def started(dut, **changes):
    put(dut, touched=0)
    return await Bench.start(dut, [PROTECTION], SETTINGS | changes)


async def frame(bench, amplitude=0.5, shift=0.0, closing=False):
    await bench.frame(amplitude=amplitude, shift=shift, closing=closing)
    found = [name for name in NAMES if bench[f"fault_{name}"]]
    assert pack("protect", *found) == golden.faults(
        bench.k, bench.s, on_grid(amplitude), on_grid(shift), closing
    )
    return found


@cocotb.test()
async def thresholds_hold_to_the_last_bit_and_can_change(dut):
    bench = await started(dut)
    for key, edge, beyond, name in (
        ("amplitude", 0.375, -1, "amplitude"),
        ("shift", -0.5, -1, "shift_low"),
        ("shift", 0.25, 1, "shift_high"),
    ):
        assert await frame(bench, **{key: edge}) == []
        assert await frame(bench, **{key: edge + beyond * LSB}) == [name]
        assert name in await frame(bench, **{key: beyond})
    await bench.write(shift_min=-1.0, amplitude_min=0.6)
    assert await frame(bench, shift=-1) == ["amplitude"]


@cocotb.test()
@cocotb.parametrize(sign=[1, -1])
async def a_swing_of_either_sign_counts_to_the_last_bit(dut, sign):
    bench = await started(dut, amplitude_min=-1.0)
    for most in (0.75, LSB, 0.0, 1 - 2 * LSB):
        await bench.write(amplitude_max=most)
        assert await frame(bench, amplitude=sign * most) == []
        assert await frame(bench, amplitude=sign * (most + LSB)) == ["swing"]
        assert await frame(bench, amplitude=sign) == ["swing"]


@cocotb.test()
async def a_flip_needs_an_unbroken_approach(dut):
    bench = await started(dut)
    curve = [0, -0.125, -0.375, -0.3, -0.25, -0.25 + LSB]
    assert [await frame(bench, shift=f, closing=True) for f in curve] == [[]] * 5 + [["flip"]]
    assert await frame(bench, shift=-0.1) == []
    assert await frame(bench, shift=0.0, closing=True) == []


@cocotb.test()
async def random_values_over_the_whole_range(dut):
    bench, rng = await started(dut), np.random.default_rng(1)
    for _ in range(100):
        await frame(bench, *np.clip(rng.uniform(-1.2, 1.2, 2), -1, 1), rng.random() < 0.7)


@cocotb.test()
@cocotb.parametrize(frames=[-3, 0, 1, 4, 5, 14])
async def a_limit_lingers_as_in_the_model_and_under_two_ticks_more(dut, frames):
    """Each call begins with a boundary, so `touched` counts as the frame before's."""
    bench, rng = await started(dut, limit_frames=frames), np.random.default_rng(2)
    slack, seen, modelled = 2 * PROFILE.frames_per_tick, [], []
    for touched in [False] * slack + list(rng.random(250) < 0.06):
        await bench.frame(touched=touched)
        golden.linger(bench.k, bench.s, touched, False)
        modelled.append(bool(bench.s["drive_at_limit"]))
        seen.append(bench["at_limit"])
        assert modelled[-1] <= seen[-1] <= any(modelled[-slack:])
    assert set(seen[slack:]) == {False, True}


def test_protection():
    run_bench(Routine(describe, [PROTECTION]), __name__)
