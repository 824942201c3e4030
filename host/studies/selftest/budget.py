"""How far the gateware may be from the golden model in the self-test. docs/selftest.md says why."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.signal import lfilter

from fmafm.driver.device import Floats
from fmafm.models.blocks.pll import ZERO_RATIO
from fmafm.models.blocks.readout import READOUT, readout_response
from fmafm.models.vocabulary.formats import CONVERTER_BITS
from fmafm.models.vocabulary.loops import TURN
from fmafm.models.vocabulary.profile import Profile
from fmafm.studies.selftest.cases import LEVEL, WAVEFORM

_MIXER_LSBS = 4
"""In a product: offset 1, amplitude 1, sine 1¾ at half of full scale, and two roundings of ½."""
_LOOP_GAIN = 2
"""The most by which a loop magnifies a bounded error: the area under its |impulse response|."""
_SLOW_PATH = 1e-6
"""Covers the slow path's 31-bit operands, summed over a record."""
_HELD_FRAMES = 4
_ANY = 1e3
"""For a flag that may have either value."""


def _newton(level: Floats) -> Floats:
    """The relative error of the gateware's reciprocal, in the frame that each row tells of.

    The model divides. The gateware takes one Newton iteration a frame, from a reciprocal of one at
    the least, and that squares the error. A row's level acts two rows later.
    """
    errors, previous, error = np.zeros(len(level) + 2), 1.0, 1.0
    for row, now in enumerate(level):
        error = errors[row + 2] = min((1 - (1 - error) * now / previous) ** 2, 1 - now)
        previous = now
    return errors[:-2]


def _kicked(profile: Profile, k: Mapping[str, float], model: Mapping[str, Floats]) -> Floats:
    """In radians, or relative to the amplitude: what is left of the times when the gain differed.

    It does so by the reciprocal's error. If a step has several samples, the gain and the amplitude
    estimate also change within a step, where the model's need not: for at most a step, the phase
    error has the wrong weight and the estimate is stale. The loop forgets all that at the pace of
    its slowest pole.
    """
    level = np.maximum(model["amplitude"], k["coherence"] * model["rectified"]).clip(k["level"], 1)
    kicks = _newton(level) * maximum_filter1d(np.abs(model["phase"]), 3)
    if profile.samples_per_step > 1:
        weight = np.abs(np.diff(np.log(level), prepend=np.log(level[0])) * model["phase"])
        stale = np.abs(np.diff(model["amplitude"], prepend=0)) / LEVEL * k["amplitude_gain"] / 2
        kicks += weight / profile.steps_per_frame + stale
    slowest = TURN * k["fast_gain"] * profile.samples_per_frame / ZERO_RATIO
    return lfilter([1], [1, -math.exp(-slowest)], kicks)


def _rippled(profile: Profile, k: Mapping[str, float], phase: Floats) -> Floats:
    """Relative to the amplitude. A phase error makes its estimate ripple at twice the carrier.

    Where the estimate can be stale, the detector turns up to half of that ripple into an offset.
    """
    count = profile.samples_per_step
    return (count > 1) * k["amplitude_gain"] / 2 / count * maximum_filter1d(np.abs(phase), 3)


def _filtered(profile: Profile, k: Mapping[str, float], error: Floats) -> Floats:
    """The most that the reported channels' low-pass can make of an error of this size."""
    f = np.fft.rfftfreq(4 * len(error), 1 / profile.frame_rate)
    return lfilter(np.abs(np.fft.irfft(readout_response(k, profile, f))), [1], error)


def _integrated(error: Floats, kp: float, ki: float) -> Floats:
    """What a PI law with a limited output can make of this error in its input."""
    return ki * np.cumsum(np.abs(error)) + 2 * kp * np.abs(error).max() + _SLOW_PATH


def budget(
    profile: Profile,
    k: Mapping[str, float],
    model: Mapping[str, Floats],
    residuals: Mapping[str, Floats],
) -> dict[str, Floats]:
    """The largest allowed size of each residual, for a run with the register values `k`.

    `model` has the golden model's channels ahead of their low-pass.
    """
    lsb, kicked = 2.0 ** (1 - profile.multiplier_bits), _kicked(profile, k, model)
    mixer = _LOOP_GAIN * 2 * _MIXER_LSBS * lsb
    gain_error = lsb / (2 * k["fast_gain"] / LEVEL)
    phase = mixer / LEVEL + gain_error * np.abs(model["phase"]).max() + kicked
    turns = np.diff(model["locked"], prepend=0)
    late = lfilter(np.ones(2 * profile.frames_per_tick + 1), [1], turns > 0)
    turning = np.convolve(np.abs(turns), [1, 1, 1], "same") + late
    allowed = {
        "phase": phase,
        "shift": phase * k["pll_gain"] * (1 + 1 / ZERO_RATIO),
        "amplitude": mixer + LEVEL * (kicked + _rippled(profile, k, model["phase"])),
        "rectified": 2 * math.pi * lsb,
        "locked": np.where(turning, _ANY, _SLOW_PATH),
    }
    allowed |= {c.name: _filtered(profile, k, allowed[c.name]) for c in READOUT.channels}
    if "afm" in profile.features:
        allowed["drive"] = _integrated(residuals["amplitude"], k["agc_kp"], k["agc_ki"])
        allowed["z"] = _integrated(residuals["shift"], k["distance_kp"], k["distance_ki"])
        allowed[WAVEFORM] = k["drive_limit"] * phase[-1] + _MIXER_LSBS * 2.0 ** (1 - CONVERTER_BITS)
    if "jitter" in profile.features:
        # The monitor holds one sample's phase and subtracts its running mean. An rms is off by no
        # more than its worst value, and a span by twice that.
        held = maximum_filter1d(phase, 2 * _HELD_FRAMES + 1)
        worst = np.maximum.accumulate(np.abs(residuals["jitter_phase"])) + _SLOW_PATH
        coupling = k["jitter_coupling"] * profile.steps_per_frame
        allowed["jitter_phase"] = held + coupling * np.cumsum(held)
        allowed |= {"jitter": worst, "jitter_span": 2 * worst}
    return {name: np.broadcast_to(allowed[name], e.shape) for name, e in residuals.items()}
