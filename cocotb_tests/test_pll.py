"""Both paths together: detector, loop filter, oscillator and lock against the golden model."""

import random

import cocotb
import numpy as np
import pytest
from amaranth import signed
from clocked import BOARDS, begin, bench_profile, clocks, put, signed_value
from routine import Bench, Routine, flushed
from runner import run_bench

from fmafm.hdl.blocks.pll import pll
from fmafm.hdl.fast.path import FastPath
from fmafm.hdl.processor import add_processor
from fmafm.hdl.slow.terms import ALWAYS
from fmafm.models.design.coefficients import pll_coefficients
from fmafm.models.design.defaults import resolve_pll
from fmafm.models.tables.images import profile_for
from fmafm.models.tables.settings import Settings

CENTER = 200e3
SETTLING = 6
"""Frames in which Newton's method finds the reciprocal of a level of a half."""
SHOWN = ("shift", "phase", "amplitude", "rectified", "tracking")


class Processor(Routine):
    """The PLL with a stream of samples for its input."""

    def __init__(self, profile):
        self.fast = FastPath(profile)
        super().__init__(self.describe, profile)

    def describe(self, p, io):
        tracked = pll(p, self.fast, ALWAYS)
        values = vars(tracked.detected) | vars(tracked)
        for name in SHOWN:
            io.show(name, values[name])
        io.show("angle", self.fast.phase)
        io.show("dc", self.fast.dc)

    def add_engine(self, m, registers):
        pacer, self.engine = add_processor(m, self.program, self.fast, registers, {})
        m.d.comb += pacer.samples.valid.eq(self.wire("valid"))
        m.d.comb += pacer.samples.payload.eq(self.wire("sample", signed(16)))


def designed(**changes):
    given = {"center": CENTER, "bandwidth": 8e3, "dc_cutoff": 2e3, "lock_time": 1e-4} | changes
    settings = Settings.from_mapping({"pll": given, "agc": {"rectifier_cutoff": 3e3}})
    return pll_coefficients(resolve_pll(settings, bench_profile()), bench_profile(), driven=False)


async def restart(dut, settings):
    bench = Bench(dut, bench_profile())
    await begin(dut, valid=0, sample=0, restart=0, request=0, access=0, address=0, w_data=0)
    await flushed(dut)
    await bench.write(**settings)
    bench.golden.write({"pll_mode": 1})
    return bench


async def feed(bench, codes, rng=None):
    """The oscillator's phase for each sample, in turns. With `rng` the samples come unevenly."""
    dut, period, angles = bench.dut, bench.profile.clocks_per_sample, []
    for code in codes:
        put(dut, valid=1, sample=code)
        await clocks()
        angles.append(signed_value(dut.angle) / 2 ** len(dut.angle))
        put(dut, valid=0)
        await clocks(period - 1 + (rng.choice([0, 0, 1, 2, 7]) if rng else 0))
    return np.array(angles)


def tone(frames, shift, level, offset=0.0):
    """`shift` is one frequency, or one for each frame."""
    profile = bench_profile()
    frequency = np.repeat(CENTER + shift * np.ones(frames), profile.samples_per_frame)
    signal = offset + level * np.sin(2 * np.pi * np.cumsum(frequency) / profile.sample_rate - 0.7)
    signal[: SETTLING * profile.samples_per_frame] = 0
    return np.round(signal * 2**15).clip(-(2**15), 2**15 - 1)


async def follow(bench, codes):
    """Each channel after each frame: from the gateware, and from the golden model.

    The gateware's frame starts a step after the model's, so it is read that much later.
    """
    profile, got, wanted = bench.profile, [], []
    size, lag = profile.samples_per_frame, profile.samples_per_step
    await feed(bench, codes[:lag])
    for start in range(0, len(codes) - size, size):
        await feed(bench, codes[start + lag : start + lag + size])
        handed_over = {name: bench.s[name] for name in ("phase", "amplitude")}
        bench.golden.replay(codes[start : start + size] / 2**15)
        got.append([bench.plain(name) if name == "phase" else bench[name] for name in SHOWN])
        wanted.append([handed_over.get(name, bench.s[name]) for name in SHOWN])
    return [dict(zip(SHOWN, np.array(rows, float).T, strict=True)) for rows in (got, wanted)]


