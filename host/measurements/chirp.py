"""A frequency sweep of the sensor, and what rings on after it."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import binary_erosion

from fmafm.driver.results import Trace
from fmafm.driver.rows import fastest_rate
from fmafm.models.analysis.transient import Transient
from fmafm.models.vocabulary.loops import TURN
from fmafm.tip.lock_in import LockIn

ROW_TIME = 2e-4
"""The shortest row."""
_COLUMNS = ("frequency_shift_hz", "phase_rad", "amplitude_m", "drive")


@dataclass(frozen=True)
class Chirp(Transient):
    """Drive and signal are fractions of full scale. `sweeping` marks the rows of the sweep."""

    sweeping: Any
    overloaded: bool

    @property
    def loudest(self) -> float:
        return float(np.nanmax(np.abs(self.signal)))


def chirp(
    lock_in: LockIn,
    band: tuple[float, float],
    duration: float,
    drive: float,
    *,
    legs: int = 1,
    ring: float = 0.0,
    step: float = ROW_TIME,
) -> Chirp:
    """Sweep up through `band` in `duration`, and down too with two `legs`. Listen for `ring`."""
    afm = lock_in.afm
    settings, profile = afm.resolved, afm.profile
    low, reach = band[0], 2 * (band[1] - band[0])
    detector = min(low / 100, 3e3)

    parts: list[Trace] = []
    end, overloaded = None, False
    rate = min(1 / max(step, ROW_TIME), fastest_rate(afm.device, len(_COLUMNS)))
    with (
        lock_in.listening(low, reach, detector),
        contextlib.closing(afm.record(_COLUMNS, rate, np.inf)) as stream,  # type: ignore[type-var]
    ):
        for rows in stream:
            parts.append(rows)
            now = rows["time_s"][-1]
            if len(parts) == 1:
                lock_in.sweep(drive, duration, legs)
            elif end is None:
                loud = np.any(np.abs(_signal(rows)) > lock_in.loudest)
                overloaded = bool(loud) or lock_in.overloaded
                if overloaded or not lock_in.sweeping:
                    lock_in.silence()
                    end = now + ring
            elif now >= end:
                break
        overloaded |= lock_in.overloaded
    afm.check()

    rows = Trace.joined(parts)
    time, shift = rows["time_s"], rows["frequency_shift_hz"] / settings.pll.range
    step, kept = time[1] - time[0], np.isfinite(shift)
    shift = np.interp(time, time[kept], shift[kept])
    frequency, signal = low + reach * shift, _signal(rows)
    signal += np.gradient(signal.real, step) / (TURN * detector)  # only this part is low-passed
    # The drive leads the oscillator by 90°, and holding each of its samples weakens it.
    signal /= 1j * np.sinc(frequency / profile.sample_rate)
    sweeping = binary_erosion((rows["drive"] >= 0.99 * drive) & (shift > 0), iterations=3)
    sweeping &= np.isfinite(signal)
    return Chirp(step, frequency, rows["drive"], signal, sweeping, overloaded)


def _signal(rows: Trace) -> Any:
    """In phase + j·quadrature. The phase channel is the quadrature over a level of one half."""
    return rows["amplitude_m"] / rows.settings.sensor.full_scale + 0.5j * rows["phase_rad"]
