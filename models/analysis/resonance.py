"""Fits of χ(f) = 1/(Q·(1 − f²/f0²) + j·f/f0) to a driven sweep or to a thermal spectrum.

χ is −j at resonance: the deflection lags the drive by 90°.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import uniform_filter1d
from scipy.optimize import least_squares

from fmafm.models.analysis.curves import Values, tidy_curve
from fmafm.models.vocabulary.errors import InputError, MeasurementError
from fmafm.models.vocabulary.forces import BOLTZMANN

_LEAST_POINTS = 8
_LEAST_IMPROVEMENT = 50
"""By how many noise variances a resonance must lower the squared misfit of a constant."""


@dataclass(frozen=True)
class Peak:
    """f0 in hertz and Q, with standard errors that assume independent noise on each point."""

    f0: float
    quality: float
    f0_error: float
    quality_error: float
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Resonance(Peak):
    """response(f) = peak·exp(−j·phase)·(χ(f) + feedthrough), in the units of the sweep.

    `phase` is the lag beyond the oscillator's own 90°, so it is what the drive's lead must gain.
    It is None for a sweep of amplitude alone. `mirrored` says that the sweep's phase rises through
    the resonance, as some instruments count it, and that its conjugate was fitted.
    """

    peak: float
    phase: float | None
    feedthrough: complex
    mirrored: bool = False

    @property
    def gain(self) -> float:
        """The static response, peak/Q."""
        return self.peak / self.quality

    def response(self, frequency: ArrayLike) -> Any:
        """The fitted curve, as a complex array in the sweep's own phase convention."""
        shape = _chi(np.asarray(frequency), self.f0, self.quality) + self.feedthrough
        curve = self.peak * cmath.exp(-1j * (self.phase or 0)) * shape
        return np.conj(curve) if self.mirrored else curve


@dataclass(frozen=True)
class ThermalPeak(Peak):
    """density(f) = peak·|χ(f)|² + floor, one-sided, in the units of the spectrum."""

    peak: float
    floor: float

    def density(self, frequency: ArrayLike) -> Values:
        shape = np.abs(_chi(np.asarray(frequency), self.f0, self.quality)) ** 2
        return self.peak * shape + self.floor

    def stiffness(self, temperature: float) -> float:
        """k = kB·T/⟨q²⟩ with ⟨q²⟩ = peak·π·f0/(2Q), for a spectrum in m²/Hz."""
        return BOLTZMANN * temperature * 2 * self.quality / (math.pi * self.f0 * self.peak)


def fit_resonance(frequency: ArrayLike, response: ArrayLike) -> Resonance:
    """Fit a settled sweep. A complex `response` is amplitude·exp(j·phase), a real one amplitude."""
    f, measured, warnings = _tidy(frequency, response)
    scale = float(np.abs(measured).max())
    measured = measured / scale
    if not np.iscomplexobj(measured):
        return _fit_amplitude(f, measured, scale, warnings)

    def solve(data: Any, f0: float, quality: float) -> tuple[Any, Values]:
        terms = np.stack([_chi(f, f0, quality), np.ones(f.size)], axis=1)
        weights = np.linalg.lstsq(terms, data)[0]
        return weights, (terms @ weights - data).view(np.float64)

    background = np.median(measured.real) + 1j * np.median(measured.imag)
    guesses = _guesses(f, np.abs(measured - background) ** 2)
    readings = (measured, measured.conj())
    fits = [
        _fit(lambda f0, q, _, data=data: solve(data, f0, q)[1], guesses, [])  # type: ignore[misc]
        for data in readings
    ]
    mirrored = fits[1].cost < fits[0].cost
    peak = _judge(f, fits[mirrored], np.sum(np.abs(measured - measured.mean()) ** 2), warnings)
    (gain, leak), _ = solve(readings[mirrored], peak.f0, peak.quality)
    return Resonance(
        **vars(peak),
        peak=float(abs(gain)) * scale,
        phase=-cmath.phase(gain),
        feedthrough=complex(leak / gain),
        mirrored=mirrored,
    )


def fit_thermal(frequency: ArrayLike, density: ArrayLike) -> ThermalPeak:
    """Fit a power spectral density around one mode, by Whittle's likelihood.

    The scatter of a spectrum is proportional to its level, which biases plain least squares.
    """
    f, measured, warnings = _tidy(frequency, density)
    if np.iscomplexobj(measured) or measured.min() <= 0:
        raise InputError("a thermal spectrum must be a power density above zero, not decibels")

    def deviance(model: Any) -> Values:
        excess = measured / model - 1
        return np.sign(excess) * np.sqrt(2 * np.maximum(excess - np.log(measured / model), 0))

    def misfit(f0: float, quality: float, logs: Values) -> Values:
        peak, floor = np.exp(logs)
        return deviance(peak * np.abs(_chi(f, f0, quality)) ** 2 + floor)

    levels = np.log([measured.max() / 2, np.quantile(measured, 0.25)])
    fit = _fit(misfit, _guesses(f, measured), list(levels))
    peak = _judge(f, fit, np.sum(deviance(measured.mean()) ** 2), warnings)
    height, floor = np.exp(fit.others).tolist()
    return ThermalPeak(**vars(peak), peak=height, floor=floor)


