"""`fmafm.gateware.NCO` against its model."""

import numpy as np
import pytest
from block_bench import SEEDS, check, log_uniform

from fmafm.gateware.nco import NCO

COUNT = 400
WIDTHS = (16, 18, 12, 13, 14, 15, 17)


def check_nco(seed, convert=None):
    """Budget: the setting's rounding, half an LSB of the phase for each step so far.

    A wave adds 3.35 of its LSBs: 0.75 of the table, 0.5 of its mean, 2 of its peak and 0.1 of
    its address. The phase adds the one that it is rounded down by.
    """
    rng = np.random.default_rng(seed)
    rate, width = log_uniform(rng, 48e3, 25e6), WIDTHS[seed % len(WIDTHS)]
    phase_width = int(rng.integers(28, 49))
    parameters = {"sample_rate": rate, "frequency": rate * log_uniform(rng, 0.01, 0.45)}
    parameters |= {"width": width, "phase_width": phase_width}
    shift = rng.uniform(-1, 1, COUNT) * np.repeat([0, 1e-4, 1e-2, 1], COUNT // 4)
    drift, lsb = np.arange(COUNT) * 2.0**-phase_width, 2.0 ** (1 - width)
    wave = np.pi * drift + 3.35 * lsb
    budget = {"sin": wave, "cos": wave, "phase": drift + lsb}
    other = {"frequency": -rate / 7} if seed % 2 else None
    check(NCO, parameters, other, {"shift": shift}, lambda _: budget, ["phase"], convert)


@pytest.mark.parametrize("seed", SEEDS)
def test_component_nco(seed):
    check_nco(seed)
