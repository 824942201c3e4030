"""`fmafm.gateware.AGC` against its model."""

import numpy as np
import pytest
from block_bench import FACTOR_LSB, GAIN_LSB, SEEDS, check, log_uniform

from fmafm.gateware.agc import AGC

COUNT = 240


@pytest.mark.parametrize("seed", SEEDS)
def test_component_agc(seed):
    """Budget: each gain is off by half an LSB. ki's error acts on the sum of the amplitude's
    errors, and kp's on the sum of its changes. The set point's rounding is integrated by ki. The
    limit and the last increment lose a factor's LSB each, and the output is rounded down.
    """
    rng = np.random.default_rng(seed)
    rate, setpoint = log_uniform(rng, 10e3, 500e3), rng.uniform(0.2, 0.7)
    bandwidth = rate * log_uniform(rng, 5e-3, 3e-2)
    parameters = {"sample_rate": rate, "setpoint": setpoint, "bandwidth": bandwidth}
    parameters |= {"time_constant": log_uniform(rng, 1, 10) / bandwidth}
    parameters |= {"plant_gain": log_uniform(rng, 0.5, 2), "limit": rng.uniform(0.3, 0.6)}
    parameters |= {"width": int(rng.integers(12, 25)), "output_width": int(rng.integers(24, 41))}
    error = np.repeat([0.002, 0.25, -0.002, -0.25], COUNT // 4) + rng.normal(0, 1e-3, COUNT)
    amplitude = setpoint - error
    ki = AGC(**parameters).words()["ki"] * GAIN_LSB
    moved = np.cumsum(np.abs(error) + np.abs(np.diff(amplitude, prepend=0)))
    rounding = (2 + ki * np.arange(1, COUNT + 1)) * FACTOR_LSB
    budget = moved * GAIN_LSB / 2 + rounding + 2.0 ** (1 - parameters["output_width"])

    def bounded(expected):
        assert np.ptp(expected["drive"]) == pytest.approx(2 * parameters["limit"])
        return {"drive": budget}

    other = {"setpoint": 0.1, "plant_gain": 1, "limit": 1} if seed % 2 else None
    check(AGC, parameters, other, {"amplitude": amplitude}, bounded)
