"""The reported Δf of `fmafm demod`, with default settings, beside an ideal demodulator."""

import functools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import signal

from fmafm.controller import connect
from fmafm.driver.device import Floats
from fmafm.driver.results import Trace
from fmafm.files.records import read_record
from fmafm.models.vocabulary.block import Resolved
from fmafm.models.vocabulary.loops import TURN
from fmafm.studies.benchmark.table import Row, Table, fixed, si

RATE, CARRIER, BANDWIDTH = 1e6, 61_337.0, 1e3
"""That bandwidth is the default for this carrier."""
MEASURED, MEASURED_RATE = "cantilever_60kHz.npy", 1.15e6
_FRAME = 10
_SETTLING = 0.04
_LEVELS = range(46, 33, -1)
"""Of C/N₀, in dB-Hz."""


@dataclass(frozen=True)
class Input:
    name: str
    samples: Floats
    rate: float = RATE
    truth: Callable[[Floats], Floats] | None = None
    """The frequency at each time. Without it the figure is the scatter about the mean."""
    allowed: float = 0.15


def _wave(seconds: float, noise: float, frequency: float = CARRIER, seed: int = 1) -> Floats:
    t = np.arange(round(seconds * RATE)) / RATE
    return np.sin(TURN * frequency * t) + noise * np.random.default_rng(seed).normal(size=len(t))


def inputs(seconds: float) -> Iterator[Input]:
    """The carrier has an amplitude of 1."""
    t = np.arange(round(seconds * RATE)) / RATE
    modulated = np.sin(TURN * CARRIER * t + 10 / 20 * np.sin(TURN * 20 * t))
    yield Input(
        "FM of ±10 Hz at 20 Hz, noise of 0.01",
        modulated + _wave(seconds, 0.01, 0.0),
        truth=lambda t: CARRIER + 10 * np.cos(TURN * 20 * t),
    )
    path = Path(os.environ.get("FMAFM_REFERENCE_DATA", "")) / MEASURED
    if path.is_file():
        record = read_record(path, MEASURED_RATE)
        yield Input("A measured cantilever", record.read(0, len(t)), MEASURED_RATE)
    for name, size, frequency, allowed in (
        ("Hum of 0.3 at 50 Hz", 0.3, 50, 0.15),
        ("A second mode of 0.1 at 6.27 times the carrier", 0.1, 6.27 * CARRIER, 0.15),
        ("A tone of 0.1, 2 kHz from the carrier", 0.1, CARRIER + 2e3, 0.3),
    ):
        samples = _wave(seconds, 1e-4) + size * np.sin(TURN * frequency * t)
        yield Input(name, samples, allowed=allowed)


def ours(device: str, samples: Floats, rate: float, **pll: float) -> Trace:
    """A row for each frame."""
    with connect(device, settings={"pll": pll}) as afm:
        return afm.demodulate(samples, rate, output_rate=rate / _FRAME)


def ideal(samples: Floats, rate: float, center: float, bandwidth: float) -> dict[str, Floats]:
    """Mixing in floating point, a fourth-order Butterworth filter, and the slope of the phase."""
    t = np.arange(len(samples)) / rate
    mixed = (samples - samples.mean()) * np.exp(-1j * TURN * center * t)
    baseband = signal.sosfilt(signal.butter(4, bandwidth, fs=rate, output="sos"), mixed)
    turns = np.unwrap(np.angle(baseband[::_FRAME])) / TURN
    delay = 1 / math.sin(math.pi / 8) / (TURN * bandwidth)
    middles = (np.arange(len(turns) - 1) + 0.5) * _FRAME / rate
    return {"time_s": middles - delay, "frequency_hz": center + np.diff(turns) * rate / _FRAME}


def _error(case: Input, t: Floats, frequency: Floats) -> float:
    late = t > _SETTLING
    wanted = case.truth(t[late]) if case.truth else frequency[late].mean()
    return math.sqrt(np.mean((frequency[late] - wanted) ** 2))


def noise_row(device: str, case: Input) -> Row:
    rows = ours(device, case.samples, case.rate)
    settings: Resolved = rows.settings
    best = ideal(case.samples, case.rate, settings.pll.center, rows.details["bandwidth_hz"])
    row: Row = {"input": case.name, "unit": "Hz rms"}
    for name, result in (("gateware", rows), ("ideal", best)):
        row[name] = _error(case, result["time_s"], result["frequency_hz"])
    row["ratio"] = row["gateware"] / row["ideal"]
    return row | {"passed": row["ratio"] <= 1 + case.allowed}


