"""Automatic gain control against the golden model."""

from types import SimpleNamespace

import cocotb
import numpy as np
import pytest
from amaranth import Signal, signed
from routine import LSB, Bench, Routine, on_grid
from runner import run_bench

from fmafm.hdl.blocks.agc import agc
from fmafm.hdl.blocks.drive import drive
from fmafm.models.blocks import agc as golden
from fmafm.models.blocks.agc import AGC
from fmafm.models.blocks.drive import DRIVE, end_frame
from fmafm.models.tables.registers import pack

BLOCKS = (AGC, DRIVE)
SETTINGS = {
    "agc_mode": pack("agc_mode", "run"),
    "amplitude_setpoint": 0.5,
    "agc_kp": 3.0,
    "agc_ki": 0.05,
    "drive_limit": 0.7,
    "drive_manual": -0.2,
    "drive_phase": 0.9,
    "drive_lead": 0.6,
}


def describe(io, b, driving):
    agc(b, io.word("amplitude"), io.word("rectified"), io.bit("off"))
    io.show("at_limit", b.flags.at_limit)
    io.show("drive", b.s.drive)
    fast = SimpleNamespace(drive_amplitude=Signal(signed(16)), drive_phase=Signal(16))
    drive(driving, fast, b.s.drive, io.word("shift"))
    io.show("drive_code", fast.drive_amplitude)
    io.show("phase_code", fast.drive_phase)


async def frame(bench, amplitude, rectified=0.0, shift=0.0, off=False):
    """Inputs are exact. The drive may lag its sum by an LSB, and pass its limit by one."""
    inputs = {"amplitude": amplitude, "rectified": rectified, "shift": shift}
    await bench.frame(off=off, **inputs)
    golden.update(bench.k, bench.s, on_grid(amplitude), on_grid(rectified), off)
    end_frame(bench.ks[DRIVE], bench.ss[DRIVE], bench.s["drive"], on_grid(shift))
    assert bench["drive"] == pytest.approx(bench.s["drive"], abs=2 * LSB)
    assert bench["at_limit"] == bench.s["at_limit"]
    assert 0 <= bench["drive"] - bench["drive_code"] < 2**-15
    assert (bench.ss[DRIVE]["offset"] - bench["phase_code"] / 2 + LSB) % 1 < 2**-16 + 2 * LSB
    return bench["drive"]


@cocotb.test()
@cocotb.parametrize(rectifier=[False, True])
async def it_brings_a_sensor_to_its_set_point(dut, rectifier):
    mode = pack("agc_mode", "run", rectifier=rectifier)
    bench = await Bench.start(dut, BLOCKS, SETTINGS | {"agc_mode": mode, "agc_ki": 0.3})
    amplitude = 0.0
    for shift in np.linspace(-1, 1, 100):
        amplitude += 0.1 * (2 * await frame(bench, amplitude, 1.25 * amplitude, shift) - amplitude)
    assert amplitude == pytest.approx(0.4 if rectifier else 0.5, abs=1e-3)


@cocotb.test()
@cocotb.parametrize(sign=[1, -1])
async def it_leaves_a_limit_as_soon_as_the_error_turns(dut, sign):
    bench = await Bench.start(dut, BLOCKS, SETTINGS | {"agc_kp": 0.0, "agc_ki": 0.5})
    for _ in range(20):
        reached = await frame(bench, 0.5 - 0.4 * sign)
    assert reached == pytest.approx(0.7 * sign) and bench["at_limit"]
    assert await frame(bench, 0.5 + 0.01 * sign) == pytest.approx(0.695 * sign)


@cocotb.test()
async def the_largest_gains_and_errors_saturate_with_the_right_sign(dut):
    bench = await Bench.start(dut, BLOCKS, SETTINGS | {"agc_kp": 1023.0, "agc_ki": 1023.0})
    for amplitude, wanted in ((-1, 0.7), (1, -0.7), (-1, 0.7), (-1, 0.7), (1, -0.7)):
        await bench.frame(2, amplitude=amplitude, off=False)
        assert bench["drive"] == pytest.approx(wanted) and bench["at_limit"]


@cocotb.test()
@cocotb.parametrize(error=[1e-5, -1e-5])
async def a_slow_loop_has_no_dead_band(dut, error):
    bench = await Bench.start(dut, BLOCKS, SETTINGS | {"agc_kp": 0.0, "agc_ki": 2.0**-15})
    await bench.frame(60, amplitude=0.5 - error, off=False)
    assert bench["drive"] == pytest.approx(60 * 2.0**-15 * error, abs=1.01 * LSB)


@cocotb.test()
async def manual_hold_start_and_off_are_bumpless(dut):
    bench = await Bench.start(dut, BLOCKS, SETTINGS | {"agc_mode": pack("agc_mode", "manual")})
    assert await frame(bench, 0.1) == pytest.approx(-0.2)
    await bench.write(agc_mode=0)
    assert await frame(bench, 0.5) == pytest.approx(-0.2)
    await bench.write(agc_mode=SETTINGS["agc_mode"], agc_kp=500.0)
    assert await frame(bench, 0.5) == pytest.approx(-0.2)
    assert await frame(bench, 0.3, off=True) == 0
    await bench.write(agc_mode=pack("agc_mode", "manual"), drive_manual=-1.0)
    assert await frame(bench, 0.3) == pytest.approx(-0.7)
    assert await frame(bench, 0.3, off=True) == 0


def test_agc():
    run_bench(Routine(describe, BLOCKS), __name__)