@cocotb.test()
@cocotb.parametrize(
    (("loop", "cancel"), [("tracking", True), ("tracking", False), ("sallen-key", True)])
)
async def lock_in_follows_the_golden_model(dut, loop, cancel):
    """Budget: q is right to 4 LSBs of 16 bits, which is 5e-4 rad at this level, and the loop may
    double that. As much again is for the model's estimates, which come up to a step early or late.
    """
    settings = designed(loop=loop, cancel=cancel, normalise=False)
    got, wanted = await follow(await restart(dut, settings), tone(40, 1e3, 0.4, offset=0.05))
    allowed = {"phase": 2e-3, "amplitude": 1e-3, "rectified": 1e-3, "tracking": 0}
    allowed["shift"] = 2e-3 * 8e3 / (settings["range"] * bench_profile().sample_rate)
    for name, bound in allowed.items():
        assert got[name] == pytest.approx(wanted[name], abs=bound), name
    assert np.ptp(got["phase"]) > 0.3 and got["tracking"][-1]


@cocotb.test()
@cocotb.parametrize((("level", "offset"), [(0.08, -0.02), (1.0, 0.0)]))
async def the_loop_is_the_same_at_any_level(dut, level, offset):
    """A small step of the frequency, once the loop has settled, meets the loop that was designed.

    The gain follows the level a step later than the model's does, so only the step is compared.
    """
    settings, frames = designed(bandwidth=15e3, dc_cutoff=4e3), 55
    bench = await restart(dut, settings)
    got, wanted = await follow(bench, tone(frames, np.repeat([0, 1e3], [40, 15]), level, offset))
    hertz = settings["range"] * bench.profile.sample_rate
    assert got["shift"][40:] * hertz == pytest.approx(wanted["shift"][40:] * hertz, abs=20)
    assert got["shift"][-1] * hertz == pytest.approx(1e3, rel=0.1)  # the overshoot is 7 %
    assert got["amplitude"][-1] == pytest.approx(level, rel=0.005)
    assert got["rectified"][-1] == pytest.approx(wanted["rectified"][-1], rel=0.005)
    assert bench["dc"] == pytest.approx(offset, abs=0.005 * level)


@cocotb.test()
async def the_rectifier_bounds_the_gain_while_the_loop_slips(dut):
    """The synchronous amplitude is then near zero. The divisor is 0.4 of the level, so the budget
    is that of a lock-in over 0.4."""
    settings = designed(detector_bandwidth=1e3) | {"fast_gain": 0, "pll_gain": 0}
    got, wanted = await follow(await restart(dut, settings), tone(30, 23e3, 0.5))
    assert got["phase"][-8:] == pytest.approx(wanted["phase"][-8:], abs=2e-3 / 0.4)
    assert 1 < np.abs(got["phase"][-8:]).max() < 1 / 0.4 and not got["tracking"].any()


@cocotb.test()
async def a_rail_is_no_signal(dut):
    bench = await restart(dut, designed(dc_cutoff=15e3))
    got, _ = await follow(bench, np.full(25 * bench.profile.samples_per_frame, -32768))
    assert bench["dc"] == -1 and not got["tracking"].any()


@cocotb.test()
async def the_profile_states_the_real_delays(dut):
    """The oscillator stands at zero, so an impulse is all quadrature."""
    profile = bench_profile()
    first = SETTLING * profile.samples_per_frame
    last = first + profile.samples_per_step - 1
    silent = dict.fromkeys(designed(), 0) | {"level": 0.5, "range": 0.01}
    for gains, at, moved in (
        ({"fast_gain": 0.01}, first, first + profile.fast_delay),
        ({"pll_gain": 0.5, "pll_share": 1}, first, last + profile.slow_delay),
        ({"pll_gain": 0.5, "pll_share": 1}, last, last + profile.slow_delay),
    ):
        bench = await restart(dut, silent | gains)
        codes = 8192 * (np.arange(first + 2 * profile.samples_per_frame) == at)
        angles = await feed(bench, codes)
        bench.golden.replay(codes / 2**15)
        assert np.flatnonzero(angles)[0] == moved
        assert angles[-1] == pytest.approx(bench.s["angle"], rel=1e-3)  # the fast gain has 10 bits


@cocotb.test()
async def results_do_not_depend_on_idle_clocks(dut):
    codes, runs = tone(SETTLING + 4, 3e3, 0.9), []
    for rng in (None, random.Random(1)):
        bench = await restart(dut, designed())
        runs.append([*await feed(bench, codes, rng), *(bench[name] for name in SHOWN)])
    assert runs[0] == runs[1]


@pytest.mark.parametrize("board", BOARDS)
def test_pll(board):
    run_bench(Processor(profile_for(board)), __name__, parameters={"board": board})
