"""Overlapping Allan, modified Allan and time deviations, as NIST SP 1065 defines them."""

import math
from dataclasses import dataclass

import allantools
import numpy as np
from numpy.typing import ArrayLike

from fmafm.models.analysis.curves import Values
from fmafm.models.vocabulary.errors import InputError

KINDS = ("phase", "frequency")
_STOP_RATIO = 4
"""τ goes up to a quarter of the record, as in Stable32."""


@dataclass(frozen=True)
class Stability:
    """`tau` and `tdev` are in seconds; `oadev` and `mdev` are fractional frequencies."""

    tau: Values
    oadev: Values
    mdev: Values
    tdev: Values


def stability(values: ArrayLike, rate: float = 1.0, kind: str = "phase") -> Stability:
    """The deviations of time errors in seconds, or of fractional frequencies, taken at `rate`.

    τ takes the octaves and decades of the sample period, and the decades of a second that are
    whole numbers of periods.
    """
    if kind not in KINDS:
        raise InputError(f"unknown kind {kind!r}: choose from {', '.join(KINDS)}")
    if not 0 < rate < math.inf:
        raise InputError(f"the rate must be above zero, not {rate}")
    data = np.asarray(values, dtype=np.float64)
    if data.ndim != 1 or data.size <= _STOP_RATIO:
        raise InputError(f"stability needs one column of more than {_STOP_RATIO} values")
    if (gaps := np.flatnonzero(~np.isfinite(data))).size:
        raise InputError(
            f"{gaps.size} of the values are missing or not finite, first number {gaps[0] + 1}: "
            "stability needs a record without gaps"
        )
    # An offset changes no deviation, and would cost digits in the running sums.
    data = data - data.mean()
    phase = data if kind == "phase" else allantools.frequency2phase(data, rate)

    decades = 10.0 ** np.arange(12)
    seconds = rate * decades
    whole = np.round(seconds[np.isclose(seconds, np.round(seconds), rtol=1e-6, atol=0)])
    factors = np.unique(np.concatenate([2.0 ** np.arange(40), decades, whole]))
    wanted = factors[factors <= phase.size / _STOP_RATIO] / rate
    tau, oadev, *_ = allantools.oadev(phase, rate=rate, taus=wanted)
    _, mdev, *_ = allantools.mdev(phase, rate=rate, taus=wanted)
    return Stability(tau, oadev, mdev, tau * mdev / math.sqrt(3))
