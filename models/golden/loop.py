"""The whole controller, on a record or in closed loop with the virtual microscope."""

from collections.abc import Mapping

import numpy as np
from numba import njit
from numpy.typing import NDArray

from fmafm.models.golden import control, jitter, pll
from fmafm.models.golden.records import COEFFICIENTS, GUARD, SIGNALS, Record
from fmafm.models.virtual.dynamics import advance
from fmafm.models.virtual.microscope import Microscope
from fmafm.models.vocabulary import status as channels
from fmafm.models.vocabulary.profile import Profile
from fmafm.models.vocabulary.status import ROW_CHANNELS, STICKY_FLAGS, pack

Floats = NDArray[np.float64]

_RECORD, _PAUSE = pack("raster_mode", "record"), pack("raster_mode", "pause")
_CLIPPED, _OVERFLOWED, _DRIVE_LIMITED, _Z_LIMITED = (1 << i for i in range(4))
_JITTER_ALARM = 1 << STICKY_FLAGS.index("jitter_alarm")
_CAUSES = {name: pack("protect", name) for name in channels.FAULTS}
_WIDTH = 1 + len(ROW_CHANNELS)


@njit(cache=True)
def _average(sums: Floats, values: tuple[float, ...], weight: float) -> None:
    for i in range(len(values)):
        sums[i] += weight * values[i]


@njit(cache=True)
def _emit(sums: Floats, index: int, keep: bool, out: Floats, used: int) -> int:
    if keep:
        out[used, 0], out[used, 1:] = index, sums
    sums[:] = 0.0
    return used + keep


@njit(cache=True)
def _frame(k: Record, s: Record, g: Record, rows: Floats, pixels: Floats, used: Record) -> None:
    """The control program: it sees the previous frame, and its results act in the next."""
    halted = (g.causes & control.HALTING) != 0
    locked = not (s.drive_lingers or s.z_lingers)
    pll.measure(k, s)
    pll.lock(k, s, k.pll_mode != 0 and not halted)
    locked = locked and s.tracking != 0
    if k.jitter_divider:
        g.sticky |= _JITTER_ALARM * jitter.frame(k, s)
    control.agc(k, s, halted or not k.drive_enable)
    error = control.distance_error(k, s)

    recording, idle = (k.raster_mode & _RECORD) != 0, s.leg == control.IDLE
    paused = (k.raster_mode & _PAUSE) != 0 or (recording and g.parked != 0)
    weight, pixel_ends, moved = control.raster(k, s, error, paused)
    control.distance(k, s, error, moved, g.parked != 0, g.lagging != 0)
    s.z_out = s.z
    control.linger(k, s)
    closing = (error if k.z_mode else moved) < 0 and not g.parked
    control.guard(k, s, g, control.faults(k, s, closing))

    g.sticky |= _CLIPPED * s.clipping | _OVERFLOWED * s.saturated
    g.sticky |= _DRIVE_LIMITED * s.drive_at_limit | _Z_LIMITED * s.z_at_limit
    s.clipping = s.saturated = 0
    s.frames += 1

    _average(s.pixel_sums, (s.z, s.shift, s.drive, s.amplitude, s.phase, s.jitter), weight)
    if pixel_ends or idle:
        used[1] = _emit(s.pixel_sums, s.pixel_index, pixel_ends and recording, pixels, used[1])
        s.pixel_index = 0 if idle else s.pixel_index + 1

    row = (s.shift, s.phase, s.amplitude, s.drive, s.z, 1.0 * locked, s.rectified)
    _average(s.row, (*row, s.jitter, s.jitter_phase, s.jitter_span), k.row_weight)
    s.row_frame += 1
    streaming = (k.row_channels & 1) != 0
    if s.row_frame >= k.row_frames or not streaming:
        used[0] = _emit(s.row, s.row_index, streaming, rows, used[0])
        s.row_frame, s.row_index = 0, s.row_index + 1 if streaming else 0


@njit(cache=True)
def _run(
    records: tuple[Record, Record, Record],
    samples: Floats,
    drives: Floats,
    physics: Floats,
    rows: Floats,
    pixels: Floats,
    used: Record,
) -> None:
    """With `physics`, each sample after the first is the microscope's answer to the drive."""
    k, s, g = records[0][0], records[1][0], records[2][0]
    drive_out, phase_out = s.drive, s.next_phase_out
    for n in range(len(drives)):
        if s.in_step == 0 and s.in_frame == 0:
            _frame(k, s, g, rows, pixels, used)
            drive_out, phase_out = s.drive, s.next_phase_out
        angle = s.angle
        drives[n] = pll.sample(k, s, samples[n])
        if k.jitter_divider:
            jitter.sample(k, s, angle, s.residual)
        s.in_step += 1
        if s.in_step == k.samples_per_step:
            pll.step(k, s)
            if k.jitter_divider:
                jitter.step(k, s)
            s.in_step, s.in_frame = 0, s.in_frame + 1
        halted = (g.causes & control.HALTING) != 0
        if s.in_frame == k.steps_per_frame:
            pll.end_frame(k, s, k.pll_mode != 0 and not halted)
            s.in_frame, s.drive_out, s.phase_out = 0, drive_out, phase_out
        if len(physics):
            drive = drives[n] if k.drive_enable and not halted else 0.0
            samples[n + 1] = advance(physics, drive, g.x, g.y, g.z, g.bias)


