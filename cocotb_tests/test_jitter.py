"""The jitter monitor's slow path, against the golden model and against NumPy."""

import math
from dataclasses import replace
from types import SimpleNamespace

import cocotb
import numpy as np
import pytest
from amaranth import Signal, signed
from clocked import put
from routine import LSB, Bench, Routine
from runner import run_bench

from fmafm.hdl.blocks.jitter import jitter
from fmafm.hdl.blocks.rms import rms
from fmafm.hdl.blocks.tracker import tracker
from fmafm.models.blocks import jitter as golden
from fmafm.models.blocks import rms as golden_rms
from fmafm.models.blocks import tracker as golden_tracker
from fmafm.models.blocks.jitter import JITTER
from fmafm.models.blocks.loop_filter import filter_coefficients
from fmafm.models.blocks.rms import RMS
from fmafm.models.blocks.tracker import TRACKER
from fmafm.models.papers.vanassche import filter_terms
from fmafm.models.tables.images import profile_for
from fmafm.models.vocabulary.formats import BOOST
from fmafm.models.vocabulary.sampling import LONGEST_WINDOW, ROOT_FRAMES

PROFILE = replace(profile_for("icebreaker", "jitter"), samples_per_step=3, steps_per_frame=4)
LEVEL, SECANT, WINDOW = 0.5, 1.25, 40
SQUARES = {"square": 1, "noise": 1, "offset": math.pi**2, "secant": 64}
"""Each word, as a fraction of full scale, times this is four times its mean square."""


BLOCKS = (JITTER, RMS, TRACKER)


def describe(io, b, estimating, tracking):
    """The bench's setting stands in for the detector's reciprocal."""
    ports = {name: io.wire(name, signed(31)) for name in ("crossing", "secant", "peak", "offset")}
    sampler = SimpleNamespace(hit=io.wire("hit"), divider=Signal(), dither=Signal(), **ports)
    rms(estimating, tracking.s.phase)
    tracker(tracking, sampler, io.own.k.value, ~io.bit("tracking"))
    jitter(b, sampler)
    io.show("jitter", estimating.s.value)
    for name in ("phase", "span"):
        io.show(f"jitter_{name}", b.s[name])
    for name in SQUARES:
        io.show(f"mean_{name}", (estimating if name == "square" else b).s[name])
    io.show("alarm", b.flags.alarm)
    io.show("saturated", b.happened(io.program.saturation))


async def start(dut, coupling=0.0, weight=(4 * WINDOW) ** -0.5, threshold=1.0, **terms):
    settings = filter_coefficients(TRACKER, 1.0, 1 / 4, **terms or {"kp": 1 / 4}) | {
        "bench_value": 1 / (8 * LEVEL * BOOST),
        "jitter_coupling": coupling,
        "jitter_window": WINDOW,
        "jitter_weight": weight,
        "jitter_threshold": threshold,
    }
    put(dut, hit=0, tracking=1, crossing=0, secant=0, peak=0, offset=0)
    return await Bench.start(dut, BLOCKS, settings, PROFILE, stepping=True)


async def compare(bench, phase):
    """One frame, whose third step has a comparison. The outputs are those of the frame before."""
    s, estimator = bench.ss[TRACKER], (bench.ks[RMS], bench.ss[RMS])
    golden_rms.update(*estimator)
    golden.update(bench.k, bench.s, s, *estimator, PROFILE.steps_per_frame)
    s["crossing"], s["secant"] = phase * LEVEL / SECANT, SECANT
    for step in range(PROFILE.steps_per_frame):
        s["hit"] = step == 2
        await bench.step(hit=step == 2, crossing=s["crossing"], secant=SECANT / 8)
        golden_rms.step(*estimator, s["phase"])
        golden_tracker.step(bench.ks[TRACKER], s, 1 / LEVEL)
    return bench["jitter_phase"]