def half_power_row(device: str) -> Row:
    """From the gains of small tones of FM that are all in one record."""
    tones, t = BANDWIDTH * np.arange(0.7, 1.25, 0.05), np.arange(round(0.1 * RATE)) / RATE
    phase = sum(0.01 * np.sin(TURN * f * t + i * i) for i, f in enumerate(tones))
    rows = ours(device, np.sin(TURN * CARRIER * t + phase), RATE, bandwidth=BANDWIDTH)
    count = round(0.06 * RATE / _FRAME)  # whole periods of each tone
    time, shift = rows["time_s"][-count:], rows["frequency_hz"][-count:] - CARRIER
    gains = [2 * abs(np.mean(shift * np.exp(-1j * TURN * f * time))) / (0.01 * f) for f in tones]
    point = float(np.interp(-math.sqrt(0.5), np.negative(gains), tones))
    row = {"input": "The −3 dB point", "unit": "Hz", "gateware": point, "ideal": BANDWIDTH}
    return row | {"ratio": point / BANDWIDTH, "passed": abs(point / BANDWIDTH - 1) <= 0.1}


def weak(level: float, seconds: float, seed: int = 2) -> Floats:
    """A carrier whose C/N₀ is `level` dB-Hz."""
    return _wave(seconds, math.sqrt(RATE / 4 / 10 ** (level / 10)), seed=seed)


def slips(t: Floats, frequency: Floats) -> bool:
    """Whether the phase, in means over 5 ms, ever moves by half a turn."""
    turns = np.cumsum(frequency[t > _SETTLING] - CARRIER) * _FRAME / RATE
    count = round(5e-3 * RATE / _FRAME)
    return bool(np.ptp(turns[: len(turns) // count * count].reshape(-1, count).mean(axis=1)) > 0.5)


def _lowest(holds: Callable[[int], bool], start: int) -> float:
    """The lowest of `_LEVELS` that holds, found by steps from `start`."""
    level = start
    while level in _LEVELS and not holds(level):
        level += 1
    while level - 1 in _LEVELS and holds(level - 1):
        level -= 1
    return level if level in _LEVELS else math.inf


def threshold_rows(device: str, seconds: float) -> list[Row]:
    @functools.cache
    def run(level: int) -> Trace:
        return ours(device, weak(level, seconds), RATE, bandwidth=BANDWIDTH)

    def best_holds(level: int) -> bool:
        return not slips(*ideal(weak(level, seconds), RATE, CARRIER, BANDWIDTH).values())

    def is_locked(level: int) -> bool:
        return bool(run(level)["locked"][run(level)["time_s"] > _SETTLING].all())

    held = _lowest(lambda level: not slips(run(level)["time_s"], run(level)["frequency_hz"]), 38)
    locked = _lowest(is_locked, 39)
    slipping = {"input": "Lowest C/N₀ with no slip", "gateware": held, "passed": held <= 39}
    locking = {"input": "Lowest C/N₀ with `locked` throughout", "gateware": locked}
    return [
        slipping | {"unit": "dB-Hz", "ideal": _lowest(best_holds, 41)},
        locking | {"unit": "dB-Hz", "passed": locked <= held + 4},
    ]


def quiet(boards: Sequence[str], quick: bool) -> Table:
    rows = [noise_row("rtl", case) for case in inputs(0.1 if quick else 0.5)]
    rows += [half_power_row("rtl"), *threshold_rows("rtl", 0.1 if quick else 1.0)]
    columns = {
        "input": ("Input", str),
        "unit": ("Unit", str),
        "gateware": ("Gateware", si("")),
        "ideal": ("Ideal", si("")),
        "ratio": ("Ratio", fixed("{:.2f}")),
    }
    target = (
        "within 15 % of the ideal demodulator (30 % for the near tone), the −3 dB point within "
        "10 %, no slip at 39 dB-Hz, and lock within 4 dB of the first slip."
    )
    missing = all(row["input"] != "A measured cantilever" for row in rows)
    note = f"For the measured record, FMAFM_REFERENCE_DATA must name a folder with {MEASURED}."
    return Table(target, columns, rows, note=note * missing)
