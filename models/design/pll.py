"""The PLL's coefficients from its settings, and the loop's response with them.

Coefficients are in the units of the register table.
"""

import cmath
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import brentq

from fmafm.models.tables.settings import Pll
from fmafm.models.vocabulary.errors import InputError
from fmafm.models.vocabulary.profile import Profile
from fmafm.models.vocabulary.units import format_quantity

TURN = 2 * math.pi
ZERO_RATIO = 10
"""The tracking loop's Kp over its zero: 0.6 dB of peaking."""
_FAST_LSBS = 100
"""The fast path takes the proportional term once its gain is this many LSBs at full scale."""


def rate(corner: float, update_rate: float) -> float:
    """The r of y += r·(x − y) that has its pole at `corner` hertz."""
    return -math.expm1(-TURN * corner / update_rate)


def filter_coefficients(
    prefix: str,
    period: float,
    unit: float,
    *,
    kp: float = 0.0,
    ki: float = 0.0,
    b1: float = 0.0,
    b0: float = 0.0,
    a1: float = 0.0,
    a0: float = 0.0,
) -> dict[str, float]:
    """Kp + Ki/s + (b1·s + b0)/(s² + a1·s + a0), in steps of `period`, for an output in `unit`s.

    The section's poles are matched exactly, and so is its gain at DC.
    """
    if b0 and not a0:
        if not a1:
            raise InputError("pll.b0 needs pll.a1 or pll.a0: the filter has only one integrator")
        ki, b1, b0 = ki + b0 / a1, b1 - b0 / a1, 0.0
    root = cmath.sqrt(a1 * a1 / 4 - a0)
    first, second = (np.expm1((sign * root - a1 / 2) * period) for sign in (1, -1))
    omega = math.sqrt(abs(first * second)) if a0 else 0.0
    damping = -math.expm1(-a1 * period)
    low = b0 / math.sqrt(a0) if a0 else 0.0
    largest = max(abs(low), abs(b1))
    interval = omega / math.sqrt(a0) if a0 else damping / a1 if a1 else period
    gain = kp or math.sqrt(abs(ki))
    values = {
        "gain": gain / unit,
        "share": float(kp != 0),
        "integral_rate": ki * period / gain if gain else 0.0,
        "drive": largest * interval / unit,
        "damping": damping,
        "omega": omega,
        "band_out": b1 / largest if largest else 0.0,
        "low_out": low / largest if largest else 0.0,
    }
    return {f"{prefix}_{name}": value for name, value in values.items()}


def filter_response(k: Mapping[str, float], prefix: str, delay: Any) -> Any:
    """The loop filter's transfer function, where `delay` is z⁻¹ at the step rate."""
    gain, share, integral_rate, drive, damping, omega, band_out, low_out = (
        k[f"{prefix}_{name}"]
        for name in (
            "gain",
            "share",
            "integral_rate",
            "drive",
            "damping",
            "omega",
            "band_out",
            "low_out",
        )
    )
    summed = delay / (1 - delay)
    band = drive / (1 - (1 - damping) * delay + omega**2 * summed)
    return gain * (share + integral_rate * summed) + band * (band_out + low_out * omega * summed)