class GoldenModel:
    """Takes the gateware's register values, unrounded, and streams the same rows and pixels.

    `rows` and `pixels` gather arrays whose first column is the index; the others are all of
    `ROW_CHANNELS` or `PIXEL_CHANNELS`. There is no ring to fill. The host is silent while it runs,
    and `hear` ends that.
    """

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self._records: Record = tuple(np.zeros(1, kind) for kind in (COEFFICIENTS, SIGNALS, GUARD))
        self.coefficients, self.signals, self.guard = (record[0] for record in self._records)
        self.rows: list[Floats] = []
        self.pixels: list[Floats] = []
        self._sample = 0.0
        self.guard["z"], self.guard["parked"] = 1 - control.CODE, True
        self.write({"level": 0.5, "z_min": -1, "xy_slew": 2**16 - 1, "z_slew": 2**16 - 1})
        self.write({"row_frames": 1, "row_weight": 1, "jitter_threshold": 1})
        for name in ("samples_per_step", "steps_per_frame", "fast_delay", "slow_delay"):
            self.coefficients[name] = getattr(profile, name)
        self.coefficients["clocks_per_frame"] = profile.clocks_per_step * profile.steps_per_frame

    def write(self, values: Mapping[str, float]) -> None:
        """Settings first, then the rest in order, as in one request to the gateware."""
        for name, value in values.items():
            section, _, member = name.partition("_")
            if name in self.coefficients.dtype.names:
                self.coefficients[name] = value
            elif name != "command":
                self.coefficients[section][member] = value
        for name, value in values.items():
            if name == "source":
                self._records[1][:] = np.zeros(1, SIGNALS)
                self.guard["parked"], self.coefficients["drive_enable"] = True, 0
            elif name == "drive_enable":
                self.coefficients[name] = value
            elif name == "command":
                self._command(int(value))
        if "source" in values or not self.coefficients["drive_enable"]:
            self.guard["oscillating"] = self.guard["starting"] = self.guard["late"] = 0

    def hear(self) -> None:
        self.guard["silent"] = 0

    def _command(self, bits: int) -> None:
        def given(name: str) -> bool:
            return bool(bits & pack("command", name))

        guard, signals = self.guard, self.signals
        if given("retract") or (given("release") and not guard["causes"]):
            guard["parked"] = given("retract")
        if given("clear_faults"):
            guard["causes"] = 0
        if given("clear_flags"):
            guard["sticky"] = 0
        if given("stop") or (given("start") and signals["leg"] == control.IDLE):
            signals["leg"] = control.IDLE if given("stop") else control.FORWARD
            for name in ("progress", "pixel", "legs_done", "pixel_index", "pixel_sums"):
                signals[name] = 0

    def read(self, name: str) -> float:
        section, _, member = name.partition("_")
        for record in (self.signals, self.coefficients):
            if name in record.dtype.names:
                return record[name].item()
        return self.coefficients[section][member].item()

    @property
    def status(self) -> int:
        """The bits of `STATUS`."""
        s, g = self.signals, self.guard
        k = self.coefficients
        driving = k["drive_enable"] and not k["source"] and not g["causes"] & control.HALTING
        bits = {
            "tracking": s["tracking"],
            "drive_at_limit": s["drive_lingers"],
            "z_at_limit": s["z_lingers"],
            "driving": driving,
            "oscillating": driving and g["oscillating"],
            "locked": s["tracking"] and not (s["drive_lingers"] or s["z_lingers"]),
            "parked": g["parked"],
            "retracted": g["z"] >= 1 - control.CODE,
            "busy": s["leg"] != control.IDLE,
        }
        bits |= {f"fault_{name}": g["causes"] & bit for name, bit in _CAUSES.items()}
        bits |= {name: g["sticky"] >> i & 1 for i, name in enumerate(STICKY_FLAGS)}
        return sum(bool(bits.get(name)) << i for i, name in enumerate(channels.STATUS))

    def replay(self, samples: Floats) -> Floats:
        """Process a record, in fractions of full scale, and return the drive for each sample."""
        return self._run(np.array(samples, dtype=np.float64), len(samples), np.zeros(0))

    def run(self, microscope: Microscope, count: int) -> None:
        """Close the loop for `count` samples. The microscope's delay is `Profile.drive_delay`."""
        samples = np.full(count + 1, self._sample)
        self._run(samples, count, microscope.state)
        self._sample = samples[-1]

    def _run(self, samples: Floats, count: int, physics: Floats) -> Floats:
        drives, used = np.empty(count), np.zeros(2, np.int64)
        rows, pixels = np.empty((2, count // self.profile.samples_per_frame + 2, _WIDTH))
        _run(self._records, samples, drives, physics, rows, pixels, used)
        for store, records, number in zip(
            (self.rows, self.pixels), (rows, pixels), used, strict=True
        ):
            if number:
                store.append(records[:number].copy())
        return drives
