"""Force and energy from a curve of frequency shift against closest approach.

Attraction is negative. The curve says nothing of what lies beyond its far end, so force and energy
are zero there: both are short by their true values at that point.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline, PPoly, splrep

from fmafm.models.analysis.curves import Values, tidy_curve
from fmafm.models.vocabulary.errors import InputError
from fmafm.models.vocabulary.units import format_quantity

METHODS = ("sader-jarvis", "matrix")
MAX_POINTS = 32_768
_FINE_STEP, _FINE_POINTS = 4e-12, 4096
_MISSING = 0.03
"""The fraction of its peak that the force may keep at the far end without a warning."""


@dataclass(frozen=True)
class Inflection:
    """A point of steepest force. Amplitudes within its limits make the inversion ill-posed."""

    z: float
    least_amplitude: float
    greatest_amplitude: float


@dataclass(frozen=True)
class ForceCurve:
    """Newtons and joules at each valid point of the curve, with `z` rising."""

    z: Values
    force: Values
    energy: Values
    ill_posed: bool
    warnings: tuple[str, ...]


def recover_force(
    z: ArrayLike,
    shift: ArrayLike,
    f0: float,
    stiffness: float,
    amplitude: float,
    method: str = "sader-jarvis",
) -> ForceCurve:
    """Invert Δf(z), where z is in metres from any origin and grows away from the sample."""
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}: choose from {', '.join(METHODS)}")
    for name, value in (("f0", f0), ("stiffness", stiffness), ("amplitude", amplitude)):
        if not 0 < value < math.inf:
            raise InputError(f"the {name} must be above zero, not {value}")
    gaps, shifts, warnings = tidy_curve(z, shift, least=8)
    if gaps.size > MAX_POINTS:
        raise InputError(f"the curve has {gaps.size} points: the limit is {MAX_POINTS}")

    # Both methods err by about half a step along z, so a coarse curve is first splined.
    wanted = math.ceil(np.ptp(gaps) / (gaps.size - 1) / _FINE_STEP)
    split = max(1, min(wanted, _FINE_POINTS // gaps.size))
    fine = np.interp(np.arange((gaps.size - 1) * split + 1) / split, np.arange(gaps.size), gaps)
    invert = _sader_jarvis if method == "sader-jarvis" else _matrix
    force = 2 * stiffness * invert(fine, CubicSpline(gaps, shifts / f0)(fine), amplitude)
    energy = cumulative_trapezoid(force[::-1], -fine[::-1], initial=0)[::-1]
    force, energy = force[::split], energy[::split]

    left = abs(shifts[-max(1, shifts.size // 20) :].mean())
    # A force that falls as 1/z² gives a shift that falls as 1/z³ at small A and 1/z^1.5 at large A.
    power = 3 - 1.5 * amplitude / (amplitude + np.ptp(gaps) / 4)
    if left > _MISSING ** (power / 2) * (peak := np.abs(shifts).max()):
        warnings.append(
            f"the frequency shift is still {left / peak:.1%} of its peak at the far end, so the "
            "force lacks its long-range part: sweep further out, or subtract a background curve"
        )
    ill_posed = [
        point
        for point in inflection_points(gaps, force)
        if point.least_amplitude <= amplitude <= point.greatest_amplitude
    ]
    for point in ill_posed:
        lengths = (point.z - 2 * amplitude, point.least_amplitude, point.greatest_amplitude)
        below, least, greatest = (format_quantity(length, "m", 3) for length in lengths)
        warnings.append(
            f"the inversion is ill-posed below z = {below}, where the force may be wrong: "
            f"measure with an amplitude under {least} or over {greatest}"
        )
    return ForceCurve(gaps, force, energy, bool(ill_posed), tuple(warnings))


def inflection_points(z: Values, force: Values) -> list[Inflection]:
    """The test of Sader, Hughes, Huber and Giessibl (2018): ill-posed if √(−F′/F‴) ≤ A ≤ z_inf/2.

    z_inf is measured from the curve's nearest point. The derivatives come from a spline that is
    smoothed to the curve's noise, and bends that noise could explain are left out.
    """
    if not np.ptp(force):
        return []
    span = np.ptp(z)
    x, y = (z - z[0]) / span, force / np.ptp(force)
    # A fourth difference of white noise has 70 times its variance, and little of a smooth curve.
    # Skipping points lets it see noise that the instrument's filter has correlated.
    strides = {1, 1 + y.size // 32}
    scatter = max(float(np.median(np.abs(np.diff(y[::stride], 4)))) for stride in strides)
    noise = max(1.4826 * scatter / math.sqrt(70), 1e-4)
    knots, *_ = splrep(x, y, k=5, s=2 * y.size * noise**2, full_output=True)
    spline = PPoly.from_spline(knots)
    points = []
    for root in np.unique(spline.derivative(2).roots(discontinuity=False, extrapolate=False)):
        slope, third = float(spline(root, 1)), float(spline(root, 3))
        if slope * third < 0:
            length = math.sqrt(-slope / third)
            if abs(slope) * length > max(0.05, 3 * noise):
                points.append(Inflection(z[0] + root * span, length * span, root * span / 2))
    return points


def _sader_jarvis(z: Values, omega: Values, amplitude: float) -> Values:
    """F/2k = ∫_z^∞ [(1 + √A/(8√(π(t−z))))·Ω − A^1.5/√(2(t−z))·dΩ/dt] dt, with Ω = Δf/f0.

    Sader and Jarvis (2004), summed as Welker, Illek and Giessibl (2012) do: the singular first
    step in closed form, and the rest by trapezoids with forward differences.
    """
    slope = np.diff(omega) / np.diff(z)
    singular = math.sqrt(amplitude / math.pi) / 8 * omega[:-1] - amplitude**1.5 / 2**0.5 * slope
    result = np.zeros(z.size)
    result[:-1] = omega[:-1] * np.diff(z) + 2 * singular * np.sqrt(np.diff(z))
    for i in range(z.size - 3):
        t = z[i + 1 : -1]
        result[i] += np.trapezoid(omega[i + 1 : -1] + singular[i + 1 :] / np.sqrt(t - z[i]), t)
    return result


def _matrix(z: Values, omega: Values, amplitude: float) -> Values:
    """Ω(d) = −(1/2k)·∫ F′(d + A + A·u)·(2/π)·√(1 − u²) du, solved for F/2k.

    Giessibl's (2001) triangular system, for a force that is linear between the points, so that
    neither the steps nor the amplitude need be multiples of anything. Beyond the far end the
    gradient keeps the value that explains the last point.
    """
    excess = np.zeros(z.size - 1)
    reach = np.searchsorted(z, z + 2 * amplitude) + 1
    for i in reversed(range(z.size - 1)):
        u = np.minimum((z[i : max(reach[i], i + 2)] - z[i]) / amplitude - 1, 1)
        weights = np.diff(u * np.sqrt(1 - u**2) + np.arcsin(u)) / math.pi
        known = weights[1:] @ excess[i + 1 : i + weights.size]
        excess[i] = (omega[i] - omega[-1] - known) / weights[0]
    rises = (excess + omega[-1]) * np.diff(z)
    return np.append(np.cumsum(rises[::-1])[::-1], 0.0)
