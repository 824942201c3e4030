"""The low-pass on the Δf, phase and amplitude that are reported. No loop sees it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numba import njit

from fmafm.models.vocabulary.block import Block, Channel, Rate, Record, Resolved, bare
from fmafm.models.vocabulary.loops import TURN, limit
from fmafm.models.vocabulary.profile import Profile
from fmafm.models.vocabulary.register import GAIN, setting
from fmafm.models.vocabulary.spec import Section, Spec, field, number

SECTIONS = ("first", "second")
HIGHEST_ORDER = 2 * len(SECTIONS)


class ReadoutSettings(Section):
    output_bandwidth: float | None = number(
        None, "Hz", 0.01, 1e7, "The −3 dB point of the low-pass on reported Δf, phase and amplitude"
    )
    output_order: int | None = field(
        Spec("integer", None, "Order of that Butterworth low-pass; 0 is none", high=HIGHEST_ORDER)
    )


def _range(settings: Resolved) -> float:
    return settings.pll.range


def _deflection(settings: Resolved) -> float:
    return settings.sensor.full_scale


READOUT = Block(
    "readout",
    Rate.FRAME,
    settings=ReadoutSettings,
    registers=(
        setting(0x38, "first_omega", GAIN, "1/frame", "ω of the first section", 1),
        setting(0x39, "first_damping", GAIN, "1/frame", "Its 2ζω; both 1 is no filter", 1),
        setting(0x3A, "second_omega", GAIN, "1/frame", "ω of the second section", 1),
        setting(0x3B, "second_damping", GAIN, "1/frame", "Its 2ζω", 1),
    ),
    channels=(
        Channel("shift", 0, 1, "frequency_shift_hz", ("Frequency shift", "Hz"), _range),
        Channel("phase", row=1, pixel=4, column="phase_rad", format=GAIN),
        Channel("amplitude", 2, 3, "amplitude_m", ("Amplitude", "m"), _deflection),
    ),
    model=(("states", "f8", (3, len(SECTIONS), 2)),),
    aliases=bare("shift phase amplitude"),
    feature="pll",
)
UNFILTERED = {register.name: 1.0 for register in READOUT.table.values()}


def readout_coefficients(pll: Resolved, profile: Profile) -> dict[str, float]:
    """|H|² = 1/(1 + (sin(πfT)/sin(π·bandwidth·T))^(2·order)), where T is a frame.

    That is Butterworth's response for a filter with no zeros, right up to half the frame rate.
    """
    order, values = pll.output_order, dict(UNFILTERED)
    for i, name in enumerate(SECTIONS[: (order + 1) // 2]):
        analogue = -np.exp(0.5j * np.pi * (order % 2 == 0) / order + 1j * np.pi * i / order)
        scale = np.sin(np.pi * pll.output_bandwidth / profile.frame_rate)
        pole = np.exp(2 * np.arcsinh(scale * analogue))
        partner = 0.0 if order % 2 and i == 0 else pole.conjugate()
        omega, damping = abs((1 - pole) * (1 - partner)) ** 0.5, 1 - (pole * partner).real
        values |= READOUT.named(**{f"{name}_omega": omega, f"{name}_damping": damping})
    return {name: float(value) for name, value in values.items()}


def _sections(k: Mapping[str, float]) -> list[tuple[float, float]]:
    return [(k[f"readout_{name}_omega"], k[f"readout_{name}_damping"]) for name in SECTIONS]


def readout_response(k: Mapping[str, float], profile: Profile, f: Any) -> Any:
    back = np.exp(-1j * TURN * np.asarray(f) / profile.frame_rate)
    each = [w**2 / ((1 - back) * (1 - (1 - d) * back) + w**2 * back) for w, d in _sections(k)]
    return np.prod(each, axis=0)


def readout_delay(k: Mapping[str, float], profile: Profile) -> float:
    """Seconds by which the filter delays a slow change."""
    return sum(d / w**2 - 1 for w, d in _sections(k)) / profile.frame_rate


def readout_settling(pll: Resolved) -> float:
    """Seconds after which the filter is within 0.3 % of a step, whatever its order."""
    return 2.5 / pll.output_bandwidth if pll.output_order else 0.0


@njit(cache=True, inline="always")
def _filtered(k: Record, states: Any, x: float, end: float) -> float:
    """Each section is y″ + damping·y′ + omega²·y = omega²·x. Values stop at ±`end`."""
    for i, (omega, damping) in enumerate(
        ((k.first_omega, k.first_damping), (k.second_omega, k.second_damping))
    ):
        band, low = states[i]
        band = limit(band - damping * band + omega * limit(x - low, -end, end), -end, end)
        states[i, 0], states[i, 1] = band, limit(low + omega * band, -end, end)
        x = states[i, 1]
    return x


@njit(cache=True)
def update(k: Record, s: Record, shift: float, phase: float, amplitude: float) -> None:
    s.shift = _filtered(k, s.states[0], shift, 1.0)
    s.phase = _filtered(k, s.states[1], phase, 4.0)
    s.amplitude = _filtered(k, s.states[2], amplitude, 1.0)
