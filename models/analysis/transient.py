"""a' = p·a + b·u and y = a + c·u: a resonance from sweeps that are too fast for it to settle.

u is the drive and y the signal, as complex envelopes. The pole is p = −π·f0/Q + j·2π·(f0 − f) in a
frame that turns at f, and c is the feed-through. The envelope equation is good to about 1/Q.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.signal import lfilter, savgol_filter

from fmafm.models.analysis.curves import Values
from fmafm.models.analysis.resonance import Resonance
from fmafm.models.vocabulary.errors import MeasurementError

_OVERLAP = 1.5
"""Equations this many windows apart have independent noise."""


@dataclass(frozen=True)
class Transient:
    """Rows `step` seconds apart. `signal` is complex, and its phase counts from the drive's."""

    step: float
    frequency: Values
    drive: Values
    signal: Any

    def turned(self, reference: float) -> tuple[Any, Any]:
        """Drive and signal in a frame that turns steadily at `reference` hertz."""
        detuning = self.frequency - reference
        turn = np.exp(2j * math.pi * self.step * (np.cumsum(detuning) - detuning / 2))
        return self.drive * turn, self.signal * turn


def ring_time(fit: Resonance) -> float:
    """Q/(π·f0): the time in which the free amplitude falls to 1/e."""
    return fit.quality / (math.pi * fit.f0)


def fit_transients(records: Sequence[Transient], reference: float, window: float) -> Resonance:
    """Least squares on Δy = p·∫y + (b − p·c)·∫u + c·Δu, over every `window` seconds.

    This form is linear, needs no initial state, and weighs thermal noise as the force that it is.
    `reference` must be within a small part of the row rate from f0. Rows may be NaN.
    """
    equations, windows = [], 0.0
    window = min(window, *(len(record.signal) * record.step / 4 for record in records))
    for record in records:
        rows = max(2, round(window / record.step))
        mean = np.full(rows, 1 / rows)
        integral = np.convolve(mean, [0.5, 0.5]) * rows * record.step
        u, y = (np.convolve(values, mean, "valid") for values in record.turned(reference))
        terms = [np.convolve(values, integral, "valid") for values in (y, u)]
        terms += [values[rows:] - values[:-rows] for values in (u, y)]
        table = np.stack(terms, axis=1) / math.sqrt(rows)  # so that each window counts once
        equations.append(table[np.isfinite(table).all(axis=1)])
        windows += len(equations[-1]) / rows
    table = np.concatenate(equations)
    causes, change = table[:, :3], table[:, 3]
    inverse = np.linalg.pinv(causes)
    solution = inverse @ change
    pole, through, leak = solution.tolist()
    if not pole:
        raise MeasurementError("no resonance found: the signal does not change")
    variance = np.sum(np.abs(change - causes @ solution) ** 2) / 2 * _OVERLAP / windows
    error = math.sqrt(variance * np.sum(np.abs(inverse[0]) ** 2))

    decay = max(-pole.real, error)  # a short record of a slow sensor only bounds its decay
    f0 = reference + pole.imag / (2 * math.pi)
    quality = math.pi * f0 / decay
    gain = 1j * (through + pole * leak) / decay
    return Resonance(
        f0=f0,
        quality=quality,
        f0_error=error / (2 * math.pi),
        quality_error=quality * error / decay,
        warnings=(),
        peak=abs(gain),
        phase=-cmath.phase(gain),
        feedthrough=leak / gain,
    )


def settled(record: Transient, fit: Resonance) -> Any:
    """y − y'/p: the signal that each row would have settled at, while the drive is constant."""
    pole = 2j * math.pi * (fit.f0 - record.frequency) - 1 / ring_time(fit)
    real, imaginary = (
        savgol_filter(part, 7, 2, deriv=1, delta=record.step, mode="nearest")
        for part in (record.signal.real, record.signal.imag)
    )
    return record.signal - (real + 1j * imaginary) / pole


def greatest_response(fit: Resonance, span: float, duration: float) -> float:
    """The largest signal in or after a sweep across the peak with a drive of 1, from rest."""
    time, step = np.linspace(-duration / 2, duration / 2, 500, retstep=True)
    drive = np.exp(1j * math.pi * span / duration * time**2)
    kept = math.exp(-step / ring_time(fit))
    motion = lfilter([-1j * (1 - kept)], [1, -kept], drive)
    return fit.peak * float(np.abs([motion, motion + fit.feedthrough * drive]).max())
