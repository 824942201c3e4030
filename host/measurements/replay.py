"""Running a record through the gateware in place of the converter."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fmafm.driver.device import Codes, Device, Floats, Records
from fmafm.files.records import Record
from fmafm.measurements.tones import NEARBY, strongest_tone
from fmafm.models.vocabulary.errors import InputError

LEVEL = 0.9
"""The fraction of full scale for a record's largest excursion, or a square wave's fundamental."""
CHUNK = 1 << 16
SHORTEST = 256


def as_record(samples: Record | ArrayLike, rate: float | None) -> Record:
    """An array with its `rate` as a record; a record stays as it is."""
    if isinstance(samples, Record):
        return samples
    values = np.asarray(samples)
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        raise InputError("a record must be a one-dimensional array of real numbers")
    if rate is None or not 0 < rate < math.inf:
        raise InputError("an array of samples needs its rate, above zero")
    return Record(Path("array"), rate, len(values), lambda i, n: values[i : i + n])


@dataclass(frozen=True)
class Survey:
    """What one pass over a record finds, in its own units."""

    mean: float
    full_scale: float
    carrier: float
    """The strongest tone where the signal starts, in hertz."""
    amplitude: float
    """Typical of the signal, like `rms` and `noise`."""
    rms: float
    faintest: float
    """The least amplitude at which the tone still stands out."""
    noise: float
    """The one-sided power density around the carrier."""
    start: int | None
    """A sample at most two chunks before the signal's first; None if there is only noise."""
    extent: tuple[float, float]
    """The lowest and highest frequency that the signal reaches."""


def survey(record: Record) -> Survey:
    if len(record) < SHORTEST:
        raise InputError(f"{record.path} has {len(record)} samples: at least {SHORTEST} are needed")
    total, low, high, tones = 0.0, math.inf, -math.inf, []
    for chunk in record.chunks(CHUNK):
        total, low, high = total + chunk.sum(), min(low, chunk.min()), max(high, chunk.max())
        whole = chunk if len(chunk) == CHUNK else record.read(len(record) - CHUNK)
        tones.append(strongest_tone(whole, record.rate))
    if low == high:
        raise InputError(f"{record.path} holds no signal: every sample is {low:g}")
    mean = total / len(record)

    clear = {i: tone for i, tone in enumerate(tones) if tone.clear}
    candidates = clear or dict(enumerate(tones))
    loudest = max(tone.amplitude for tone in candidates.values())
    loud = {i: tone for i, tone in candidates.items() if tone.amplitude >= loudest / 3}
    first = min(loud)
    for i in reversed(
        clear
    ):  # a faint beginning belongs to the signal; another faint tone does not
        if i < first and abs(clear[i].frequency / clear[first].frequency - 1) < NEARBY:
            first = i
    # The window hides the end of the last chunk, so shorter ones look there.
    last = [strongest_tone(record.read(len(record) - CHUNK // n), record.rate) for n in (4, 32)]
    seen = [*candidates.values(), *(tone for tone in last if tone.clear)]
    ends = [end for tone in seen if tone.amplitude >= loudest / 100 for end in tone.extent]
    amplitude, rms, noise = np.median([(t.amplitude, t.rms, t.noise) for t in loud.values()], 0)
    carrier = tones[first].frequency
    own = [t for t in candidates.values() if abs(t.frequency - carrier) <= NEARBY * carrier]
    return Survey(
        mean=mean,
        full_scale=max(high - mean, mean - low, amplitude) / LEVEL,
        carrier=carrier,
        amplitude=float(amplitude),
        rms=float(rms),
        faintest=min(tone.amplitude for tone in own),
        noise=float(noise),
        start=max(0, first - 1) * CHUNK if clear else None,
        extent=(min(ends), max(ends)),
    )


def to_codes(fractions: Floats) -> Codes:
    """Fractions of full scale as the core's 16-bit samples."""
    return np.clip(np.rint(fractions * 2**15), -(2**15), 2**15 - 1).astype(np.int16)


def replayed(
    device: Device, chunks: Iterable[Codes], channels: Sequence[str], frames: int
) -> Iterator[Records]:
    """Feed a device that has just been restarted for replay, and yield its rows as they come.

    Row i averages the samples from i·`frames` frames on; an incomplete last row is left out.
    """
    per_frame = device.profile.samples_per_frame
    chunks, fed = iter(chunks), 0
    # The control program reports each frame during the next one, so the rows start a frame late.
    first = next(chunks)
    device.feed(first[:per_frame])
    device.start_rows(channels, frames)
    for chunk in itertools.chain([first[per_frame:]], chunks):
        device.feed(chunk)
        fed += len(chunk)
        yield device.rows()
    whole = (fed + per_frame) // (frames * per_frame)
    device.feed(np.zeros(3 * per_frame, np.int16))
    device.drain()
    last = device.rows()
    keep = last.index < whole
    yield Records(last.index[keep], {name: values[keep] for name, values in last.values.items()})
