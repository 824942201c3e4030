"""The self-test's records and register values."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fmafm.driver.device import Codes, Floats
from fmafm.measurements.replay import to_codes
from fmafm.models.blocks.readout import HIGHEST_ORDER
from fmafm.models.design.coefficients import pll_coefficients
from fmafm.models.design.defaults import resolve_pll
from fmafm.models.design.jitter import monitor_coefficients, resolve_monitor
from fmafm.models.tables.registers import BLOCK_OF, pack
from fmafm.models.tables.settings import Settings
from fmafm.models.vocabulary.profile import Profile
from fmafm.models.vocabulary.register import Storage
from fmafm.models.vocabulary.sampling import ROOT_FRAMES

WAVEFORM = "drive waveform"
"""The one channel that is compared at the full rate. The others have a value for each frame."""
LEVEL = 0.5
"""The usual amplitude of a record, in full scales."""
_CARRIER = 0.109375 + 1e-4 * np.pi
"""Turns a sample. No short period, so the oscillator visits the whole sine table."""
_SILENT_FRAMES = 5
"""Each record begins with these, in which the gateware finds the reciprocal of the level."""
_LEAST_FRAMES, _LEAST_SAMPLES = 44, 2400


@dataclass(frozen=True)
class Case:
    name: str
    codes: Codes
    values: dict[str, float]
    """Register values. Every setting is given, so nothing left by an earlier client matters."""
    release: bool = False
    """Whether the distance loop is let go after a quarter. In replay Z's output stays retracted."""


def _loop(profile: Profile, output_order: int = 0) -> dict[str, float]:
    """A PLL so fast that a few dozen frames show its whole response, and a steady drive."""
    bandwidth = profile.step_rate / 40
    changes = {"center": _CARRIER * profile.sample_rate, "bandwidth": bandwidth, "range": bandwidth}
    changes |= {"output_order": output_order, "output_bandwidth": profile.frame_rate / 8}
    settings = resolve_pll(Settings().updated({"pll": changes}), profile)
    values = {
        register.name: register.reset
        for register in profile.registers
        if register.storage is Storage.SETTING and BLOCK_OF[register.name].feature != "emulator"
    }
    if "jitter" in profile.features:
        values |= {"jitter_divider": 0, "jitter_dither": 0}
    values |= pll_coefficients(settings, profile, driven=True) | {
        "pll_mode": 1,
        "level": 0.9 * LEVEL,
    }
    if "afm" in profile.features:
        values |= {"drive_enable": 1, "agc_mode": pack("agc_mode", "manual"), "drive_manual": 0.7}
        values |= {"drive_limit": 0.75, "drive_phase": 0.25, "z_min": -1}
    return values


def _ramp(*points: tuple[float, float]) -> Callable[[Floats], Floats]:
    """Straight lines through (fraction of the record, value)."""
    times, values = zip(*points, strict=True)
    return lambda t: np.interp(t, times, values)


def _record(
    profile: Profile, center: float, phase: Floats, amplitude: ArrayLike, offset: float = 0.0
) -> Codes:
    """Silence, and then a tone that is `phase` ahead of the oscillator at its `center`."""
    silent = _SILENT_FRAMES * profile.samples_per_frame
    angle = 2 * np.pi * center * (silent - profile.standstill + np.arange(len(phase))) + phase
    return np.pad(to_codes(np.multiply(amplitude, np.sin(angle)) + offset), (silent, 0))


def _jitter(profile: Profile, loop: dict[str, float], frames: int) -> Case:
    """The phase is modulated by 0.1 rad, at about the PLL's bandwidth."""
    settings = Settings().updated({"jitter.window": ROOT_FRAMES / profile.frame_rate})
    settings = resolve_monitor(settings, profile, loop["center"] * profile.sample_rate)
    turn = 2 * np.pi * np.arange(frames * profile.samples_per_frame)
    phase = 0.1 * np.sin(0.77 * loop["range"] * turn)
    values = loop | monitor_coefficients(settings, profile)
    return Case("jitter monitor", _record(profile, loop["center"], phase, LEVEL), values)


def cases(profile: Profile) -> Iterator[Case]:
    """The cases that an image can run."""
    frames = max(_LEAST_FRAMES, _LEAST_SAMPLES // profile.samples_per_frame)
    t = np.arange(frames * profile.samples_per_frame) / (frames * profile.samples_per_frame)
    loop, late = _loop(profile), t >= 0.5

    def tone(shift: ArrayLike = 0.0, amplitude: ArrayLike = LEVEL, phase: float = 0.0) -> Codes:
        """`shift` is in units of the PLL's range. There is an offset for the DC removal."""
        advance = loop["range"] * np.broadcast_to(shift, t.shape)
        angle = 2 * np.pi * (np.cumsum(advance) - advance) + phase
        return _record(profile, loop["center"], angle, amplitude, offset=0.01)

    yield Case("lock-in", tone(0.2, phase=1.0), loop)
    yield Case("frequency step", tone(-0.4 * late), loop)
    yield Case("FM", tone(0.3 * np.sin(6 * np.pi * t)), _loop(profile, HIGHEST_ORDER))
    yield Case("amplitude step", tone(amplitude=LEVEL + 0.3 * late), loop)
    beyond = _ramp((0, 0), (0.3, 1.2), (0.6, 1.2), (0.8, 0.5))(t)
    yield Case("saturation", tone(beyond, _ramp((0.5, LEVEL), (0.9, 1.2))(t)), loop)
    if "afm" in profile.features:
        # The drive runs up to its limit, and then down to the other one.
        agc = {"agc_mode": pack("agc_mode", "run"), "amplitude_setpoint": LEVEL}
        agc |= {"agc_kp": 0.5, "agc_ki": 40 / frames}
        yield Case("AGC", tone(amplitude=_ramp((0.35, 0.4), (0.45, 0.7))(t)), loop | agc)
        # Z falls at the approach's speed to its lower limit, and rises once Δf is too low.
        distance = {"z_mode": 1, "shift_setpoint": -0.3, "approach_error": 0.2, "z_min": 0.25}
        distance |= {"distance_rate": 0.5, "distance_kp": 0.2, "distance_ki": 16 / frames}
        shift = _ramp((0.6, 0), (0.7, -0.5))(t)
        yield Case("distance loop", tone(shift), loop | distance, release=True)
    if "jitter" in profile.features:
        yield _jitter(profile, loop, max(frames, 3 * ROOT_FRAMES))
