"""Sampled signals of any length: `.npy`, WAV, HDF5, and text as oscilloscopes save it."""

import math
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fmafm.files import arrays, limits
from fmafm.files.columns import choose, list_choices, name_key
from fmafm.files.tables import Floats, open_table
from fmafm.files.text import first_bytes, parsing
from fmafm.files.timebase import Clock, stated_rate, time_column, unnamed_time_column
from fmafm.models.vocabulary.errors import InputError

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_HDF5_MAX_OBJECTS = 10_000
_HDF5_MAX_CHUNK_BYTES = 1 << 28
_RATE_NAMES = ("rate", "samplerate", "samplingrate", "sampleratehz", "ratehz", "fs")
_STEP_NAMES = ("dt", "xinc", "xincrement", "sampleinterval", "step")
_TIME_NAMES = ("t", "time", "times", "x")


@dataclass(frozen=True)
class Record:
    """One channel of a file, which stays on disk. Values are float64 in the file's own units."""

    path: Path
    rate: float
    length: int
    _fetch: Callable[[int, int], Any] = field(repr=False)
    unit: str = ""
    warnings: Sequence[str] = ()

    def __len__(self) -> int:
        return self.length

    def read(self, start: int = 0, count: int | None = None) -> Floats:
        """Up to `count` samples from `start`. A sample that is not finite is an error."""
        start = min(max(start, 0), self.length)
        count = self.length - start if count is None else min(count, self.length - start)
        with np.errstate(all="ignore"):
            values = np.asarray(self._fetch(start, count), dtype=np.float64)
        if not (finite := np.isfinite(values)).all():
            position = start + int(finite.argmin()) + 1
            raise InputError(f"{self.path}: sample {position} is missing or not finite.")
        return values

    def chunks(self, size: int = 1 << 20) -> Iterator[Floats]:
        """The whole record in pieces of `size` samples; the last may be shorter. Repeatable."""
        return (self.read(start, size) for start in range(0, self.length, size))


def _pick(path: Path, names: Sequence[Sequence[str]], channel: str | int | None) -> int:
    if channel is not None:
        return choose(path, names, channel)
    if len(names) != 1:
        raise InputError(f"{path} has several channels. {list_choices(names)} Give --channel.")
    return 0


def _channel_axis(path: Path, shape: Sequence[int]) -> int:
    """Of an array's two axes, the short one counts the channels."""
    if len(shape) != 2 or min(shape) > limits.COLUMNS:
        raise InputError(f"{path} holds an array of shape {tuple(shape)}, which is not a record.")
    return int(shape[1] <= shape[0])


def _numbered(count: int) -> list[Sequence[str]]:
    return [(f"channel {number}", f"ch{number}") for number in range(1, count + 1)]


def _npy(path: Path, channel: str | int | None) -> Record:
    stored, _ = arrays.open_npy(path)
    shape = [extent for extent in stored.shape if extent > 1]
    shape += [1] * (2 - len(shape))
    axis = _channel_axis(path, shape)
    index, length = _pick(path, _numbered(shape[axis]), channel), shape[1 - axis]
    first, stride = (index, shape[1]) if axis else (index * length, 1)
    return Record(path, math.nan, length, lambda i, n: stored.read(first + i * stride, n, stride))


def _wav(path: Path, channel: str | int | None) -> Record:
    stored, rate, cut = arrays.open_wav(path)
    length, channels = stored.shape
    index = _pick(path, _numbered(channels), channel)

    def fetch(start: int, count: int) -> Floats:
        return arrays.wav_values(stored.read(start * channels + index, count, channels))

    warnings = [f"{path} is cut short: {length} samples are left."] * cut
    return Record(path, rate, length, fetch, warnings=warnings)


def _hdf5_rate(dataset: Any, time: Any) -> float:
    """The rate from an attribute of the dataset or of a group above it, or from a time axis."""
    for holder in (dataset, dataset.parent, dataset.file):
        for name in holder.attrs:
            if name_key(name) in _RATE_NAMES + _STEP_NAMES:
                stored = holder.attrs.get_id(name)
                if stored.dtype.kind in "iuf" and stored.shape in ((), (1,)):
                    value = float(np.ravel(holder.attrs[name])[0])
                    return 1 / value if name_key(name) in _STEP_NAMES and value else value
    if time is not None and time.ndim == 1 and len(time) == max(dataset.shape) > 1:
        span = float(time[-1]) - float(time[0])
        return (len(time) - 1) / span if span > 0 else math.nan
    return math.nan


