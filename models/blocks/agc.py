"""Automatic gain control."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from numba import njit

from fmafm.models.vocabulary.block import Block, Channel, Rate, Record, Resolved, floats
from fmafm.models.vocabulary.loops import TURN, gain_for, limit
from fmafm.models.vocabulary.profile import Profile
from fmafm.models.vocabulary.register import BOOSTED, FRACTION, reading, setting, switches
from fmafm.models.vocabulary.sensor import decay_rate, resonance_gain
from fmafm.models.vocabulary.spec import Section, choice, number


class Agc(Section):
    """The loop that holds the amplitude."""

    bandwidth: float | None = number(None, "Hz", 0.01, 1e5, "Bandwidth of the amplitude loop")
    detector: Literal["synchronous", "rectifier"] = choice(
        "synchronous", "synchronous rectifier", "Amplitude detector"
    )
    rectifier_cutoff: float | None = number(
        None, "Hz", 0.01, 1e6, "Corner of the rectifier's low-pass filter"
    )
    drive_limit: float = number(1.0, "", 0, 1, "Largest drive, as a fraction of full drive")


AGC = Block(
    "agc",
    Rate.FRAME,
    settings=Agc,
    registers=(
        switches(0x48, "mode", "run manual rectifier", "AGC on; drive by hand; use the rectifier"),
        setting(0x49, "setpoint", FRACTION, "FS", "Amplitude to hold"),
        setting(0x4A, "kp", BOOSTED, "", "Proportional gain"),
        setting(0x4B, "ki", BOOSTED, "1/frame", "Integral gain"),
        setting(0x4C, "limit", FRACTION, "FS", "Largest drive"),
        setting(0x4D, "manual", FRACTION, "FS", "Drive while `manual` is set"),
        reading(0xC8, "drive", FRACTION, "FS", "Drive amplitude"),
    ),
    flags=("at_limit",),
    channels=(Channel("drive", 3, 2, "drive", ("Dissipation", "eV")),),
    model=floats("previous"),
    aliases={
        "setpoint": "amplitude_setpoint",
        "limit": "drive_limit",
        "manual": "drive_manual",
        "drive": "drive",
    },
    feature="afm",
)
_RUN, _MANUAL, _RECTIFIER = map(AGC["mode"].pack, ("run", "manual", "rectifier"))
_DAMPING = 0.9


def agc_open_loop(k: Mapping[str, float], settings: Resolved, profile: Profile, f: Any) -> Any:
    """Around the amplitude loop at `f` hertz: PI law, two frames of delay, sensor and detector."""
    s, sensor = 1j * TURN * np.asarray(f), settings.sensor
    rectifier = settings.agc.detector == "rectifier"
    corner = settings.agc.rectifier_cutoff if rectifier else settings.pll.detector_bandwidth
    law = (k["agc_kp"] + k["agc_ki"] * profile.frame_rate / s) * np.exp(-2 * s / profile.frame_rate)
    return law * resonance_gain(sensor) / (1 + s / decay_rate(sensor)) / (1 + s / (TURN * corner))


def agc_gains(omega: float, decay: float, gain: float, frame_rate: float) -> dict[str, float]:
    """Places the poles of sensor and PI law at `omega`, with a damping of 0.9.

    A sensor that is faster than that needs only the integral term.
    """
    kp = max(0.0, 2 * _DAMPING * omega / decay - 1)
    ki = omega**2 / decay if kp else omega / (2 * _DAMPING)
    return AGC.named(kp=kp / gain, ki=ki / gain / frame_rate)


def agc_coefficients(settings: Resolved, profile: Profile) -> dict[str, float]:
    """The gains are those that give `agc.bandwidth`."""
    sensor = settings.sensor
    decay, gain = decay_rate(sensor), resonance_gain(sensor)

    def gains(omega: float) -> dict[str, float]:
        return agc_gains(omega, decay, gain, profile.frame_rate)

    omega = gain_for(
        settings.agc.bandwidth, lambda w, f: agc_open_loop(gains(w), settings, profile, f)
    )
    return gains(omega) | AGC.named(
        setpoint=sensor.amplitude / sensor.full_scale, limit=min(settings.agc.drive_limit, 0.999)
    )


@njit(cache=True)
def update(k: Record, s: Record, synchronous: float, rectified: float, off: bool) -> None:
    """drive' = ki·(set point − A) − kp·A', within ±limit."""
    measured = rectified if k.mode & _RECTIFIER else synchronous
    drive = s.drive
    if k.mode & _RUN:
        drive += limit(k.ki * (k.setpoint - measured) - k.kp * (measured - s.previous))
    if k.mode & _MANUAL:
        drive = k.manual
    if off:
        drive = 0.0
    s.previous, s.at_limit = measured, abs(drive) > k.limit
    s.drive = limit(drive, -k.limit, k.limit)
