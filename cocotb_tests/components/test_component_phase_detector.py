"""`fmafm.gateware.PhaseDetector` against its model."""

import numpy as np
import pytest
from block_bench import SEEDS, check

from fmafm.gateware.phase_detector import PhaseDetector


@pytest.mark.parametrize("seed", SEEDS)
def test_component_phase_detector(seed):
    """Budget of the residual: half an LSB each for the two settings and for the product, and one
    for a reference of −1. At the top of its range it is one LSB short. Each product with it adds
    half an LSB, and one for that reference.
    """
    rng = np.random.default_rng(seed)
    width, amplitude = int(rng.integers(12, 19)), rng.uniform(0.05, 0.9)
    parameters = {"amplitude": amplitude, "offset": rng.uniform(-0.05, 0.05), "width": width}
    angle = rng.uniform(0.05, 3) * np.arange(200)
    tone = [amplitude * np.sin(angle + rng.uniform(-1, 1)), np.sin(angle), np.cos(angle)]
    extremes = rng.choice([-1, -0.5, 0, 1], (3, 200))
    sample, sin, cos = np.hstack([tone, extremes])
    lsb = 2.0 ** (1 - width)
    low_sin, low_cos = (wave < -1 + lsb for wave in (sin, cos))
    residual = (1.5 + low_sin) * lsb
    budget = {
        "residual": residual,
        "quadrature": residual + (0.5 + low_cos) * lsb,
        "in_phase": residual + (0.5 + low_sin) * lsb,
    }
    other = {"amplitude": 0, "offset": 0.3} if seed % 2 else None
    check(PhaseDetector, parameters, other, dict(sample=sample, sin=sin, cos=cos), lambda _: budget)
