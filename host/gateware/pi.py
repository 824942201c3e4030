"""The proportional-integral law that the AGC and the distance control share."""

import cmath
from collections.abc import Mapping

from fmafm.gateware.parameters import Parameters
from fmafm.models.vocabulary.errors import InputError
from fmafm.models.vocabulary.formats import BOOST, FULL_SCALE
from fmafm.models.vocabulary.loops import TURN, rate
from fmafm.models.vocabulary.profile import FINEST_GAIN

_LEAST_GAIN = 16 * FINEST_GAIN
"""Rounding then changes the integral gain by 3 %."""
_MOST_GAIN = 0.999 * BOOST * FULL_SCALE


def loop_bandwidth(p: Parameters, sample_rate: float) -> float:
    return p.number("bandwidth", "Hz", 1e-6 * sample_rate, sample_rate / 20)


def open_loop(k: Mapping[str, float], lag: float, sample_rate: float, f: float) -> complex:
    """Round the law and a plant of gain one at `f` hertz, with one sample of delay.

    The plant is a low-pass at `lag` hertz. So is the block's own, if `k` has its `rate`.
    """
    back = cmath.exp(-1j * TURN * f / sample_rate)
    own, plant = (r / (1 - (1 - r) * back) for r in (k.get("rate", 1.0), rate(lag, sample_rate)))
    return (k["kp"] + k["ki"] / (1 - back)) * own * plant * back


def plant_gain(p: Parameters, name: str, k: Mapping[str, float]) -> float:
    """The parameter `name`, by which the gains `k` are divided. They must then fit their words."""
    try:
        return p.number(name, "", max(k["kp"], k["ki"]) / _MOST_GAIN, k["ki"] / _LEAST_GAIN)
    except InputError as error:
        raise InputError(f"{error}. The loop's bandwidth and its lag set that range") from None