def _paths(k: Mapping[str, float], profile: Profile, f: Any) -> tuple[Any, Any]:
    """Around the loops of the oscillator's phase and of the amplitude estimate, at `f` hertz."""
    back = np.exp(-1j * TURN * f / profile.sample_rate)
    count = profile.samples_per_step
    boxcar = (1 - back**count) / (1 - back) / count
    slow = k["range"] * filter_response(k, "pll", back**count) * boxcar**2
    turns = k["fast_gain"] * back**profile.fast_delay + slow * back**profile.slow_delay
    estimate = k.get("amplitude_gain", 0) / 2 / count * boxcar * back ** (profile.slow_delay // 2)
    return TURN * turns / (1 - back), estimate / (1 - back)


def open_loop(k: Mapping[str, float], profile: Profile, f: Any, decay: float = 0.0) -> Any:
    """The oscillator's phase over the phase error at `f` hertz, with the gateware's delays.

    The cancelling detector's gain varies as 1 + cos 2φ, so an error at f also goes round the
    phase loop P and the amplitude loop A at f ± 2·f0, and comes back. With U and D the means of
    P and A at those two images, m = (U + D)/2 and d = (U − D)/2,

        L = P/(1 + m − d²/(1 + m + A)).

    This matters once the bandwidth exceeds f0/20. It needs `center` and `amplitude_gain` in `k`.

    A sensor that the PLL drives follows the oscillator at its `decay` rate π·f0/Q, which turns
    the oscillator's 1/s into 1/(s + decay).
    """
    f = np.asarray(f, dtype=np.float64)
    phase, amplitude = _paths(k, profile, f)
    if k.get("center") and not k.get("amplitude_leak"):
        ripple = 2 * k["center"] * profile.sample_rate * (1 + 1e-9)  # never quite on a pole
        up, down = (sum(_paths(k, profile, f + image)) / 2 for image in (ripple, -ripple))
        mean, difference = (up + down) / 2, (up - down) / 2
        phase = phase / (1 + mean - difference**2 / (1 + mean + amplitude))
    s = 1j * TURN * f
    return phase * s / (s + decay)


def bandwidth_of(loop: Callable[[Any], Any], highest: float) -> float:
    """Where L/(1 + L) first falls through −3 dB, up to `highest` hertz; infinite if it does not."""

    def excess(f: Any) -> Any:
        gain = loop(f)
        return np.abs(gain / (1 + gain)) - math.sqrt(0.5)

    grid = np.geomspace(highest * 1e-9, highest, 600)
    above = excess(grid) > 0
    falls = np.flatnonzero(above[:-1] & ~above[1:])
    if not len(falls):
        return math.inf if above[-1] else 0.0
    return brentq(excess, grid[falls[0]], grid[falls[0] + 1], rtol=1e-9)


def gain_for(bandwidth: float, loop: Callable[[float, float], complex]) -> float:
    """The least g for which `loop(g, bandwidth)` closes to −3 dB. g is near 2π·bandwidth."""

    def excess(g: float) -> float:
        gain = loop(g, bandwidth)
        return abs(gain / (1 + gain)) - math.sqrt(0.5)

    high = bandwidth / 100
    while excess(high) < 0:
        high *= 1.2
        if high > 1e4 * bandwidth:
            raise InputError(f"no gain gives a bandwidth of {format_quantity(bandwidth, 'Hz')}")
    return brentq(excess, 0.0, high, rtol=1e-10)


def loop_coefficients(pll: Pll, profile: Profile, **terms: float) -> dict[str, float]:
    """The registers that shape the loop, for the terms of `filter_coefficients` in SI units."""
    assert pll.range is not None
    k = filter_coefficients("pll", 1 / profile.step_rate, TURN * pll.range, **terms)
    fast = terms.get("kp", 0.0) / TURN / profile.sample_rate
    if 2 * fast * 2 ** (profile.multiplier_bits - 1) < _FAST_LSBS:
        fast = 0.0
    k["pll_share"] *= not fast
    if pll.center and pll.detector_bandwidth:
        detector = rate(pll.detector_bandwidth, profile.step_rate)
        k["center"] = pll.center / profile.sample_rate
        k["amplitude_gain"], k["amplitude_leak"] = 2 * detector, 0.0 if pll.cancel else detector
    return k | {"fast_gain": fast, "range": pll.range / profile.sample_rate}


def sallen_key_terms(pll: Pll, gain: float) -> dict[str, float]:
    """G·μ·ωn²/(s² + (3 − μ)·ωn·s + ωn²)."""
    omega = TURN * pll.cutoff
    return {"b0": gain * pll.mu * omega**2, "a1": (3 - pll.mu) * omega, "a0": omega**2}


def loop_terms(pll: Pll, profile: Profile, decay: float) -> dict[str, float]:
    """The continuous-time filter that the settings ask for."""
    if pll.loop == "custom":
        return {name: getattr(pll, name) for name in ("kp", "ki", "b1", "b0", "a1", "a0")}
    if pll.loop == "sallen-key" and pll.gain is not None:
        return sallen_key_terms(pll, pll.gain)

    def terms(g: float) -> dict[str, float]:
        if pll.loop == "sallen-key":
            return sallen_key_terms(pll, g)
        return {"kp": g, "ki": g * (g / ZERO_RATIO + decay)}

    def loop(g: float, f: float) -> complex:
        return open_loop(loop_coefficients(pll, profile, **terms(g)), profile, f, decay)

    assert pll.bandwidth is not None
    gain = gain_for(pll.bandwidth, loop)
    if pll.loop == "sallen-key" and gain * pll.mu >= (3 - pll.mu) * TURN * pll.cutoff:
        raise InputError(
            f"no stable Sallen-Key loop has a bandwidth of {format_quantity(pll.bandwidth, 'Hz')} "
            "with this pll.cutoff and pll.mu: raise pll.cutoff, or leave it out"
        )
    return terms(gain)
