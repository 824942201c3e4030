"""Two instances of one block side by side, on one engine and on two, each against its own model."""

import cocotb
import numpy as np
import pytest
from routine import LSB, Bench, Routine, on_grid
from runner import run_bench

from fmafm.hdl.blocks.agc import agc
from fmafm.hdl.slow.terms import NEVER
from fmafm.models.blocks import agc as golden
from fmafm.models.blocks.agc import AGC

OTHER = AGC.instance("other", offset=0x50 - 0x48)
SETTINGS = {
    AGC: {"mode": 1, "setpoint": 0.5, "kp": 2.0, "ki": 0.3, "limit": 0.9},
    OTHER: {"mode": 1, "setpoint": 0.21, "kp": 0.4, "ki": 0.11, "limit": 0.6},
}
SENSOR_GAINS = {AGC: 2.0, OTHER: 0.9}


def describe(io, *scopes):
    for b in scopes:
        amplitude = io.word(f"{b.block.name}_amplitude")
        agc(b, amplitude, amplitude, NEVER)
        io.show(f"{b.block.name}_drive", b.s.drive)


@cocotb.test()
async def each_holds_its_own_sensor_at_its_own_set_point(dut):
    """Inputs are exact. A drive may lag its sum by an LSB, and loses one between two engines."""
    values = AGC.named(**SETTINGS[AGC]) | OTHER.named(**SETTINGS[OTHER])
    bench, amplitudes = await Bench.start(dut, list(SETTINGS), values), dict.fromkeys(SETTINGS, 0.0)
    for _ in range(150):
        await bench.frame(**{f"{block.name}_amplitude": a for block, a in amplitudes.items()})
        for block, amplitude in amplitudes.items():
            golden.update(bench.ks[block], bench.ss[block], on_grid(amplitude), 0.0, False)
            drive = bench[f"{block.name}_drive"]
            assert drive == pytest.approx(bench.ss[block]["drive"], abs=3 * LSB)
            amplitudes[block] += 0.1 * (SENSOR_GAINS[block] * drive - amplitude)
    assert np.allclose(list(amplitudes.values()), [0.5, 0.21], atol=1e-3)


@pytest.mark.parametrize("engine", [0, 1])
def test_instances(engine):
    run_bench(Routine(describe, [AGC, OTHER.on(engine)]), __name__)
