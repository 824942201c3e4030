"""Chirps whose drive is bounded by all that earlier ones have shown of the sensor."""

import math
from typing import Any

from fmafm.measurements.chirp import Chirp, chirp
from fmafm.models.vocabulary.errors import MeasurementError
from fmafm.tip.lock_in import LockIn

Band = tuple[float, float]

OVERLOAD = 0.9
"""At this part of `Sweeper.top` the drive is cut."""
_FIRST, _GROWTH = 1 / 256, 8
"""The first sweep has this part of the drive that is planned; each next one this much more."""
_FADED = 0.25


class Sweeper:
    """`top` is the swing that the sweeps keep below, as a fraction of full scale."""

    def __init__(self, lock_in: LockIn, most_drive: float) -> None:
        self._lock_in, self.afm = lock_in, lock_in.afm
        self.top, self.most_drive = lock_in.loudest / OVERLOAD, most_drive
        self.drive = 0.0
        """That of the last sweep."""
        self._response = 0.0

    def sweep(self, band: Band, duration: float, drive: float, **options: Any) -> Chirp:
        """A chirp, repeated with less drive for as long as it overloads the input."""
        self.drive = min(drive, self.most_drive, 0.85 * self.top / max(self._response, 1e-9))
        for _ in range(7):
            sweep = chirp(self._lock_in, band, duration, self.drive, **options)
            if not sweep.overloaded:
                break
            self.drive /= 3
            self.afm.wait(max(duration, 0.02))
        else:
            raise MeasurementError(
                "the input clips even with little drive: lower the detector's gain or offset, and "
                "set sensor.input_range to match"
            )
        if sweep.loudest < _FADED * self._response * self.drive:
            raise MeasurementError("the deflection signal faded during the sweeps: check it")
        return sweep

    def remember(self, sweep: Chirp) -> None:
        """`sweep`, the last one, has crossed the peak. Later ones are slower, so answer no less.

        A signal that fades would otherwise be met with more drive, and the sensor swing unseen.
        """
        self._response = max(self._response, sweep.loudest / self.drive)

    def gently(self, band: Band, duration: float, planned: float) -> float:
        """Work up to the `planned` drive, or to as much of it as the sensor's answer allows."""
        background, before = self.sweep(band, duration, 0.0).loudest, math.inf
        while 0.05 * self.top < background < 0.8 * before:  # it still rings from earlier
            before, background = background, self.sweep(band, duration, 0.0).loudest
        planned = min(planned, self.most_drive)
        drive = _FIRST * planned
        while drive < planned:
            answer = self.sweep(band, duration, drive).loudest - background
            allowed = 0.4 * self.top * self.drive / max(answer, 1e-9)
            if allowed < _GROWTH * drive:
                return min(allowed, planned)
            drive *= _GROWTH
        return planned
