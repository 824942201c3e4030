"""Register values from resolved settings, in the units of the register table and unrounded."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fmafm.models.design.defaults import Resolved
from fmafm.models.design.noise import broadband_noise
from fmafm.models.design.pll import TURN, gain_for, loop_coefficients, loop_terms, open_loop, rate
from fmafm.models.vocabulary.profile import Profile
from fmafm.models.vocabulary.sensor import Sensor
from fmafm.models.vocabulary.status import pack

COHERENCE = 0.4
_AGC_DAMPING = 0.9


def decay_rate(sensor: Sensor) -> float:
    """The sensor's amplitude rings down as exp(−π·f0/Q·t)."""
    return math.pi * sensor.f0 / sensor.quality


def resonance_gain(sensor: Sensor) -> float:
    """Amplitude over drive at resonance, both as fractions of full scale."""
    return sensor.quality * sensor.drive_scale / sensor.full_scale


def _coherence(sensor: Sensor, profile: Profile) -> float:
    """Broadband noise adds to the rectifier's reading. It must not bring the lock near its end."""
    ratio = broadband_noise(sensor, profile.sample_rate) / sensor.amplitude
    return min(COHERENCE, 0.45 / math.sqrt(1 + math.pi / 2 * ratio**2))


def pll_coefficients(settings: Resolved, profile: Profile, driven: bool) -> dict[str, float]:
    """`driven` says that the input is a sensor which this PLL drives, not a given signal."""
    pll, sensor = settings.pll, settings.sensor
    terms = loop_terms(pll, profile, decay_rate(sensor) if driven else 0.0)
    nominal = sensor.amplitude / sensor.full_scale
    least_level = nominal / 2 if driven else min(0.05, nominal / 2)
    detector = rate(pll.detector_bandwidth, profile.step_rate)
    return loop_coefficients(pll, profile, **terms) | {
        "center": pll.center / profile.sample_rate,
        "detector_mode": pack("detector_mode", cancel=pll.cancel, normalise=pll.normalise),
        "dc_rate": rate(pll.dc_cutoff, profile.step_rate),
        "amplitude_gain": 2 * detector,
        "amplitude_leak": 0.0 if pll.cancel else detector,
        "rectifier_rate": rate(settings.agc.rectifier_cutoff, profile.frame_rate),
        "coherence": _coherence(sensor, profile) if driven else COHERENCE,
        "level": least_level if pll.normalise else nominal,
        "signal_min": least_level / 4,
        "lock_rate": rate(pll.detector_bandwidth / 4, profile.frame_rate),
        "lock_phase": math.sin(pll.lock_phase),
        "lock_frames": round(pll.lock_time * profile.frame_rate),
    }


def drive_coefficients(settings: Resolved, profile: Profile, delay: float) -> dict[str, float]:
    pll = settings.pll
    return _drive_lead(profile, pll.center, pll.range, settings.sensor.phase, delay)


def _drive_lead(
    profile: Profile, center: float, reach: float, phase: float, delay: float
) -> dict[str, float]:
    """The force must lead the deflection by 90°, after `delay` and half a sample of hold.

    The oscillator is a whole sample ahead when the drive is taken from it.
    """
    lag = delay - 0.5 / profile.sample_rate
    return {"drive_phase": (0.25 + phase / TURN + center * lag) % 1, "drive_lead": reach * lag}


def lock_in_coefficients(
    profile: Profile, center: float, reach: float, detector: float, delay: float
) -> dict[str, float]:
    """An oscillator that only the raster moves, by up to `reach` hertz from `center`.

    The amplitude channel is then the signal's part in phase, low-passed at `detector` hertz, and
    the phase channel twice its part in quadrature.
    """
    low_pass = rate(detector, profile.step_rate)
    return _drive_lead(profile, center, reach, 0.0, delay) | {
        **dict.fromkeys(("fast_gain", "pll_gain", "pll_drive", "detector_mode"), 0),
        "center": center / profile.sample_rate,
        "range": reach / profile.sample_rate,
        "level": 0.5,
        "amplitude_gain": 2 * low_pass,
        "amplitude_leak": low_pass,
    }


def agc_open_loop(k: Mapping[str, float], settings: Resolved, profile: Profile, f: Any) -> Any:
    """Around the amplitude loop at `f` hertz: PI law, two frames of delay, sensor and detector."""
    s, sensor = 1j * TURN * np.asarray(f), settings.sensor
    rectifier = settings.agc.detector == "rectifier"
    corner = settings.agc.rectifier_cutoff if rectifier else settings.pll.detector_bandwidth
    law = (k["agc_kp"] + k["agc_ki"] * profile.frame_rate / s) * np.exp(-2 * s / profile.frame_rate)
    return law * resonance_gain(sensor) / (1 + s / decay_rate(sensor)) / (1 + s / (TURN * corner))


