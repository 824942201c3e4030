"""The loop filter, Kp + Ki/s + (b1·s + b0)/(s² + a1·s + a0): a part of the PLL and the tracker."""

import cmath
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numba import njit

from fmafm.models.vocabulary.block import (
    Block,
    Record,
    floats,
)
from fmafm.models.vocabulary.errors import InputError
from fmafm.models.vocabulary.loops import TURN, limit
from fmafm.models.vocabulary.register import (
    FRACTION,
    GAIN,
    Register,
    setting,
)

FILTER_STATE = floats("integral band low")


def filter_registers(base: int, error: str, output: str) -> tuple[Register, ...]:
    """The eight settings of one filter, whose input and output have these units."""
    rows = (
        ("gain", FRACTION, f"{output}/{error}", "Proportional gain, and the integrator's input"),
        ("share", GAIN, "", "Part of the proportional term that the slow path applies"),
        ("integral_rate", GAIN, "1/step", "Ki/Kp"),
        ("drive", FRACTION, f"{output}/{error}/step", "Input gain of the second-order section"),
        ("damping", GAIN, "1/step", "a1 of the section"),
        ("omega", GAIN, "1/step", "√a0 of the section"),
        ("band_out", GAIN, "", "Weight of the section's band-pass state"),
        ("low_out", GAIN, "", "Weight of the section's low-pass state"),
    )
    return tuple(setting(base + i, *row) for i, row in enumerate(rows))


def filter_coefficients(
    block: Block,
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
    return block.named(**values)


def filter_response(k: Mapping[str, float], block: Block, delay: Any) -> Any:
    """The loop filter's transfer function, where `delay` is z⁻¹ at the step rate."""
    gain, share, integral_rate, drive, damping, omega, band_out, low_out = (
        k[block[register.name].name] for register in filter_registers(0, "", "")
    )
    summed = delay / (1 - delay)
    band = drive / (1 - (1 - damping) * delay + omega**2 * summed)
    return gain * (share + integral_rate * summed) + band * (band_out + low_out * omega * summed)


def sallen_key_terms(cutoff: float, mu: float, gain: float) -> dict[str, float]:
    """G·μ·ωn²/(s² + (3 − μ)·ωn·s + ωn²)."""
    omega = TURN * cutoff
    return {"b0": gain * mu * omega**2, "a1": (3 - mu) * omega, "a0": omega**2}


@njit(cache=True, inline="always")
def step(k: Record, s: Record, error: float) -> tuple[float, bool]:
    """One step of Kp + Ki/s + (b1·s + b0)/(s² + a1·s + a0): the output, and whether it limits."""
    scaled = limit(k.gain * error)
    band = s.band + k.drive * error - k.damping * s.band - k.omega * s.low
    s.band = limit(band)
    u = s.integral + k.share * scaled + k.band_out * s.band + k.low_out * s.low
    integral, low = s.integral + k.integral_rate * scaled, s.low + k.omega * s.band
    s.integral, s.low = limit(integral), limit(low)
    return limit(u), max(abs(band), abs(u), abs(integral), abs(low)) > 1
