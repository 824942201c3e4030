"""Measured curves as they come: in either direction, with repeats, or cut short."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fmafm.models.vocabulary.errors import InputError

Values = NDArray[np.float64]


def tidy_curve(x: ArrayLike, y: ArrayLike, least: int) -> tuple[Values, Any, list[str]]:
    """`x` rising, `y` (real or complex) averaged where `x` repeats, and warnings.

    Points that are not finite are left out, and at least `least` must remain.
    """
    xs, ys = np.asarray(x, dtype=np.float64), np.asarray(y) * 1.0
    if xs.ndim != 1 or xs.shape != ys.shape:
        raise InputError(f"a curve needs two columns of one length, not {xs.shape} and {ys.shape}")
    valid = np.isfinite(xs) & np.isfinite(ys)
    warnings = []
    if not valid.all():
        warnings.append(f"only {valid.sum()} of {valid.size} points are valid: using those")
    order = np.argsort(xs[valid], kind="stable")
    xs, ys = xs[valid][order], ys[valid][order]
    if xs.size:
        # Values that differ only by their rounding in a file are repeats too.
        starts = np.flatnonzero(np.diff(xs, prepend=-np.inf) > 1e-3 * np.ptp(xs) / xs.size)
        counts = np.diff(starts, append=xs.size)
        xs, ys = np.add.reduceat(xs, starts) / counts, np.add.reduceat(ys, starts) / counts
    if xs.size < least:
        raise InputError(f"the curve has {xs.size} distinct valid points: it needs {least} or more")
    return xs, ys, warnings