def _hdf5(path: Path, channel: str | int | None) -> Record:
    import h5py

    datasets: dict[str, Any] = {}
    visited = []

    def collect(name: str, item: Any) -> None:  # is given no links, so no other file is opened
        visited.append(name)
        limits.check_limit(path, len(visited), _HDF5_MAX_OBJECTS, "groups and datasets")
        numbers = isinstance(item, h5py.Dataset) and item.dtype.kind in "iuf"
        if numbers and (item.size or 0) > 1 and not (item.external or item.is_virtual):
            datasets[name] = item

    with parsing(path, "HDF5"), h5py.File(path, "r") as file:
        file.visititems(collect)
        choices: list[tuple[str, tuple[int | None, ...]]] = []
        times = {}
        names: list[Sequence[str]] = []
        for name, dataset in datasets.items():
            folder, _, short = name.rpartition("/")
            if name_key(short) in _TIME_NAMES and len(datasets) > 1:
                times[folder] = dataset
                if channel is None:
                    continue
            if dataset.ndim == 1:
                choices.append((name, (None,)))
                names.append((name, short))
            elif dataset.ndim == 2 and min(dataset.shape) <= limits.COLUMNS:
                axis = _channel_axis(path, dataset.shape)
                for index in range(dataset.shape[axis]):
                    choices.append((name, (None, index) if axis else (index, None)))
                    names.append((f"{name}:{index + 1}", name))
        if not choices:
            raise InputError(f"{path} holds no dataset of numbers that could be a record.")
        name, place = choices[_pick(path, names, channel)]
        dataset = datasets[name]
        chunk_bytes = math.prod(dataset.chunks or ()) * dataset.dtype.itemsize
        limits.check_limit(path, chunk_bytes, _HDF5_MAX_CHUNK_BYTES, "bytes in an HDF5 chunk")
        if not dataset.id.get_storage_size():
            raise InputError(f"{path}: nothing was ever written to the dataset {name}.")
        rate = _hdf5_rate(dataset, times.get(name.rpartition("/")[0]))
        length = dataset.shape[place.index(None)]

    def fetch(start: int, count: int) -> Any:
        with parsing(path, "HDF5"), h5py.File(path, "r") as file:
            return file[name][tuple(slice(start, start + count) if i is None else i for i in place)]

    return Record(path, rate, length, fetch)


def _text(
    path: Path, channel: str | int | None, timed: bool, header: str | None, decimal: str | None
) -> Record:
    table = open_table(path, header, decimal, limits.RECORD_TEXT_BYTES)
    time = time_column(table) or unnamed_time_column(table)
    signals = [column for column in table.columns if column is not time]
    if channel is None and len(signals) > 1:
        raise table.unclear("the signal", "Give --channel.")
    signal = signals[0] if channel is None else table.chosen(channel)
    if signal is time:
        raise table.unclear("the signal", f"{signal} is the time: give another --channel.")
    clock = Clock(table, time) if time and timed else None

    # Text is parsed once, into a nameless temporary file that later passes read at binary speed.
    spool = tempfile.TemporaryFile()  # noqa: SIM115 (lives as long as `fetch`)

    def fetch(start: int, count: int) -> Floats:
        spool.seek(8 * start)
        return np.frombuffer(bytearray(spool.read(8 * count)))

    weakref.finalize(fetch, spool.close)
    for block in table.blocks():
        spool.write(block[:, table.columns.index(signal)].tobytes())
        if clock:
            clock.follow(block[:, table.columns.index(clock.column)])
    length = spool.tell() // 8
    rate = clock.rate() if clock and length > 1 else stated_rate(table)
    return Record(path, rate or math.nan, length, fetch, signal.unit, table.warnings)


def read_record(
    path: str | Path,
    rate: float | None = None,
    channel: str | int | None = None,
    *,
    header: str | None = None,
    decimal: str | None = None,
) -> Record:
    """Open one channel of a record. The format is told from the content, not from the name.

    `rate`, in Hz, overrides the file's own. `channel` is a name or a number from 1.
    """
    path = Path(path).expanduser()
    start = first_bytes(path, 1024)
    if start.startswith(arrays.NPY_MAGIC):
        record = _npy(path, channel)
    elif start.startswith(arrays.WAV_MAGICS):
        record = _wav(path, channel)
    elif _HDF5_MAGIC in (start[:8], start[512:520]):  # MATLAB puts 512 bytes in front
        record = _hdf5(path, channel)
    else:
        record = _text(path, channel, rate is None, header, decimal)
    limits.check_limit(path, record.length, limits.RECORD_SAMPLES, "samples")
    if record.length < 2:
        raise InputError(f"{path} holds fewer than two samples.")
    if rate is None and math.isnan(record.rate):
        raise InputError(f"{path} does not state its sample rate. Give --rate, as in --rate 1MHz.")
    if rate is not None:
        differs = abs(rate - record.rate) > 1e-6 * rate
        note = f"{path} states {record.rate:.9g} Hz, but {rate:.9g} Hz was asked for and is used."
        record = replace(record, rate=rate, warnings=[*record.warnings, *[note] * differs])
    if not 0 < record.rate <= limits.RECORD_RATE_HZ:
        raise InputError(
            f"{path}: a sample rate of {record.rate:g} Hz is not between 0 and "
            f"{limits.RECORD_RATE_HZ:g} Hz. Give another --rate."
        )
    return record
