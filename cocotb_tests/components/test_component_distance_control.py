"""`fmafm.gateware.DistanceControl` against its model."""

import numpy as np
import pytest
from block_bench import FACTOR_LSB, GAIN_LSB, SEEDS, check, log_uniform

from fmafm.gateware.distance_control import DistanceControl

COUNT = 240


@pytest.mark.parametrize("seed", SEEDS)
def test_component_distance_control(seed):
    """Budget: each gain is off by half an LSB, on errors and changes of the shift below one.

    The filtered shift is off by a factor's LSB, and by its rate's rounding over its memory. That
    error and the set point's go through both gains. The output is rounded down.
    """
    rng = np.random.default_rng(seed)
    rate, setpoint = log_uniform(rng, 10e3, 500e3), rng.uniform(-0.3, -0.05)
    bandwidth, slope = rate * log_uniform(rng, 1e-2, 3e-2), log_uniform(rng, 0.1, 0.3)
    parameters = {"sample_rate": rate, "setpoint": setpoint, "bandwidth": bandwidth}
    parameters |= {"slope": slope, "detector_bandwidth": bandwidth * rng.uniform(3, 10)}
    parameters |= {"approach_speed": rate * rng.uniform(0.03, 0.04)}
    parameters |= {"width": int(rng.integers(12, 25)), "output_width": int(rng.integers(24, 41))}
    # An approach that runs into the bottom, a rise to the top, and a second start.
    offset = np.repeat([0.6, 0.6, -0.01, -0.6, 0.01, 0.02], COUNT // 6)
    shift = setpoint + offset + rng.normal(0, 1e-2, COUNT)
    inputs = {"shift": shift, "retract": np.isin(np.arange(COUNT), [3, 4, 220])}
    words, samples = DistanceControl(**parameters).words(), np.arange(1, COUNT + 1)
    filtered = 2 * FACTOR_LSB + 2 * FACTOR_LSB / (words["rate"] * 4 * FACTOR_LSB)
    gains = (words["ki"] * samples + 2 * words["kp"]) * GAIN_LSB
    budget = samples * GAIN_LSB / 2 + gains * filtered + 2.0 ** (1 - parameters["output_width"])

    def bounded(expected):
        assert np.ptp(expected["z"][5:220]) == 2
        return {"z": budget}

    other = {"setpoint": 0, "slope": 5, "approach_speed": None} if seed % 2 else None
    check(DistanceControl, parameters, other, inputs, bounded)
