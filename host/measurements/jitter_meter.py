"""From the jitter monitor's rows to a log and a result."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.signal import welch

from fmafm.driver.device import Device, Floats, Identity, Records
from fmafm.driver.instrument import Listener
from fmafm.driver.results import Trace
from fmafm.measurements.jitter_floor import REGISTERS, Floor, FloorEstimate, few_phases
from fmafm.models.design.jitter import noise_gain
from fmafm.models.tables.settings import Settings
from fmafm.models.vocabulary.block import Resolved
from fmafm.models.vocabulary.loops import TURN
from fmafm.models.vocabulary.profile import Profile
from fmafm.models.vocabulary.sampling import ROOT_FRAMES

CHANNELS = ("shift", "amplitude", "locked", "jitter", "jitter_span")
LOG = ("time_s", "time_error_s", "jitter_rms_s", "floor_s", "peak_to_peak_s", "alarm", "locked")
SETTLING = 15
"""Over the cleaner's bandwidth: how long after lock its transient is below 1e-5 rad."""
_TRACE_POINTS = 1 << 14
_PUBLISHED = ROOT_FRAMES - 1
"""This far into its rows, a window's predecessor shows in both `jitter` and `jitter_span`."""
_LINEAR = 0.25


@dataclass(frozen=True)
class Jitter:
    """What the monitor found. Without lock every figure is None, and `warnings` says why."""

    locked: bool
    settings: Settings
    identity: Identity
    warnings: list[str]
    jitter_rms_s: float | None = None
    """With the floor removed in quadrature."""
    floor_s: float | None = None
    floor_method: str | None = None
    reading_s: float | None = None
    """The rms with the floor, as the gateware has it."""
    peak_to_peak_s: float | None = None
    """The largest in any window."""
    alarm: bool = False
    frequency_hz: float | None = None
    measured_s: float = 0.0
    """The time in settled lock that the figures cover."""
    time_error_s: Floats = field(default_factory=lambda: np.empty(0), repr=False)
    """The input ahead of the cleaner, at `rate_hz`, for an unbroken stretch near the start."""
    rate_hz: float | None = None

    def spectrum(self) -> tuple[Floats, Floats]:
        """Offsets in Hz and ℒ(f) in dBc/Hz, floor included. Faster jitter is folded into them."""
        if len(self.time_error_s) < 16 or self.frequency_hz is None:
            return np.empty(0), np.empty(0)
        phase = self.time_error_s * TURN * self.frequency_hz
        f, density = welch(phase, self.rate_hz, nperseg=max(16, len(phase) // 4))
        return f[1:-1], 10 * np.log10(np.maximum(density[1:-1] / 2, 1e-30))


class Meter:
    """Takes rows of `frames` frames, either one or a window's, and keeps only sums.

    A window counts once the cleaner has settled, and if lock holds through the next one, in whose
    rows the gateware reports it. `step` is the converter's, as a fraction of full scale.
    """

    def __init__(
        self,
        device: Device,
        profile: Profile,
        settings: Resolved,
        k: Mapping[str, float],
        *,
        step: float,
        frames: int,
        details: Mapping[str, Any],
        on_rows: Listener | None,
    ) -> None:
        self._device, self._profile, self._settings, self._k = device, profile, settings, k
        self._details, self._on_rows = dict(details), on_rows
        self._jitter = jitter = settings.jitter
        self._per_window = round(k["jitter_window"] / frames)
        self._seconds = 1 / (TURN * jitter.carrier)
        self._floor = FloorEstimate(step, jitter.rate * jitter.window)
        self._noise_gain = noise_gain(k, profile, jitter.rate) if jitter.tracker else 1.0
        self._stride = max(1, round(profile.frame_rate / jitter.rate))
        self._settling = math.ceil(SETTLING / jitter.bandwidth / jitter.window - 1e-9)

        self._waiting: dict[str, Floats] = {}
        self._rows = self._steady = self._valid = self._breaks = 0
        self.windows = 0
        """How many have passed, locked or not."""
        self._previous: dict[str, Floats] = {}
        self._looked: dict[str, float] = {}
        self._unconfirmed: list[dict[str, float]] = []
        self._square = self._shift = self._amplitude = self._span = 0.0
        self._strongest, self._lost, self._alarm, self._coupled = 0.0, 0, False, False
        self._trace: list[Floats] = []

    def start_settled(self, trace: Floats) -> None:
        """For a caller that has waited for the cleaner, and has taken `jitter_phase` itself."""
        self._steady, self._trace = self._settling, [trace]

    def look(self) -> None:
        """Read the newest window's mean squares, for the floor."""
        if self._steady > self._settling:
            now = self._device.read(*REGISTERS, "jitter_windows")
            if now["jitter_windows"] != self._looked.get("jitter_windows"):
                self._unconfirmed.append(now)
            self._looked = now

    def take(self, rows: Records, last: bool = False) -> None:
        """`last` rows may leave a window unfinished: it still reports the one before."""
        count = int(rows.index[-1]) + 1 - self._rows if len(rows) else 0
        for name, values in rows.values.items():
            dense = np.full(count, np.nan)
            dense[rows.index - self._rows] = values
            self._waiting[name] = np.append(self._waiting.get(name, []), dense)
        self._rows, self._lost = self._rows + count, self._lost + count - len(rows)

        log, length = [], self._per_window
        while len(self._waiting.get("locked", ())) >= (
            min(ROOT_FRAMES, length) if last else length
        ):
            block = {name: values[:length] for name, values in self._waiting.items()}
            self._waiting = {name: values[length:] for name, values in self._waiting.items()}
            if row := self._window(block):
                log.append(row)
        if log and self._on_rows:
            columns = dict(zip(LOG, map(np.array, zip(*log, strict=True)), strict=True))
            identity = self._device.identity
            self._on_rows(Trace(columns, self._settings, identity, details=self._details))

    def _window(self, block: dict[str, Floats]) -> tuple[float, ...]:
        """Take one window's rows, and give the log's row for the window before."""
        previous, self._previous = self._previous, block
        self._strongest = max(self._strongest, float(np.nan_to_num(block["amplitude"]).max()))
        locked = block["locked"].mean() > 1 - 0.5 / self._k["jitter_window"]
        self._breaks += not locked and self._valid > 0 and self._steady > 0
        self._steady = self._steady + 1 if locked else 0
        if self._steady >= self._settling and not self._coupled:
            self._device.set_jitter(coupling=self._k["jitter_coupling"])
            self._coupled = True
        end, self.windows = self.windows * self._jitter.window, self.windows + 1
        if self._steady < self._settling + 2:
            if not locked:
                self._unconfirmed.clear()
            return (end, *[math.nan] * 4, False, False) if previous else ()

        if not self._valid:
            self._device.clear_flags()
        for window in self._unconfirmed:
            self._floor.add(window)
        self._unconfirmed.clear()
        at = min(_PUBLISHED, self._per_window - 1)
        rms, span = float(block["jitter"][at]), float(block["jitter_span"][at])
        self._valid += 1
        self._square, self._span = self._square + rms**2, max(self._span, span)
        self._shift += previous["shift"].mean() * self._settings.pll.range
        self._amplitude += previous["amplitude"].mean()
        room = len(self._trace) * self._per_window < _TRACE_POINTS * self._stride
        if "jitter_phase" in previous and room and not self._breaks:
            self._trace.append(previous["jitter_phase"].copy())

        alarm = rms > self._k["jitter_threshold"]
        self._alarm |= alarm
        floor = self._found_floor().square
        time_error = self._shift * self._jitter.window / self._jitter.carrier
        phases = math.sqrt(max(rms**2 - floor, 0)), math.sqrt(floor), span
        return end, time_error, *(phase * self._seconds for phase in phases), alarm, True

    @property
    def _frequency(self) -> float:
        return self._jitter.carrier + self._shift / self._valid

    def _found_floor(self) -> Floor:
        amplitude, rate = self._amplitude / self._valid, self._profile.sample_rate
        if self._jitter.floor is not None:
            return Floor((self._jitter.floor / self._seconds) ** 2, "given as jitter.floor")
        if self._jitter.tracker:  # the peaks hold jitter that this tracker does not read
            floor = self._floor.rounding(amplitude)
            return Floor(floor.square * self._noise_gain, f"{floor.method}, through the tracker")
        stuck = few_phases(self._frequency / rate, self._valid * self._jitter.window * rate)
        return self._floor.measured(amplitude, stuck)

    def result(self) -> Jitter:
        device = self._device
        if not self._valid:
            return Jitter(False, self._settings, device.identity, [self._why_not()])
        floor, square = self._found_floor(), self._square / self._valid
        doubts = {
            f"lock was lost {self._breaks} times: the figures leave those times out": self._breaks
            and not self._lost,
            f"the link dropped {self._lost} rows, which the figures leave out": self._lost,
            "the jitter is below the floor, and so is uncertain": square < 2 * floor.square,
            "the jitter is beyond the linear range, and reads too low": square > _LINEAR**2,
            "the input clipped: lower its level": device.flag("clipped"),
        }
        trace = np.concatenate([np.empty(0), *self._trace])[:: self._stride]
        return Jitter(
            True,
            self._settings,
            device.identity,
            [text for text, holds in doubts.items() if holds],
            jitter_rms_s=math.sqrt(max(square - floor.square, 0)) * self._seconds,
            floor_s=math.sqrt(floor.square) * self._seconds,
            floor_method=floor.method,
            reading_s=math.sqrt(square) * self._seconds,
            peak_to_peak_s=self._span * self._seconds,
            alarm=self._alarm or device.flag("jitter_alarm"),
            frequency_hz=float(self._frequency),
            measured_s=self._valid * self._jitter.window,
            time_error_s=trace * self._seconds,
            rate_hz=self._profile.frame_rate / self._stride,
        )

    def _why_not(self) -> str:
        if self._steady:
            return "no settled lock: it ended too soon after the cleaner locked"
        near = f"near {self._jitter.carrier:.9g} Hz"
        if (
            max(self._strongest, self._device.read("rectified")["rectified"])
            < self._k["signal_min"]
        ):
            return f"no signal {near}"
        return f"no lock {near}: check the carrier and the sample rate, or widen jitter.bandwidth"
