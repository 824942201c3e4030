"""The one reader of text tables: CSV, oscilloscope exports, Nanonis `.dat` and our own files."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fmafm.files import limits
from fmafm.files.columns import Column, choose, list_choices, unit_of
from fmafm.files.layout import Layout, find_layout, is_blank, is_comment
from fmafm.files.logs import APPENDED_KEY
from fmafm.files.text import line_blocks
from fmafm.models.vocabulary.errors import InputError

Floats = NDArray[np.float64]


@dataclass
class Table:
    """A file's columns of numbers, in its own units. A missing value is NaN."""

    layout: Layout
    max_bytes: int
    warnings: list[str] = field(default_factory=list)

    @property
    def path(self) -> Path:
        return self.layout.path

    @property
    def columns(self) -> tuple[Column, ...]:
        return self.layout.columns

    def blocks(self) -> Iterator[Floats]:
        """All rows in constant memory, as arrays of shape (rows, columns)."""
        layout, number, previous = self.layout, 1, None
        for block in line_blocks(self.path, self.max_bytes):
            if previous is not None:
                skip = max(layout.first_line - number, 0)
                yield self._parse(previous[skip:], number + skip)
                number += len(previous)
            previous = block
        yield self._unterminated(previous[0] if previous else "", number)

    def read(self, *columns: Column) -> list[Floats]:
        """The whole of the given columns, in the file's units."""
        positions = [self.columns.index(column) for column in columns]
        parts, count = [], 0
        for block in self.blocks():
            parts.append(block[:, positions])
            count += parts[-1].size
            limits.check_limit(self.path, count, limits.TABLE_VALUES, "values")
        return list(np.concatenate(parts).T)

    def _unterminated(self, line: str, number: int) -> Floats:
        """The last line has no ending if its writer was stopped in the middle of it."""
        if is_blank(line) or is_comment(line):
            return self._parse([], number)
        whole = len(self.layout.dialect.split(line)) >= self.layout.width
        if whole and not self.layout.stamp.get(APPENDED_KEY):
            return self._parse([line], number)
        message = f"{self.path}, line {number}: the last line is cut short, and was left out."
        if message not in self.warnings:
            self.warnings.append(message)
        return self._parse([], number)

    def _parse(self, lines: list[str], number: int) -> Floats:
        dialect, width = self.layout.dialect, self.layout.width
        indices = [column.index for column in self.columns]
        text = "\n".join(lines)
        grouped = dialect.decimal == "," and ("." in text or dialect.delimiter == ",")
        if text.strip() and not grouped:
            plain = text.replace(",", ".") if dialect.decimal == "," else text
            if dialect.delimiter:
                plain = (plain + "\n").replace(dialect.delimiter + "\n", "\n")
            with suppress(ValueError):  # clean blocks go at numpy's speed; the rest line by line
                if plain.strip():
                    rows = plain.split("\n")
                    values = np.loadtxt(rows, delimiter=dialect.delimiter, comments=None, ndmin=2)
                    if values.shape[1] == width:
                        return values[:, indices]
        parsed = [
            self._row(line, n)
            for n, line in enumerate(lines, number)
            if not (is_blank(line) or is_comment(line))
        ]
        return np.array(parsed, dtype=np.float64).reshape(-1, len(indices))

    def _row(self, line: str, number: int) -> list[float]:
        dialect, width = self.layout.dialect, self.layout.width
        cells = dialect.split(line)
        extra = [c for c in cells[width:] if c and dialect.number(c) is not None]
        short = len(cells) <= self.columns[-1].index and (
            dialect.delimiter is None or line.count(dialect.delimiter) < self.columns[-1].index
        )
        if extra or short:
            raise InputError(
                f"{self.path}, line {number}: {len(cells)} cells in {line.strip()[:60]!r}, "
                f"where the other rows have {width}."
            )
        row = []
        for column in self.columns:
            cell = cells[column.index] if column.index < len(cells) else ""
            if (value := dialect.number(cell)) is None:
                hint = " If the decimal mark was misjudged, give --decimal."
                raise InputError(
                    f"{self.path}, line {number}: {cell[:40]!r} in {column} is not a number."
                    + hint * bool(re.fullmatch(r"[-+\d.,eE]+", cell))
                )
            row.append(value)
        return row

    def named(self, *patterns: str) -> Column | None:
        """The first forward column whose `key` fits a pattern; earlier patterns win."""
        for pattern in patterns:
            for column in self.columns:
                if re.fullmatch(pattern, column.key) and not column.backward:
                    return column
        return None

    def chosen(self, wanted: str | int) -> Column:
        """The column that a user asked for, by name or by number from 1."""
        return self.columns[choose(self.path, self._names(), wanted)]

    def _names(self) -> list[Sequence[str]]:
        return [(str(column), column.name) for column in self.columns]

    def unclear(self, what: str, remedy: str) -> InputError:
        """The error for a table in which `what` cannot be told from the headings."""
        return InputError(
            f"{self.path}, line {self.layout.heading_line}: cannot tell which column is {what}. "
            f"{list_choices(self._names())} {remedy}"
        )

    def factor(self, column: Column, unit: str) -> float:
        """What turns `column` into the SI `unit`. A column without a unit is in SI."""
        base, factor = unit_of(column.unit or unit) or (None, 1.0)
        if base != unit:
            problem = "may be mHz or MHz" if column.unit.lower() == "mhz" else f"is not in {unit}"
            raise InputError(
                f"{self.path}, line {self.layout.heading_line}: {column} {problem}. "
                f'Name the columns with --header, as in "{column.name or "x"} ({unit}), ...".'
            )
        return factor


def open_table(
    path: str | Path,
    header: str | None = None,
    decimal: str | None = None,
    max_bytes: int = limits.TABLE_BYTES,
) -> Table:
    """Find the table in a text file. `header` and `decimal` are the options of the same names."""
    return Table(find_layout(Path(path).expanduser(), max_bytes, header, decimal), max_bytes)
