"""The reported channels' low-pass against the golden model, and against Butterworth's formula."""

import cocotb
import numpy as np
import pytest
from routine import LSB, PROFILE, Bench, Routine, on_grid
from runner import run_bench

from fmafm.hdl.blocks.readout import readout
from fmafm.models.blocks import readout as golden
from fmafm.models.blocks.readout import READOUT, readout_coefficients
from fmafm.models.tables.settings import Pll
from fmafm.models.vocabulary.formats import FULL_SCALE

NAMES = ("shift", "phase", "amplitude")


def describe(io, b):
    readout(b, {name: io.word(f"{name}_in") for name in NAMES})
    for name in NAMES:
        io.show(name, b.s[name])


async def begin(dut, order, bandwidth):
    pll = Pll(output_order=order, output_bandwidth=bandwidth)
    return await Bench.start(dut, [READOUT], readout_coefficients(pll, PROFILE))


async def run(bench, inputs):
    """The gateware's channels after each frame, and the model's, in full scales."""
    got, wanted = [], []
    for values in inputs:
        shift, phase, amplitude = values = [on_grid(value) for value in values]
        await bench.frame(**{f"{name}_in": x for name, x in zip(NAMES, values, strict=True)})
        golden.update(bench.k, bench.s, shift, phase * FULL_SCALE, amplitude)
        got.append([bench[name] for name in NAMES])
        wanted.append([bench.s["shift"], bench.s["phase"] / FULL_SCALE, bench.s["amplitude"]])
    return np.array(got), np.array(wanted)


@cocotb.test()
@cocotb.parametrize((("order", "bandwidth"), [(1, 4e3), (2, 9e3), (3, 12e3), (4, 5e3), (4, 44e3)]))
async def it_follows_the_model_even_into_saturation(dut, order, bandwidth):
    """Budget: each section drops an LSB from two factors, which its response may double, and the
    output one more."""
    steps = np.random.default_rng(order).uniform(-0.45, 0.45, (4, 3))
    inputs = np.repeat([*steps, [1, -1, 1], [-1, 1, 0]], 8, axis=0)
    got, wanted = await run(await begin(dut, order, bandwidth), inputs)
    assert np.abs(got - wanted).max() <= 9 * LSB and np.abs(got).max() > 0.7


@cocotb.test()
@cocotb.parametrize(order=[1, 2, 3, 4])
async def the_response_is_butterworths(dut, order):
    """What is left of the start after 40 frames is under 1e-4."""
    tones = np.array([5e3, 10e3, 20e3])
    waves = np.exp(2j * np.pi * np.outer(np.arange(60), tones) / PROFILE.frame_rate)
    got, _ = await run(await begin(dut, order, 10e3), 0.3 * waves.imag)
    gains = 2 * np.abs((got / waves)[40:].mean(axis=0)) / 0.3
    ratios = np.sin(np.pi * tones / PROFILE.frame_rate) / np.sin(np.pi * 0.1)
    assert gains == pytest.approx((1 + ratios ** (2 * order)) ** -0.5, abs=2e-4)


@cocotb.test()
async def order_zero_changes_nothing_and_adds_no_delay(dut):
    inputs = np.random.default_rng(0).integers(-(2**29), 2**29, (10, 3)) * LSB
    got, _ = await run(await begin(dut, 0, 1e3), inputs)
    assert (got == inputs).all()


@cocotb.test()
async def the_mean_has_no_bias(dut):
    """The states end within a few LSBs of where they began, and there are 200 frames."""
    inputs = np.tile([[3, -7, 1], [0, -6, 1], [0, -7, 2], [0, -7, 2]], (60, 1)) * LSB
    got, _ = await run(await begin(dut, 4, 10e3), inputs)
    factors = np.floor(got[40:] / LSB)  # as a row takes them
    assert factors.mean(axis=0) == pytest.approx(inputs.mean(axis=0) / LSB, abs=0.05)


def test_readout():
    run_bench(Routine(describe, [READOUT]), __name__)