def agc_coefficients(settings: Resolved, profile: Profile) -> dict[str, float]:
    """Places the poles of sensor and PI law at a damping of 0.9, for `agc.bandwidth`.

    A sensor that is faster than that needs only the integral term.
    """
    sensor = settings.sensor
    decay, gain = decay_rate(sensor), resonance_gain(sensor)

    def gains(omega: float) -> dict[str, float]:
        kp = max(0.0, 2 * _AGC_DAMPING * omega / decay - 1)
        ki = omega**2 / decay if kp else omega / (2 * _AGC_DAMPING)
        return {"agc_kp": kp / gain, "agc_ki": ki / gain / profile.frame_rate}

    omega = gain_for(
        settings.agc.bandwidth, lambda w, f: agc_open_loop(gains(w), settings, profile, f)
    )
    return gains(omega) | {
        "amplitude_setpoint": sensor.amplitude / sensor.full_scale,
        "drive_limit": min(settings.agc.drive_limit, 0.999),
    }


def distance_open_loop(k: Mapping[str, float], settings: Resolved, profile: Profile, f: Any) -> Any:
    """Around the distance loop at `f` hertz: slope, PLL, low-pass, PI law and three frames.

    The piezo's own lag is not known here, and is left out.
    """
    back = np.exp(-1j * TURN * np.asarray(f) / profile.frame_rate)
    pll = open_loop(k, profile, f, decay_rate(settings.sensor))
    low_pass = k["distance_rate"] / (1 - (1 - k["distance_rate"]) * back)
    law = k["distance_kp"] + k["distance_ki"] / (1 - back)
    slope = settings.distance.slope * settings.scanner.z_range / 2 / settings.pll.range
    return slope * pll / (1 + pll) * low_pass * law * back**3


def distance_coefficients(
    settings: Resolved, profile: Profile, pll: Mapping[str, float]
) -> dict[str, float]:
    """An integrator behind a low-pass at three times the bandwidth; its zero offsets the PLL."""
    distance, span, z_scale = settings.distance, settings.pll.range, settings.scanner.z_range / 2
    zero = TURN * max(settings.pll.bandwidth or settings.pll.cutoff, 3 * distance.bandwidth)

    def gains(crossover: float) -> dict[str, float]:
        ki = crossover * span / (distance.slope * z_scale)
        return {
            "distance_ki": ki / profile.frame_rate,
            "distance_kp": ki / zero,
            "distance_rate": rate(3 * distance.bandwidth, profile.frame_rate),
        }

    crossover = gain_for(
        distance.bandwidth,
        lambda g, f: distance_open_loop({**pll, **gains(g)}, settings, profile, f),
    )
    return gains(crossover) | {
        "shift_setpoint": distance.setpoint / span,
        "approach_error": min(distance.approach_speed * distance.slope / crossover / span, 0.999),
    }


def guard_coefficients(settings: Resolved, profile: Profile) -> dict[str, float]:
    scanner, protection, span = settings.scanner, settings.protection, settings.pll.range
    level = settings.sensor.amplitude / settings.sensor.full_scale

    def slew(speed: float, full_span: float) -> int:
        return max(0, math.floor(speed / full_span * 2**33 / profile.clock_hz + 1e-6) - 1)

    def within_range(shift: float) -> float:
        return min(max(shift / span, -0.999), 0.999)

    return {
        "xy_slew": slew(scanner.xy_slew, scanner.xy_range),
        "z_slew": slew(scanner.z_slew, scanner.z_range),
        "z_min": scanner.z_min / (scanner.z_range / 2),
        "bias": scanner.bias / (scanner.bias_range / 2),
        "amplitude_min": protection.amplitude_min * level,
        "amplitude_max": min(protection.amplitude_max * level, 0.999),
        "limit_frames": round(profile.frame_rate / settings.agc.bandwidth),
        "shift_min": within_range(protection.shift_min),
        "shift_max": within_range(protection.shift_max),
        "flip_margin": within_range(protection.flip_margin),
        "host_timeout": math.ceil(protection.host_timeout * profile.clock_hz / 2**16),
    }


def coefficients(settings: Resolved, profile: Profile, delay: float) -> dict[str, float]:
    """Everything that running a microscope needs, apart from modes and the raster's path."""
    pll = pll_coefficients(settings, profile, driven=True)
    return (
        pll
        | drive_coefficients(settings, profile, delay)
        | agc_coefficients(settings, profile)
        | distance_coefficients(settings, profile, pll)
        | guard_coefficients(settings, profile)
    )
