"""Settings for the gateware's cantilever emulator, and the surface that it presents."""

import math

import numpy as np

from fmafm.models.design.defaults import require
from fmafm.models.tables.settings import Settings
from fmafm.models.virtual.samples import Sample
from fmafm.models.vocabulary.block import Resolved
from fmafm.models.vocabulary.profile import Profile
from fmafm.models.vocabulary.sensor import resonance_gain

NAME = "emulator"
_WIDTH, _RADIUS = 100e-9, 35e-9
_HEIGHT = 0.2
"""Of the dome, in amplitudes."""
_DEPTH = 0.9
"""How far the rest position is within the force's reach at the set point, in amplitudes.

Near 1 the force has hardly a kink in a cycle. Its harmonics would alias with so few steps.
"""


def surface(settings: Settings) -> Sample:
    """A dome on a plain."""
    centres = ((np.arange(256) + 0.5) / 256 - 0.5) * _WIDTH
    dome = np.maximum(0, 1 - (centres**2 + centres[:, None] ** 2) / _RADIUS**2)
    return Sample(NAME, dome * _HEIGHT * settings.sensor.amplitude, _WIDTH, _WIDTH)


def _pull(depth: float) -> float:
    """The first harmonic of the squared depth over a cycle, all in amplitudes."""
    cos = np.cos((np.arange(256) + 0.5) * math.pi / 256)
    return float(2 * np.mean(np.maximum(0, depth + cos) ** 2 * cos))


def slope(setpoint: float, amplitude: float) -> float:
    """dΔf/dz in Hz/m at the set point."""
    rise = (_pull(_DEPTH + 0.01) - _pull(_DEPTH - 0.01)) / 0.02
    return -setpoint * rise / _pull(_DEPTH) / amplitude


def emulator_coefficients(settings: Resolved, profile: Profile) -> dict[str, float]:
    """The true f0 and Q are the `sensor`'s, and Δf is at its set point where z is the height."""
    sensor, scanner = settings.sensor, settings.scanner
    require("sensor.f0", sensor.f0, 1e3, profile.step_rate / 4, profile, " with the emulator")
    angle = 2 * math.pi * sensor.f0 / profile.step_rate
    damping = -math.expm1(-angle / sensor.quality)
    level = sensor.amplitude / sensor.full_scale
    # A kick κ·d each step adds κ/(2·cos(angle/2)) to the angle.
    stiffening = -2 * math.cos(angle / 2) * angle * settings.distance.setpoint / sensor.f0
    return {
        "emulator_omega": 2 * math.sin(angle / 2) * (1 - damping) ** 0.25,
        "emulator_damping": damping,
        "emulator_drive": damping * resonance_gain(sensor),
        "emulator_force": stiffening / (level * _pull(_DEPTH)),
        "emulator_reach": _DEPTH * level,
        "emulator_z": scanner.z_range / 2 / sensor.full_scale,
        "emulator_height": _HEIGHT * sensor.amplitude / (scanner.z_range / 2),
        "emulator_curvature": scanner.xy_range / 2 / _RADIUS,
    }
