"""The jitter of a record, of a clock on the input, or of the sensor's oscillation.

`on_rows` gets the log in pieces, a row a window. Its `time_error_s` is the cleaned input ahead of
the nominal carrier, by the sampling clock. A `duration` is by default 30 windows; an infinite one
ends with Ctrl-C or `interrupt`, and still gives a result.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fmafm.driver.device import Codes, Floats
from fmafm.driver.encoding import representable
from fmafm.driver.instrument import Instrument, Listener, Progress
from fmafm.driver.results import StoppedError
from fmafm.files.records import Record
from fmafm.measurements.jitter_floor import code_step
from fmafm.measurements.jitter_meter import CHANNELS, SETTLING, Jitter, Meter
from fmafm.measurements.replay import CHUNK, replayed, survey, to_codes
from fmafm.models.design.jitter import (
    clock_coefficients,
    monitor_coefficients,
    resolve_clock,
    resolve_monitor,
)
from fmafm.models.tables.settings import Settings
from fmafm.models.virtual.clock import Clock
from fmafm.models.vocabulary.block import Resolved
from fmafm.models.vocabulary.errors import DeviceError, InputError
from fmafm.models.vocabulary.loops import rate
from fmafm.models.vocabulary.profile import Profile
from fmafm.models.vocabulary.sampling import ROOT_FRAMES
from fmafm.models.vocabulary.units import format_quantity
from fmafm.tip.owner import Tip

_WINDOWS = 30
_LIVE_WINDOW = 0.1
_BURST = 3000
"""Frames of `jitter_phase` that the ring holds, however slow the link."""
_PIECE = 256
"""Frames fed at a time, whose rows one request fetches."""
_TONE_SHARE = 0.7
_REPLAY_STEP = 2.0**-15


def _require_monitor(afm: Instrument) -> None:
    if "jitter" not in afm.profile.features:
        raise DeviceError(
            f"the {afm.profile.image} image of the {afm.profile.board} has no jitter monitor: "
            'flash it with --image jitter, or simulate it with image="jitter"'
        )


def _design(
    settings: Settings, profile: Profile, carrier: float
) -> tuple[Resolved, dict[str, float]]:
    def design(settings: Settings) -> dict[str, float]:
        return clock_coefficients(resolve_clock(settings, profile, carrier), profile)

    return resolve_clock(settings, profile, carrier), representable(settings, design)


def _hurried(settings: Resolved, profile: Profile, k: dict[str, float]) -> dict[str, float]:
    """Until it has settled, the AC coupling forgets the pull-in as fast as the cleaner does."""
    quick = rate(settings.jitter.bandwidth / 10, profile.step_rate)
    return k | {"jitter_coupling": quick if k["jitter_coupling"] else 0.0}


def _lead_in(settings: Resolved, profile: Profile) -> float:
    """Seconds that a replay needs beyond those that it measures."""
    window, bandwidth = settings.jitter.window, settings.jitter.bandwidth
    windows = sum(math.ceil(time / bandwidth / window - 1e-9) for time in (5, SETTLING))
    return windows * window + (ROOT_FRAMES + 4) / profile.frame_rate


def _length(duration: float | None, settings: Resolved) -> float:
    """In whole windows."""
    if duration is None:
        return _WINDOWS
    if not duration > 0:
        raise InputError(f"the duration must be above zero, not {duration:g} s")
    return duration if math.isinf(duration) else max(1, round(duration / settings.jitter.window))


def _replay(
    afm: Instrument,
    profile: Profile,
    design: tuple[Resolved, dict[str, float]],
    blocks: Iterable[Floats],
    *,
    samples: float,
    step: float,
    details: Mapping[str, Any],
    on_rows: Listener | None,
    progress: Progress | None,
) -> Jitter:
    """Feed `samples` of `blocks`, which are fractions of full scale."""
    settings, k = design
    device = afm.device
    meter = Meter(
        device, profile, settings, k, step=step, frames=1, details=details, on_rows=on_rows
    )
    piece = min(int(k["jitter_window"]), _PIECE) * profile.samples_per_frame

    def pieces() -> Iterator[Codes]:
        fed = 0
        for block in blocks:
            for start in range(0, len(block), piece):
                codes = to_codes(block[start : start + int(min(piece, samples - fed))])
                yield codes
                fed += len(codes)
                afm.poll()
                meter.look()
                if progress:
                    progress(fed / samples)
                if fed >= samples:
                    return

    afm.replay(_hurried(settings, profile, k))
    try:
        for rows in replayed(device, pieces(), (*CHANNELS, "jitter_phase"), 1):
            meter.take(rows)
        meter.take(device.rows(), last=True)
    except (KeyboardInterrupt, StoppedError):
        if math.isfinite(samples):
            raise
    return meter.result()


def measure_record(
    afm: Instrument,
    record: Record,
    on_rows: Listener | None = None,
    progress: Progress | None = None,
) -> Jitter:
    """Replay `record`, scaled to the converter's range. This retracts the tip."""
    _require_monitor(afm)
    profile, settings = afm.profile.at_rate(record.rate), afm.settings

    def nothing(reason: str) -> Jitter:
        return Jitter(False, settings, afm.device.identity, [f"no signal: {reason}"])

    first = record.read(0, CHUNK)
    if len(first) > 1 and all((chunk == first[0]).all() for chunk in record.chunks()):
        return nothing(f"every sample is {first[0]:g}")
    found = survey(record)
    if not settings.jitter.carrier and found.amplitude <= _TONE_SHARE * math.sqrt(2) * found.rms:
        return nothing("no tone stands out at the start of the record")
    design = _design(settings, profile, settings.jitter.carrier or found.carrier)
    needed = _lead_in(design[0], profile) + design[0].jitter.window
    if len(record) < needed * record.rate:
        has, needs = (format_quantity(t, "s") for t in (len(record) / record.rate, needed))
        raise InputError(
            f"{record.path} lasts {has}, but the cleaner needs {needs} to settle and measure: "
            "give a longer record, a wider jitter.bandwidth or a shorter jitter.window"
        )
    result = _replay(
        afm,
        profile,
        design,
        ((chunk - found.mean) / found.full_scale for chunk in record.chunks(CHUNK)),
        samples=len(record),
        step=math.hypot(code_step(first) / found.full_scale, _REPLAY_STEP),
        details={"source": record.path.name, "sample_rate_hz": record.rate},
        on_rows=on_rows,
        progress=progress,
    )
    return replace(result, warnings=[*record.warnings, *result.warnings])


