"""`fmafm.gateware.SallenKey` against its model."""

import numpy as np
import pytest
from block_bench import FACTOR_LSB, SEEDS, check, log_uniform

from fmafm.gateware.sallen_key import SallenKey

COUNT = 400


def check_sallen_key(seed, convert=None):
    """Budget: each sample puts two errors into the states. A coefficient is off by half an LSB,
    and a factor by one. They are summed over the filter's memory, which is 2/damping samples for
    its slowest pole, or damping/omega² once it is overdamped. The output is rounded down too.
    """
    rng = np.random.default_rng(seed)
    rate, mu = log_uniform(rng, 48e3, 1e6), rng.uniform(1, 2.5)
    omega = 2 * np.pi * log_uniform(rng, 3e-3, 5e-2)
    parameters = {"sample_rate": rate, "cutoff": rate * omega / (2 * np.pi), "mu": mu}
    parameters |= {"gain": rng.uniform(0.8, 1.5), "width": int(rng.integers(12, 25))}
    parameters["output_width"] = bits = int(rng.integers(24, 41))
    # The steps are large enough to saturate it.
    x = np.repeat([0.1, -0.2, 0.9, -0.9], COUNT // 4) + rng.uniform(-0.1, 0.1, COUNT)
    damping = (3 - mu) * omega
    memory = max(2 / damping, damping / omega**2)
    budget = {"y": 8 * FACTOR_LSB * memory + 2.0 ** (1 - bits)}
    other = {"cutoff": rate / 1000, "mu": 1.5, "gain": 1} if seed % 2 else None
    check(SallenKey, parameters, other, {"x": x}, lambda _: budget, convert=convert)


@pytest.mark.parametrize("seed", SEEDS)
def test_component_sallen_key(seed):
    check_sallen_key(seed)
