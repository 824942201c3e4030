"""The cantilever emulator against its equations, and against the sensor that it stands for."""

import math

import cocotb
import numpy as np
import pytest
from amaranth import signed
from routine import Bench, Routine
from runner import run_bench

from fmafm.hdl.blocks.emulator import emulator
from fmafm.models.blocks.emulator import EMULATOR
from fmafm.models.tables.images import profile_for

PROFILE = profile_for("icebreaker", "emulator")
ANGLE, CODE = 2 * math.pi / 10, 2.0**-15
K = {
    "omega": 2 * math.sin(ANGLE / 2),
    "damping": 0.0625,
    "drive": 0.0625,
    "force": 0.125,
    "reach": 0.25,
    "z": 3.0,
    "height": 0.125,
    "curvature": 2.0,
}


def describe(io, b):
    emulator(b, io.wire("drive", signed(16)), *map(io.word, ("x", "y", "z_out")))
    io.show("deflection", b.output(b.s.deflection, signed(16)))


async def respond(dut, drives, x=0.0, y=0.0, z=1.0, **changes):
    """The deflection after each step, from rest. The force comes on once the tip is in place."""
    settings = {f"emulator_{name}": value for name, value in (K | changes).items()}
    bench = await Bench.start(
        dut, [EMULATOR], settings | {"emulator_force": 0.0}, PROFILE, stepping=True
    )
    await bench.frame(drive=0, x=x, y=y, z_out=z)
    await bench.write(**settings)
    deflections = []
    for drive in drives:
        await bench.step(drive=drive)
        deflections.append(bench["deflection"])
    return np.array(deflections)


def equations(drives, edge):
    d = v = 0.0
    for drive in drives:
        v += K["drive"] * drive - K["damping"] * v - K["omega"] * d
        v -= K["force"] * max(0.0, edge - d) ** 2
        d += K["omega"] * v
        yield d


def tone(level, angle, count=200):
    return np.round(level * np.sin(angle * np.arange(count)) / CODE).clip(max=32767) * CODE


@cocotb.test()
@cocotb.parametrize((("x", "y", "z"), [(0, 0, 0.125), (0.25, -0.25, 0.1), (-1, -1, 0), (0, 0, 1)]))
async def it_follows_its_equations_on_and_off_the_dome(dut, x, y, z):
    """The output is rounded down to a code; the rest of the rounding is under 1 % of one."""
    height = K["height"] * max(0, 1 - K["curvature"] ** 2 * (x * x + y * y))
    drives = tone(0.5, ANGLE, 60)
    wanted = np.array(list(equations(drives, max(-1, K["reach"] - K["z"] * (z - height)))))
    got = await respond(dut, drives, x, y, z)
    assert got + CODE / 2 == pytest.approx(wanted, abs=0.51 * CODE)


@cocotb.test()
async def the_force_lowers_the_frequency(dut):
    async def frequency(z):
        d = await respond(dut, [1.0] * 3 + [0.0] * 200, z=z, damping=0.0, drive=0.1)
        spectrum = np.abs(np.fft.rfft((d - d.mean()) * np.hanning(len(d)), 2**14))
        return 2 * math.pi * spectrum.argmax() / 2**14

    free, near, nearer = [await frequency(z) for z in (1.0, 0.19, 0.15)]
    assert free == pytest.approx(ANGLE, abs=2 * math.pi / 2**14)
    assert free > near + 0.002 > nearer + 0.004


@cocotb.test()
async def an_overdriven_sensor_saturates_and_does_not_wrap(dut):
    got = await respond(dut, tone(1.0, ANGLE, 100), drive=0.5)
    assert (got.min(), got.max()) == (-1, 1 - CODE)
    assert np.abs(np.diff(got)).max() < K["omega"] + CODE


def test_emulator():
    run_bench(Routine(describe, [EMULATOR], PROFILE), __name__)
