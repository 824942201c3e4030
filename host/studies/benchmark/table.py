"""What a section of the benchmark returns, and how it reads."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from fmafm.models.vocabulary.units import format_quantity

BOARD_NAMES = {"icebreaker": "iCEBreaker", "ulx3s": "ULX3S"}

Row = dict[str, Any]
"""Values in SI units. `passed` is None, or absent, where there is no target."""
Cell = Callable[[Any], str]


def si(unit: str, digits: int = 3) -> Cell:
    return lambda value: format_quantity(float(f"{value:.{digits}g}"), unit)


def fixed(form: str) -> Cell:
    return lambda value: form.format(value).replace("-", "−").replace("%", " %")


def count(value: float) -> str:
    """Three digits, with no exponent."""
    return f"{float(f'{value:.3g}'):,.10g}".replace(",", " ")


BOARD: dict[str, tuple[str, Cell]] = {"board": ("Board", BOARD_NAMES.__getitem__)}


@dataclass(frozen=True)
class Table:
    target: str
    columns: dict[str, tuple[str, Cell]]
    """For each key of the rows that is shown, its heading and format."""
    rows: list[Row]
    panels: Sequence[Callable[[Any], None]] = ()
    """Each draws on one pair of matplotlib axes."""
    note: str = ""

    @property
    def passed(self) -> bool:
        return all(row.get("passed") is None or row["passed"] for row in self.rows)

    def cells(self) -> list[list[str]]:
        """The headings, and then the rows, as text."""
        columns = dict(self.columns)
        if any(row.get("passed") is not None for row in self.rows):
            columns["passed"] = ("Met", lambda passed: "yes" if passed else "NO")
        body = [[_text(row.get(key), columns[key][1]) for key in columns] for row in self.rows]
        return [[heading for heading, _ in columns.values()], *body]

    def markdown(self) -> str:
        headings, *body = self.cells()
        lines = [
            "| " + " | ".join(row) + " |" for row in (headings, ["---"] * len(headings), *body)
        ]
        return "\n\n".join(
            filter(None, [self.target and f"Target: {self.target}", "\n".join(lines), self.note])
        )


def _text(value: Any, cell: Cell) -> str:
    """A list shows as its range."""
    if isinstance(value, list):
        return " to ".join(dict.fromkeys(_text(end, cell) for end in (min(value), max(value))))
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return "–"
    return cell(value)
