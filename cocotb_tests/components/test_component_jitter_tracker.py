"""`fmafm.gateware.JitterTracker` against its model."""

import numpy as np
import pytest
from block_bench import SEEDS, check, log_uniform

from fmafm.gateware.jitter_tracker import JitterTracker
from fmafm.models.vocabulary.sampling import ANGLE_BITS

COUNT, JITTER = 300, 0.1
PEAKING = 2
"""A bound on the sum of the type-2 loop's impulse response, in magnitude."""


def check_jitter_tracker(seed, convert=None):
    """Budget of one comparison, at most 45° from the crossing: the residual gains half an LSB,
    and the secant is that of an angle up to half a bin away. The rest is far smaller.
    """
    rng = np.random.default_rng(seed)
    rate, amplitude = log_uniform(rng, 100e3, 25e6), rng.uniform(0.3, 0.9)
    carrier, width = rate * rng.uniform(0.26, 0.45), int(rng.integers(14, 19))
    compared = carrier / rng.integers(5, 9)
    parameters = {"sample_rate": rate, "carrier": carrier, "amplitude": amplitude, "width": width}
    parameters |= {"rate": compared, "divider": "dithered" if seed < 4 else "fixed"}
    parameters["bandwidth"] = compared * rng.uniform(0.03, 0.1) if seed % 3 else None
    # An odd word is never on the edge of a bin, where either side would be right.
    turns = carrier / rate * np.arange(COUNT) + rng.uniform()
    phase = ((np.round(turns * 2**width).astype(int) | 1) / 2 ** (width - 1) + 1) % 2 - 1
    theta = JITTER * rng.uniform(-1, 1, COUNT)
    inputs = {"residual": amplitude * np.cos(np.pi * phase) * theta, "phase": phase}
    once = 2**0.5 * 2.0**-width / amplitude + JITTER * np.pi / 2**ANGLE_BITS

    def bounded(expected):
        assert np.ptp(expected["jitter"]) > 20 * once
        return {"jitter": once * (PEAKING if parameters["bandwidth"] else 1)}

    other = {"amplitude": 1, "rate": carrier / 100, "bandwidth": None} if seed % 2 else None
    check(JitterTracker, parameters, other, inputs, bounded, convert=convert)


@pytest.mark.parametrize("seed", SEEDS)
def test_component_jitter_tracker(seed):
    check_jitter_tracker(seed)