def _fit_amplitude(f: Values, measured: Values, scale: float, warnings: list[str]) -> Resonance:
    """Amplitude alone shows only the feed-through that is in phase with the drive."""
    if measured.mean() <= 0:
        raise InputError("the sweep's amplitudes are negative: give them linear, not in decibels")

    def misfit(f0: float, quality: float, others: Values) -> Values:
        return np.abs(others[0] * _chi(f, f0, quality) + others[1]) - measured

    # Strong feed-through puts a dip on one side of the peak or the other: start from each shape.
    level = float(np.median(measured))
    guesses = _guesses(f, (measured - level).clip(0) ** 2)
    fits = [_fit(misfit, guesses, [1 - abs(leak) / 2, leak]) for leak in (0.0, level, -level)]
    fit = min(fits, key=lambda fit: fit.cost)
    peak = _judge(f, fit, np.sum((measured - measured.mean()) ** 2), warnings)
    gain, leak = fit.others.tolist()
    return Resonance(
        **vars(peak), peak=abs(gain) * scale, phase=None, feedthrough=complex(leak / gain)
    )


def _chi(f: Any, f0: float, quality: float) -> Any:
    return 1 / (quality * (1 - (f / f0) ** 2) + 1j * f / f0)


def _tidy(frequency: ArrayLike, values: ArrayLike) -> tuple[Values, Any, list[str]]:
    f, measured, warnings = tidy_curve(frequency, values, _LEAST_POINTS + 1)
    if f[0] < 0:
        raise InputError("the frequencies must be absolute, not shifts from a centre")
    f, measured = f[f > 0], measured[f > 0]
    if np.all(measured == measured[0]):
        raise MeasurementError("no resonance found: the response is the same at every frequency")
    return f, measured.astype(np.result_type(measured, np.float64)), warnings


def _guesses(f: Values, power: Values) -> list[tuple[float, float]]:
    """Centre and full width at half power of the highest peak, at several degrees of smoothing."""
    guesses = []
    for points in sorted({1, 1 + f.size // 200, 1 + f.size // 20}):
        smooth = uniform_filter1d(power, points)
        width = np.gradient(f)[smooth >= smooth.max() / 2].sum()
        guesses.append((float(f[smooth.argmax()]), float(width)))
    return guesses


@dataclass(frozen=True)
class _Fit:
    peak: Peak
    others: Values
    cost: float
    variance: float


def _fit(
    misfit: Callable[[float, float, Values], Values],
    guesses: list[tuple[float, float]],
    others: list[float],
) -> _Fit:
    """The least squares of misfit(f0, Q, others) over all the starting points."""

    def descend(centre: float, width: float) -> _Fit:
        def unpack(x: Values) -> tuple[float, float, Values]:
            return centre + width * float(x[0]), centre / width * math.exp(x[1]), x[2:]

        start = np.array([0.0, 0.0, *others])
        reach = np.array([0.9 * centre / width, 15, *[50] * len(others)])
        bounds = (start - reach, start + reach)
        result = least_squares(lambda x: misfit(*unpack(x)), start, bounds=bounds, max_nfev=100)
        f0, quality, rest = unpack(result.x)
        variance = 2 * result.cost / (result.fun.size - 6)
        spread = np.sqrt(variance * np.abs(np.diag(np.linalg.pinv(result.jac.T @ result.jac))))
        peak = Peak(f0, quality, float(spread[0]) * width, float(spread[1]) * quality, ())
        return _Fit(peak, rest, float(2 * result.cost), variance)

    return min((descend(*guess) for guess in guesses), key=lambda fit: fit.cost)


def _judge(f: Values, fit: _Fit, cost_of_constant: float, warnings: list[str]) -> Peak:
    """Refuse a fit that found no resonance, and warn of one that is poorly resolved."""
    peak = fit.peak
    if cost_of_constant - fit.cost < _LEAST_IMPROVEMENT * fit.variance:
        raise MeasurementError("no resonance found: nothing stands out of the noise")
    if not f[0] <= peak.f0 <= f[-1]:
        raise MeasurementError(f"no resonance found between {f[0]:.8g} Hz and {f[-1]:.8g} Hz")
    linewidth = peak.f0 / peak.quality
    if np.count_nonzero(np.abs(f - peak.f0) <= linewidth) < 3:
        warnings.append("the peak is too narrow for the frequency step, so Q is uncertain")
    elif linewidth > np.ptp(f):
        warnings.append("the peak is wider than the frequency span, so Q is uncertain")
    elif peak.quality_error > 0.1 * peak.quality:
        warnings.append(f"noise leaves Q uncertain by {peak.quality_error / peak.quality:.0%}")
    return Peak(peak.f0, peak.quality, peak.f0_error, peak.quality_error, tuple(warnings))
