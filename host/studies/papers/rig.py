"""One PLL block, fed a carrier whose phase is given sample by sample."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fmafm.driver.device import Codes, Floats
from fmafm.driver.opening import open_instrument
from fmafm.measurements.replay import CHUNK, replayed, to_codes
from fmafm.models.blocks.pll import loop_coefficients, open_loop
from fmafm.models.blocks.readout import UNFILTERED
from fmafm.models.design.coefficients import pll_coefficients
from fmafm.models.design.defaults import resolve_pll
from fmafm.models.tables.images import profile_for
from fmafm.models.tables.registers import pack
from fmafm.models.tables.settings import Pll, Settings
from fmafm.models.vocabulary.errors import MeasurementError
from fmafm.models.vocabulary.loops import TURN
from fmafm.models.vocabulary.profile import Profile
from fmafm.models.vocabulary.status import SOURCES

PllSettings = Mapping[str, Any]
"""Values of the `pll` settings, by their short names."""

LEVEL = 0.8
"""The carrier's amplitude, as a fraction of full scale."""
UNIT = 50
"""Samples in one time unit of a paper whose equations have no dimensions."""
LABELS = ("golden model", "gateware")
_LEAD_IN = 8
"""Frames of silence in which the detector's gain settles."""


@dataclass(frozen=True)
class Track:
    """A run, once a frame. The phases are in radians, unwrapped, and relative to the centre."""

    time: Floats
    oscillator: Floats
    error: Floats
    shift: Floats
    """In hertz, the mean over the frame that has just ended."""


def registers(pll: PllSettings, profile: Profile) -> dict[str, float]:
    """For an input at `LEVEL`. The papers have no DC removal."""
    changes = {"pll": {"dc_cutoff": 0, **pll}, "sensor": {"amplitude": 1e-9}}
    settings = Settings.from_mapping(changes | {"sensor.input_range": 1e-9 / LEVEL})
    return pll_coefficients(resolve_pll(settings, profile), profile, driven=False) | UNFILTERED


def follow(
    device: str,
    profile: Profile,
    phase: Floats,
    pll: PllSettings,
    changes: Sequence[tuple[int, PllSettings]] = (),
) -> Track:
    """Replay sin(2π·center·t + `phase`) from rest. Each of `changes` takes over at its sample.

    The changes must keep the centre and the range. The oscillator's phase is the sum of the shift.
    """
    port = open_instrument(device, profile_for(profile.board), Settings()).device
    k = registers(pll, profile)
    port.restart(SOURCES.index("replay"), k | {"pll_mode": pack("pll_mode", "closed")})
    due, per_frame = dict(changes), profile.samples_per_frame
    origin = _LEAD_IN * per_frame - profile.standstill

    def chunks() -> Iterator[Codes]:
        yield np.zeros(_LEAD_IN * per_frame, np.int16)
        starts = sorted({*range(0, len(phase), CHUNK), *due})
        for start, end in zip(starts, [*starts[1:], len(phase)], strict=True):
            if start in due:
                port.write(registers(due[start], profile))
            carrier = TURN * k["center"] * (origin + np.arange(start, end))
            yield to_codes(LEVEL * np.sin(carrier + phase[start:end]))

    parts = list(replayed(port, chunks(), ["shift"], 1))
    index = np.concatenate([part.index for part in parts])
    if not np.array_equal(index, np.arange(len(index))):
        raise MeasurementError("rows were lost in a replay")
    turns = np.concatenate([part.values["shift"] for part in parts])[_LEAD_IN:] * k["range"]
    samples = np.arange(1, len(turns) + 1) * per_frame + profile.fast_delay - 1
    samples = samples[samples < len(phase)]
    oscillator = TURN * per_frame * np.cumsum(turns[: len(samples)])
    shift = turns[: len(samples)] * profile.sample_rate
    return Track(samples / profile.sample_rate, oscillator, phase[samples] - oscillator, shift)


def in_units() -> Profile:
    """The iCEBreaker's gateware, with a second for the paper's unit of time."""
    return profile_for("icebreaker").at_rate(UNIT)


def undelayed(profile: Profile, b1: float, b0: float, a1: float, a0: float) -> PllSettings:
    """The paper's multiplier and (b1·s + b0)/(s² + a1·s + a0), in time units, without the delay.

    The poles are the paper's. The numerator and a small kp are fitted so that the whole loop,
    with the gateware's delay in it, has the paper's response from 0.2 to 2 rad a unit.
    """
    # Twice this carrier is a multiple of the frame rate, so the rows do not show its ripple.
    pll = {"loop": "custom", "center": 0.2 * UNIT, "range": 8.0, "cancel": False}
    s = 1j * np.linspace(0.21, 2.01, 10)
    names, small = ("kp", "b1", "b0") if b0 else ("kp", "b1"), 1e-3

    def numerator(name: str) -> Any:
        k = loop_coefficients(Pll(range=1.0), profile, a1=a1, a0=a0, **{name: small})
        return open_loop(k, profile, s.imag / TURN) * s * (s * s + a1 * s + a0) / small

    table = np.column_stack([*map(numerator, names), b1 * s + b0])
    table = np.concatenate([table.real, table.imag])
    terms = np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
    return pll | dict(zip(names, map(float, terms), strict=True)) | {"a1": a1, "a0": a0}


def growth(values: Floats) -> float:
    """The logarithm of an oscillation's size in the last third, over that in the middle third."""

    def size(part: Floats) -> float:
        window = np.hanning(len(part)) ** 2
        centred = part - np.average(part, weights=window)
        return math.sqrt(np.average(centred**2, weights=window)) + 1e-12

    _, middle, last = np.array_split(values, 3)
    return math.log(size(last) / size(middle))


def tone(time: Floats, values: Floats, frequency: float) -> float:
    """The peak size of the sine at `frequency`, through a window."""
    window = np.hanning(len(time)) ** 2
    centred = values - np.average(values, weights=window)
    return 2 * abs(np.average(centred * np.exp(-1j * TURN * frequency * time), weights=window))


def frequency_of(time: Floats, values: Floats) -> float:
    """From the times at which `values` rise through their mean; NaN if they do not oscillate."""
    level = values - values.mean()
    i = np.flatnonzero((level[:-1] < 0) & (level[1:] >= 0))
    rises = time[i] + (time[i + 1] - time[i]) * level[i] / (level[i] - level[i + 1])
    return (len(rises) - 1) / (rises[-1] - rises[0]) if len(rises) > 1 else math.nan
