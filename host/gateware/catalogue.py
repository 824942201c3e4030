"""The blocks by the names that commands use, each with typical parameters."""

import inspect
from collections.abc import Mapping
from typing import Any

from fmafm import gateware
from fmafm.boards.board import choose
from fmafm.models.vocabulary.errors import InputError

_FRAMES = {"sample_rate": 100e3}
TYPICAL: dict[str, tuple[Any, dict[str, Any]]] = {
    "nco": (gateware.NCO, {"sample_rate": 1e6, "frequency": 100e3}),
    "phase-detector": (gateware.PhaseDetector, {"amplitude": 0.6}),
    "sallen-key": (gateware.SallenKey, {"sample_rate": 500e3, "cutoff": 1e3}),
    "agc": (gateware.AGC, {**_FRAMES, "setpoint": 0.5, "bandwidth": 100, "time_constant": 0.03}),
    "distance-control": (
        gateware.DistanceControl,
        {**_FRAMES, "setpoint": -0.1, "bandwidth": 300, "slope": 10, "detector_bandwidth": 3e3},
    ),
    "jitter-tracker": (
        gateware.JitterTracker,
        {"sample_rate": 500e3, "carrier": 110e3, "amplitude": 0.9, "rate": 10e3},
    ),
    "rms": (gateware.RMS, {"sample_rate": 500e3, "window": 0.01}),
    "pll": (gateware.PLL, {"sample_rate": 1e6, "center": 100e3, "bandwidth": 1e3}),
}


def make(name: str, changes: Mapping[str, str], ports: bool = False) -> Any:
    """The block called `name`, with `changes` to its typical parameters."""
    name, (kind, typical) = choose("block", name, TYPICAL)
    known = inspect.signature(kind).parameters
    names = [key for key in known if key != "ports"]
    for key in changes:
        if key not in names:
            raise InputError(f"{name} has no parameter {key!r}: choose from {', '.join(names)}")
    if ports and "ports" not in known:
        raise InputError(f"{name} takes its settings as constants only, not as ports")
    return kind(**typical | dict(changes) | ({"ports": True} if ports else {}))
