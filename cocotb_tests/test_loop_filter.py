"""The loop filter against the golden model, and against continuous-time responses."""

import math
from dataclasses import replace

import cocotb
import numpy as np
import pytest
from routine import LSB, Bench, Routine, on_grid
from runner import run_bench

from fmafm.hdl.blocks.loop_filter import loop_filter
from fmafm.models.blocks import loop_filter as golden
from fmafm.models.blocks.loop_filter import FILTER_STATE, filter_coefficients, filter_registers
from fmafm.models.tables.images import profile_for
from fmafm.models.vocabulary.block import Block, Rate
from fmafm.models.vocabulary.formats import FULL_SCALE

PROFILE = replace(profile_for("icebreaker"), clocks_per_sample=54)  # room for the bench's copies
STEPS = PROFILE.steps_per_frame


FILTER = Block("filter", Rate.STEP, filter_registers(0x28, "rad", ""), model=FILTER_STATE)


def describe(io, b):
    own = io.own
    u = loop_filter(b, io.word("error", own.step), io.bit("reset"), own.k.value, watched=True)
    io.show("u", u, own.step)
    io.show("saturated", own.happened(io.program.saturation))


async def start(dut, **terms):
    """Time is counted in steps."""
    settings = filter_coefficients(FILTER, 1.0, 1.0, **terms) | {"bench_value": 0.0}
    dut.reset.value = 0
    return await Bench.start(dut, [FILTER], settings, PROFILE, stepping=True)


async def respond(bench, error, count, every=1):
    """The output after each `every` steps of a constant error, in radians."""
    outputs = []
    for _ in range(count):
        await bench.step(every, error=error / FULL_SCALE)
        outputs.append(bench["u"])
    return np.array(outputs)


@cocotb.test()
async def all_terms_follow_the_golden_model(dut):
    """Budget: 8 operands a step, each rounded by an LSB, in a section that remembers 20 steps."""
    bench = await start(dut, kp=0.2, ki=0.003, b1=-0.02, b0=0.001, a1=0.1, a0=0.01)
    rng = np.random.default_rng(1)
    for size in (1e-4, 0.5, 4.0):
        for _ in range(100):
            error = on_grid(rng.uniform(-size, size) / FULL_SCALE)
            await bench.step(error=error)
            wanted, _ = golden.step(bench.k, bench.s, error * FULL_SCALE)
            assert bench["u"] == pytest.approx(wanted, abs=160 * LSB)


def second_order_step(omega, a1, time):
    pitch = math.sqrt(omega**2 - a1**2 / 4)
    ringing = np.cos(pitch * time) + a1 / 2 / pitch * np.sin(pitch * time)
    return 1 - np.exp(-a1 * time / 2) * ringing


@cocotb.test()
@cocotb.parametrize(mu=[1.5858, 2.5])
async def the_sallen_key_step_response(dut, mu):
    """Matching the poles leaves an error of order ω²: 1e-3 here. The output is a step late."""
    omega = 0.03
    bench = await start(dut, b0=0.2 * mu * omega**2, a1=(3 - mu) * omega, a0=omega**2)
    got = await respond(bench, 1.0, 60, every=10) / (0.2 * mu)
    time = 10 * np.arange(1, 61) - 0.5
    assert got == pytest.approx(second_order_step(omega, (3 - mu) * omega, time), abs=omega**2)


@cocotb.test()
async def a_cut_off_of_1e_5_of_the_rate(dut):
    """ω has 14 bits, so three coefficients are each right to 3e-5. Damping takes a seventh."""
    omega = 2e-5 * math.pi
    a1 = math.sqrt(2) * omega
    bench = await start(dut, b0=0.9 * omega**2, a1=a1, a0=omega**2)
    got = await respond(bench, -1.0, 5, every=1000) / -0.9
    time = 1000 * np.arange(1, 6) - 0.5
    assert got == pytest.approx(second_order_step(omega, a1, time), rel=1e-4)


@cocotb.test()
async def with_no_damping_it_loses_no_energy(dut):
    """200 cycles of 8 steps. Each step's roundings move the state by at most 2 LSBs."""
    omega = 2 * math.pi / 8
    bench = await start(dut, b0=0.3 * omega**2, a0=omega**2)
    await respond(bench, 1.0, 2)

    async def amplitude():
        u, w = await respond(bench, 0.0, 2), bench.k["omega"]
        return math.sqrt(u @ u - (2 - w**2) * u[0] * u[1])  # the invariant of the recurrence

    first = await amplitude()
    await bench.step(1600)
    assert first > 0.2 and await amplitude() == pytest.approx(first, abs=2 * 1600 * LSB)


@cocotb.test()
@cocotb.parametrize(error=[1e-4, -1e-4])
async def a_5_hz_loop_has_no_dead_band(dut, error):
    """With a range of 4 kHz at 1 MS/s, 100 µrad adds 44 of a word's LSBs a step.

    Rounding the product takes up to one of them, and rounding its factor 0.4.
    """
    kp = 28 / (2 * math.pi * 4e3)
    bench = await start(dut, kp=kp, ki=kp * 2.8e-6)
    first, last = await respond(bench, error, 2, every=200)
    assert last - first == pytest.approx(200 * kp * 2.8e-6 * error, abs=200 * 1.4 * 2.0**-47)
    await respond(bench, 0.0, 1)
    assert len(set(await respond(bench, 0.0, 5, every=20))) == 1


@cocotb.test()
@cocotb.parametrize(sign=[1, -1], terms=[{"ki": 0.04}, {"b1": 0.04}])
async def it_saturates_says_so_and_does_not_wind_up(dut, sign, terms):
    bench = await start(dut, **terms)
    await respond(bench, sign, 2, every=STEPS)
    assert not bench["saturated"]
    pinned = await respond(bench, 3.99 * sign, 10, every=STEPS)
    assert pinned[1:] == pytest.approx(sign, abs=2 * LSB) and bench["saturated"]
    assert (await respond(bench, -0.25 * sign, 3))[-1] * sign < 0.99
    await respond(bench, 0.0, 2, every=STEPS)
    assert not bench["saturated"]


@cocotb.test()
async def clipping_by_the_proportional_term_is_flagged(dut):
    bench = await start(dut, kp=0.5)
    await bench.write(bench_value=0.8)
    await bench.step(STEPS, reset=1, error=0)
    await bench.step(STEPS, reset=0)
    assert await respond(bench, 0.2, 1, every=2 * STEPS) == pytest.approx(0.9, abs=4 * LSB)
    assert not bench["saturated"]
    assert await respond(bench, 1.0, 1, every=2 * STEPS) == pytest.approx(1.0, abs=LSB)
    assert bench["saturated"]


@cocotb.test()
async def reset_empties_it_and_new_gains_do_not_kick(dut):
    bench = await start(dut, ki=0.01, b0=0.002, b1=0.01, a1=0.1, a0=0.01)
    await respond(bench, 0.5, STEPS)
    await bench.write(bench_value=-0.25)
    await bench.step(STEPS, reset=1)
    await bench.step(STEPS, reset=0, error=0)
    assert bench["u"] == -0.25
    await bench.write(**filter_coefficients(FILTER, 1.0, 1.0, kp=0.7, ki=0.2))
    assert list(await respond(bench, 0.0, 3)) == [-0.25] * 3


def test_loop_filter():
    run_bench(Routine(describe, [FILTER], PROFILE), __name__)