def _usual_carrier(afm: Instrument) -> float:
    fast = afm.profile.sample_rate > 21e6
    return afm.settings.jitter.carrier or (10e6 if fast else 100e3)


def measure_simulated(
    afm: Instrument,
    clock: Clock | None = None,
    duration: float | None = None,
    on_rows: Listener | None = None,
    progress: Progress | None = None,
) -> Jitter:
    """Replay `clock` as it is, by default one with `virtual.jitter`. This retracts the tip."""
    _require_monitor(afm)
    profile, virtual, carrier = afm.profile, afm.settings.virtual, _usual_carrier(afm)
    if clock is None:
        jitter = 5e-4 / carrier if virtual.jitter is None else virtual.jitter
        clock = Clock(
            carrier, profile.sample_rate, jitter, bits=profile.adc_bits, seed=virtual.seed
        )
    profile = profile.at_rate(clock.rate)
    design = _design(afm.settings, profile, afm.settings.jitter.carrier or clock.carrier)
    settings = design[0]
    seconds = _lead_in(settings, profile) + _length(duration, settings) * settings.jitter.window
    return _replay(
        afm,
        profile,
        design,
        clock.blocks(),
        samples=float(np.ceil(seconds * clock.rate)),
        step=2.0 ** (1 - min(clock.bits, 16)),
        details={"source": "a simulated clock"},
        on_rows=on_rows,
        progress=progress,
    )