@cocotb.test()
async def the_deadbeat_tracker_holds_each_phase(dut):
    """Budget: the scale, of 5e-3, is rounded by 4e-9, and a few operands by an LSB."""
    bench = await start(dut)
    phases = np.random.default_rng(1).uniform(-0.45, 0.45, 20)
    found = [await compare(bench, phase) for phase in phases]
    assert found[1:] == pytest.approx(phases[:-1], rel=2e-6, abs=8 * LSB)


@cocotb.test()
async def a_type_2_tracker_and_the_coupling_follow_the_golden_model(dut):
    bench = await start(dut, coupling=0.0125, **filter_terms(0.15))
    for phase in 0.2 + np.random.default_rng(2).normal(0, 0.05, 100):
        assert await compare(bench, phase) == pytest.approx(bench.s["phase"], abs=1e-6)
    assert abs(bench.s["phase_mean"] - 0.2) < 0.05


@cocotb.test()
@cocotb.parametrize(size=[1e-5, 3e-3, 0.15])
async def a_window_gives_rms_span_and_alarm(dut, size):
    """Budget: each square is rounded down by 2⁻⁴⁹ rad², and the root by 2⁻³⁰ rad."""
    bench = await start(dut, threshold=2 * size)
    noise = np.random.default_rng(3).uniform(-size, size, WINDOW - 1)
    seen = []
    for phase in [*noise, 0.0, 0.0, *[3 * size] * WINDOW, *[0.0] * ROOT_FRAMES]:
        seen.append(await compare(bench, phase))
        if len(seen) == WINDOW + ROOT_FRAMES:
            wanted = math.sqrt(np.sum(noise**2) / WINDOW)
            budget = 4 * WINDOW * 2**-49 / wanted / 2 + 8 * LSB * WINDOW**0.5
            assert bench.plain("jitter") == pytest.approx(wanted, abs=budget)
            assert bench.plain("jitter") == pytest.approx(bench.ss[RMS]["value"], abs=budget)
            assert bench["jitter_span"] == pytest.approx(np.ptp(noise), rel=1e-5, abs=16 * LSB)
            assert not bench["alarm"]
    assert bench["alarm"]


@cocotb.test()
async def the_longest_windows_weight_keeps_5_ps(dut):
    """At 10 MHz that is 3.1e-4 rad. Budget: an LSB in a square of 41, and in a factor of 290."""
    bench = await start(dut, weight=(10 * LONGEST_WINDOW) ** -0.5)
    for _ in range(2 * WINDOW + ROOT_FRAMES):
        await compare(bench, 3.1e-4)
    scaled = bench.plain("jitter") * math.sqrt(10 * LONGEST_WINDOW / (4 * WINDOW))
    assert scaled == pytest.approx(3.1e-4, rel=1 / 82 + 1 / 290)


@cocotb.test()
async def too_much_jitter_saturates_and_spares_the_lock(dut):
    bench = await start(dut, kp=0.2, ki=0.05)
    for i in range(WINDOW + ROOT_FRAMES):
        await compare(bench, 2.4 * (-1) ** (i // 6))
        assert not bench["saturated"]
    assert bench.plain("jitter") == pytest.approx(0.5)
    assert bench["jitter_span"] == pytest.approx(1)


@cocotb.test()
async def the_floors_mean_squares_are_in_their_registers_units(dut):
    bench = await start(dut)
    await bench.frame(2 * WINDOW + 3, peak=0.01, offset=0.25 * 0.3 / (math.pi / 4), secant=1.1 / 8)
    found = {name: bench[f"mean_{name}"] * unit / 4 for name, unit in SQUARES.items()}
    wanted = {"square": 0, "noise": 1e-4, "offset": 0.09, "secant": 1.21}
    assert found == pytest.approx(wanted, rel=4 * LSB * WINDOW**0.5 / 0.01)


def test_jitter():
    run_bench(Routine(describe, BLOCKS, PROFILE), __name__)
