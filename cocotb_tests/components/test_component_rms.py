"""`fmafm.gateware.RMS` against its model."""

import numpy as np
import pytest
from block_bench import FACTOR_LSB, SEEDS, check, log_uniform

from fmafm.gateware.rms import RMS


@pytest.mark.parametrize("seed", SEEDS)
def test_component_rms(seed):
    """Budget, in a factor's LSBs: each of the n weighted terms loses one, and so does its mean, and
    the weight is off by two. In an rms that is 4·√n. The root and its scaling lose one and four.
    The halving of the input doubles all these, and the output is rounded down.
    """
    rng = np.random.default_rng(seed)
    rate, count = log_uniform(rng, 48e3, 1e6), int(rng.integers(32, 80))
    parameters = {"sample_rate": rate, "window": count / rate}
    parameters |= {"coupling": rate * log_uniform(rng, 1e-4, 1e-2)}
    parameters |= {"width": int(rng.integers(12, 25)), "output_width": int(rng.integers(24, 41))}
    levels = np.repeat([0.3, 0.01, 0.9, 0.9, 0.1], count)
    x = 0.05 + levels * np.sign(rng.normal(size=len(levels))) * rng.uniform(0.8, 1, len(levels))
    budget = 2 * (4 * count**0.5 + 5) * FACTOR_LSB + 2.0 ** (1 - parameters["output_width"])

    def bounded(expected):
        assert len(set(expected["rms"])) == 5 and expected["rms"].max() > 0.5
        return {"rms": budget}

    other = {"window": 1000 / rate, "coupling": 0} if seed % 2 else None
    check(RMS, parameters, other, {"x": x}, bounded)
