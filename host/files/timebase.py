"""The sample rate of a table, from its time column."""

import math
from dataclasses import dataclass

import numpy as np

from fmafm.files.columns import Column
from fmafm.files.tables import Floats, Table
from fmafm.models.vocabulary.errors import InputError

_TIME = r"t|time\w{0,8}|elapsed(time)?|seconds?|sec|s|xaxis|zeit|temps"
_COUNTER = r"index|sample(s|no|number)?|n|no|i|idx|point|sequence"


def time_column(table: Table) -> Column | None:
    """The column of time or of sample numbers, if the headings name one beside other columns."""
    first = table.columns[0]
    if len(table.columns) == 1:
        return None
    if first.unit.lower() == "sequence":
        return first
    named = table.named(r"t|time", _TIME, _COUNTER)
    if named and "error" not in named.key:
        return named
    return first if first.dimension == "s" and first.key in ("", "x") else None


def is_counter(table: Table, column: Column) -> bool:
    return column.unit.lower() == "sequence" or column is table.named(_COUNTER)


def unnamed_time_column(table: Table) -> Column | None:
    """The first of several columns, if it has no heading of note and only ever rises."""
    first = table.columns[0]
    if len(table.columns) == 1 or first.key not in ("", "x"):
        return None
    start = next((block[:, 0] for block in table.blocks() if len(block) > 1), np.zeros(2))
    return first if start[-1] > start[0] and np.all(start[1:] >= start[:-1]) else None


@dataclass
class Clock:
    """Follows a time column block by block, and checks that its steps are even."""

    table: Table
    column: Column
    first: float = math.nan
    last: float = math.nan
    count: int = 0
    shortest: tuple[float, int] = (math.inf, 0)
    longest: tuple[float, int] = (-math.inf, 0)

    def follow(self, times: Floats) -> None:
        if not len(times):
            return
        if not np.all(np.abs(times) < 1e100):
            row = self.count + int(np.argmin(np.abs(times) < 1e100)) + 1
            raise InputError(f"{self.table.path}: {self.column} has no value in data row {row}.")
        steps = np.diff(times, prepend=self.last) if self.count else np.diff(times)
        self.first = self.first if self.count else float(times[0])
        self.last = float(times[-1])
        self.count += len(times)
        if len(steps):
            row = self.count - len(steps) + 1
            self.shortest = min(self.shortest, (float(steps.min()), row + int(steps.argmin())))
            self.longest = max(self.longest, (float(steps.max()), row + int(steps.argmax())))

    def rate(self) -> float | None:
        """Rows a second, or `None` where the column only counts rows of unstated length."""
        table = self.table
        step = (self.last - self.first) / max(self.count - 1, 1)
        # Times printed with few digits step both long and short. A gap only steps long.
        rounded = self.shortest[0] == 0 and self.longest[0] <= 1e-3 * (self.last - self.first)
        for odd, row in (self.shortest, self.longest):
            if not (step > 0 and (rounded or abs(odd - step) < 0.55 * step)):
                row = max((self.shortest, self.longest), key=lambda s: abs(s[0] - step))[1]
                raise InputError(
                    f"{table.path}: {self.column} does not rise in even steps at data row {row} "
                    f"(the data start on line {table.layout.first_line}). "
                    "Give --rate to read the rows as evenly spaced."
                )
        if not is_counter(table, self.column):
            return 1 / (step * table.factor(self.column, "s"))
        return stated_rate(table)


def stated_rate(table: Table) -> float | None:
    """The rate from a time step among the instrument's settings above the table."""
    for key in ("increment", "sampleinterval", "xincrement"):
        step = table.layout.dialect.number(table.layout.notes.get(key, ""))
        if step and step > 0:
            return 1 / step
    return None