def _burst(afm: Instrument) -> Floats:
    """The tracker's phase in every frame, for as long as the ring can bridge the link."""
    device, parts = afm.device, []

    def enough() -> bool:
        parts.append(device.rows())
        return sum(map(len, parts)) >= _BURST

    device.start_rows(["jitter_phase"], 1)
    afm.until(enough, 2 * _BURST / afm.profile.frame_rate)
    device.stop_rows()
    enough()
    index = np.concatenate([part.index for part in parts])
    phase = np.concatenate([part.values["jitter_phase"] for part in parts])
    return phase[index == np.arange(len(index))]


def _watch(
    afm: Instrument,
    design: tuple[Resolved, dict[str, float]],
    windows: float,
    source: str,
    on_rows: Listener | None,
    progress: Progress | None,
) -> Jitter:
    """Follow a monitor that is running on the converter's samples."""
    (settings, k), device, profile = design, afm.device, afm.profile
    frames, settling = int(k["jitter_window"]), SETTLING / settings.jitter.bandwidth
    step, details = 2.0 ** (1 - profile.adc_bits), {"source": source}
    meter = Meter(
        device, profile, settings, k, step=step, frames=frames, details=details, on_rows=on_rows
    )

    def finished() -> bool:
        meter.take(device.rows())
        meter.look()
        if progress:
            progress(meter.windows / (windows + 1))
        return meter.windows > windows

    with afm.lending_rows():
        if afm.until(lambda: device.flag("locked"), 2 * settling):
            afm.wait(settling)
            meter.start_settled(_burst(afm))
        device.set_jitter(window=0)  # so that the windows start with the rows
        device.set_jitter(window=frames)
        device.start_rows(CHANNELS, frames)
        try:
            afm.until(finished, math.inf)
        except (KeyboardInterrupt, StoppedError):
            if math.isfinite(windows):
                raise
    return meter.result()


def measure_input(
    afm: Instrument,
    duration: float | None = None,
    on_rows: Listener | None = None,
    progress: Progress | None = None,
) -> Jitter:
    """A clock on the converter's input, by default in windows of 0.1 s. This retracts the tip."""
    _require_monitor(afm)
    settings = afm.settings
    settings = settings.updated({"jitter.window": settings.jitter.window or _LIVE_WINDOW})
    design = _design(settings, afm.profile, _usual_carrier(afm))
    windows, values = _length(duration, design[0]), _hurried(design[0], afm.profile, design[1])
    afm.replay(values, "converter")
    return _watch(afm, design, windows, "the input", on_rows, progress)


def measure_clock(
    afm: Instrument,
    duration: float | None = None,
    on_rows: Listener | None = None,
    progress: Progress | None = None,
) -> Jitter:
    """`measure_input` on a board, and `measure_simulated` on a simulation."""
    if afm.device.identity.simulated:
        return measure_simulated(afm, None, duration, on_rows, progress)
    return measure_input(afm, duration, on_rows, progress)


def measure_sensor(
    tip: Tip,
    duration: float | None = None,
    on_rows: Listener | None = None,
    progress: Progress | None = None,
) -> Jitter:
    """The sensor's oscillation against the PLL that drives it. The tip stays where it is."""
    afm = tip.afm
    _require_monitor(afm)
    if "afm" not in afm.profile.features:
        raise DeviceError("the jitter image drives no sensor: that needs the ULX3S")
    tip.oscillate()
    pll = afm.resolved.pll
    settings = resolve_monitor(afm.resolved, afm.profile, pll.center)
    cleaner = settings.jitter.model_copy(update={"bandwidth": pll.bandwidth or pll.cutoff})
    settings = settings.model_copy(update={"jitter": cleaner})
    k, windows = monitor_coefficients(settings, afm.profile), _length(duration, settings)
    design = settings, k | {"signal_min": afm.device.read("signal_min")["signal_min"]}
    return _watch(afm, design, windows, "the sensor", on_rows, progress)
