"""Δf = Δf_top + c·(V − V_cpd)²: the contact potential from a sweep of the bias."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fmafm.models.analysis.curves import Values, tidy_curve
from fmafm.models.vocabulary.errors import MeasurementError

_LEAST_SIGNIFICANCE = 5
"""The curvature must be this many of its standard errors."""


@dataclass(frozen=True)
class KelvinParabola:
    """Volts and hertz. `curvature` is c in Hz/V², which an attractive force makes negative."""

    contact_potential: float
    contact_potential_error: float
    top_shift: float
    curvature: float
    warnings: tuple[str, ...]

    def shift(self, bias: ArrayLike) -> Values:
        return self.top_shift + self.curvature * (np.asarray(bias) - self.contact_potential) ** 2


def fit_contact_potential(bias: ArrayLike, shift: ArrayLike) -> KelvinParabola:
    """Fit the parabola to Δf in hertz against the bias in volts."""
    volts, shifts, warnings = tidy_curve(bias, shift, least=5)
    centre = volts.mean()
    (c, b, a), covariance = np.polyfit(volts - centre, shifts, 2, cov=True)
    rounding = 1e-12 * np.abs(shifts).max() / np.ptp(volts) ** 2
    if abs(c) <= _LEAST_SIGNIFICANCE * max(math.sqrt(covariance[0, 0]), rounding):
        raise MeasurementError(
            "the frequency shift shows no parabola above its noise: widen the bias sweep, or "
            "move closer"
        )
    vertex = -b / (2 * c)
    gradient = np.array([-vertex / c, -1 / (2 * c), 0])
    if c > 0:
        warnings.append("the parabola opens upward, which an electrostatic force does not explain")
    if not volts[0] <= centre + vertex <= volts[-1]:
        warnings.append("the contact potential lies outside the sweep, so it is extrapolated")
    return KelvinParabola(
        contact_potential=float(centre + vertex),
        contact_potential_error=math.sqrt(gradient @ covariance @ gradient),
        top_shift=float(a - c * vertex**2),
        curvature=float(c),
        warnings=tuple(warnings),
    )
