"""A whole board in closed loop: set up through its UART pins, it drives a sensor through its
converters' pins. The converters are the datasheet models, and the sensor is solved exactly."""

import math

import cocotb
import pytest
from board_pins import BoardPins, connected
from cocotb.triggers import Timer
from host_link import call
from resonator import QUALITY, Sensor
from runner import bench_parameters, run_bench

from fmafm.boards.board import Wiring
from fmafm.boards.top import Design
from fmafm.models.blocks.agc import agc_coefficients
from fmafm.models.blocks.drive import drive_coefficients
from fmafm.models.design.coefficients import pll_coefficients
from fmafm.models.design.defaults import resolve
from fmafm.models.tables.images import profile_for
from fmafm.models.tables.registers import pack
from fmafm.models.tables.settings import Settings

DETUNING = 1.01
BOARDS = {
    "icebreaker": {"z_retract": "low", "f0": 150e3, "pll": 10e3, "settling_us": 900},
    "ulx3s": {"z_retract": "high", "f0": 1e6, "pll": 30e3, "settling_us": 700},
}


def make_design(board):
    return Design(profile_for(board), Wiring(z_retract=BOARDS[board]["z_retract"]))


def designed(profile, f0, bandwidth):
    settings = {
        "sensor": {"f0": f0, "quality": QUALITY},
        "pll": {"bandwidth": bandwidth, "dc_cutoff": 2e3, "lock_time": 1e-4},
        "agc": {"bandwidth": 1.9e3},
    }
    resolved = resolve(Settings.from_mapping(settings), profile)
    values = pll_coefficients(resolved, profile, driven=True) | agc_coefficients(resolved, profile)
    return resolved, values | drive_coefficients(resolved, profile, profile.drive_delay)


@cocotb.test()
async def it_starts_from_rest_and_holds_lock_and_amplitude(dut):
    board = bench_parameters()["board"]
    case, nominal = BOARDS[board], profile_for(board)
    device, profile = await connected(dut, nominal)
    resolved, values = designed(profile, case["f0"], case["pll"])
    await call(device.write, {name: value for name, value in values.items() if value})
    assert not dut.locked.value

    # The converters' models wake on every pin, so they join only now.
    told = resolved.sensor
    sensor = Sensor(told.f0 * DETUNING, told.drive_scale / told.full_scale, profile)
    sensor.connect(dut)
    await call(
        device.write, {"pll_mode": 1, "agc_mode": pack("agc_mode", "run"), "drive_enable": 1}
    )
    await Timer(case["settling_us"], "us")

    wanted = told.amplitude / told.full_scale
    for _ in range(100):
        await Timer(1, "us")
        assert dut.locked.value
        # The mode leaves out the static deflection, which is 1/Q of the amplitude.
        assert abs(sensor.mode) == pytest.approx(wanted, rel=0.01 + 1 / QUALITY)

    # At a lead of 90° the frequency is f0. A delay that is wrong by a clock would move it by this:
    f0 = told.f0 * DETUNING
    one_clock = f0 / (2 * QUALITY) * 2 * math.pi * f0 / profile.clock_hz
    got = await call(device.read, "shift", "amplitude", "drive")
    found = told.f0 + got["shift"] * resolved.pll.range
    cocotb.log.info(f"measured {got}, {found - f0:.1f} Hz off; a clock is {one_clock:.0f} Hz")
    assert found == pytest.approx(f0, abs=one_clock / 2)
    assert got["amplitude"] == pytest.approx(wanted, rel=0.01)
    hold = math.sin(x := math.pi * f0 / profile.sample_rate) / x
    assert got["drive"] * hold * sensor.gain * QUALITY == pytest.approx(wanted, rel=0.01)
    assert device.flag("locked") and device.flag("retracted")


@pytest.mark.parametrize("board", ["icebreaker", pytest.param("ulx3s", marks=pytest.mark.slow)])
def test_whole_board(board):
    run_bench(BoardPins(make_design(board)), __name__, parameters={"board": board})
