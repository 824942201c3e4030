"""Phase and frequency against time, from our logs or from counters, for stability analysis."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fmafm.files import limits
from fmafm.files.columns import Column
from fmafm.files.tables import Floats, Table, open_table
from fmafm.files.timebase import Clock, stated_rate, time_column, unnamed_time_column
from fmafm.models.vocabulary.errors import InputError

_NAMES = {
    "phase": r"timeerror|timeinterval(error)?|tie|phase(error)?|x",
    "frequency": r"(fractional)?freq(uency)?(shift)?|d?f|y",
}
_KINDS_BY_DIMENSION = {"s": "phase", "rad": "phase", "Hz": "frequency", "1": "frequency"}
_MODIFIED_JULIAN_DATES = (40_000, 80_000)
_MIN_POINTS = 4


@dataclass(frozen=True)
class Series:
    """Evenly spaced time errors in seconds (`phase`), or fractional frequencies (`frequency`)."""

    values: Floats
    kind: str
    rate: float
    warnings: list[str]


def _value_column(table: Table, time: Column | None, kind: str | None) -> Column:
    others = [column for column in table.columns if column is not time]
    named = table.named(*([_NAMES[kind]] if kind else _NAMES.values()))
    if len(others) > 1 and named not in others:
        raise table.unclear(f"the {kind or 'phase or frequency'}", "Give --column.")
    return named if named is not None and named in others else others[0]


def _longest_run(table: Table, good: np.ndarray) -> slice:
    """The longest stretch of rows that have a value and were taken in lock."""
    edges = np.flatnonzero(np.diff(good, prepend=False, append=False)).reshape(-1, 2)
    start, stop = edges[np.argmax(edges[:, 1] - edges[:, 0])] if len(edges) else (0, 0)
    if stop - start < _MIN_POINTS:
        raise InputError(
            f"{table.path} holds fewer than {_MIN_POINTS} valid, locked rows in a run."
        )
    if not good.all():
        table.warnings.append(
            f"{table.path}: {np.sum(~good)} rows are missing or out of lock. The longest unbroken "
            f"run was used: data rows {start + 1} to {stop} of {len(good)}."
        )
    return slice(start, stop)


def _rate(table: Table, time: Column, times: Floats) -> float | None:
    if not time.unit and _MODIFIED_JULIAN_DATES[0] < times[0] < _MODIFIED_JULIAN_DATES[1]:
        raise InputError(
            f"{table.path}, line {table.layout.first_line}: the times may be seconds or modified "
            "Julian dates. Give --rate."
        )
    clock = Clock(table, time)
    clock.follow(times)
    return clock.rate()


def _normalise(
    table: Table, column: Column, values: Floats, kind: str, carrier: float | None
) -> Floats:
    """x = φ/(2π·carrier) in seconds, or y = f/carrier, less a constant that no deviation sees."""
    if kind == "phase" and column.dimension != "rad":
        return values * table.factor(column, "s")
    if kind == "frequency" and column.dimension == "1":
        return values * table.factor(column, "1")
    values = values * table.factor(column, "rad" if kind == "phase" else "Hz")
    mean = float(values.mean())
    absolute = kind == "frequency" and mean > max(1, 100 * values.std())
    if kind == "frequency" and not (carrier or column.unit or absolute):
        return values
    if not carrier and absolute and "shift" not in column.key and column.key != "df":
        carrier = mean
        if not column.unit:
            table.warnings.append(f"{table.path}: the values were taken as Hz, about {mean:.9g}.")
    if not carrier:
        raise InputError(
            f"{table.path}, line {table.layout.heading_line}: {column} is relative to a carrier "
            "that the file does not state. Give --carrier."
        )
    return (
        np.unwrap(values) / (2 * np.pi * carrier) if kind == "phase" else (values - mean) / carrier
    )


def read_series(
    path: str | Path,
    rate: float | None = None,
    kind: str | None = None,
    column: str | int | None = None,
    *,
    carrier: float | None = None,
    header: str | None = None,
    decimal: str | None = None,
) -> Series:
    """Read phase or frequency data. A silent file is phase at 1 Hz, with a warning."""
    if kind is not None and (kind := kind.lower()) not in _NAMES:
        raise InputError(f"--kind is phase or frequency, not {kind!r}.")
    table = open_table(path, header, decimal)
    time = time_column(table) or table.named("mjd") or unnamed_time_column(table)
    time = time if len(table.columns) > 1 else None
    value = _value_column(table, time, kind) if column is None else table.chosen(column)
    locked = table.named("locked")
    wanted = list(dict.fromkeys(c for c in (value, time, locked) if c))
    data = dict(zip(wanted, table.read(*wanted), strict=True))
    run = _longest_run(
        table, (np.abs(data[value]) < 1e100) & (data[locked] != 0 if locked else True)
    )

    if kind is None:
        by_name = (k for k, pattern in _NAMES.items() if table.named(pattern) is value)
        kind = _KINDS_BY_DIMENSION.get(value.dimension or "") or next(by_name, None)
    if kind is None:
        kind = "phase"
        table.warnings.append(f"{table.path} was read as phase in seconds; --kind changes that.")
    if rate is None:
        rate = _rate(table, time, data[time][run]) if time else stated_rate(table)
    if rate is None:
        rate = 1.0
        table.warnings.append(f"{table.path} was read as one value a second; --rate changes that.")
    if not 1 / limits.RECORD_RATE_HZ <= rate <= limits.RECORD_RATE_HZ:
        raise InputError(f"{table.path}: a rate of {rate:g} Hz is out of range. Give --rate.")
    values = _normalise(table, value, data[value][run], kind, carrier)
    return Series(values, kind, rate, table.warnings)
