"""What a block is built from, and what its numbers mean."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from amaranth import Shape, signed

from fmafm.models.vocabulary.errors import InputError
from fmafm.models.vocabulary.units import format_quantity, parse_quantity

Quantity = float | str
"""A number in SI units, or text with a unit."""


class Parameters:
    """A constructor's arguments. Reading one checks it, and adds it to `shown`."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self.given = given
        self.shown: dict[str, str] = {}

    def show(self, name: str, value: float, unit: str) -> None:
        self.shown[name] = format_quantity(value, unit, 12)

    def number(self, name: str, unit: str, low: float, high: float, whole: bool = False) -> float:
        ends = " to ".join(format_quantity(end, unit) for end in (low, high))
        allowed = f"{name} must be {'a whole number ' * whole}from {ends}"
        try:
            value = parse_quantity(self.given[name], unit)
        except InputError as error:
            raise InputError(f"{allowed}: {error}") from None
        self.show(name, value, unit)
        # The ends are shown to six digits, and what is shown must be accepted.
        inside = low - 5e-6 * abs(low) <= value <= high + 5e-6 * abs(high)
        if not inside or (whole and not value.is_integer()):
            raise InputError(f"{allowed}, not {self.shown[name]}")
        return min(max(value, low), high)

    def optional(self, name: str, unit: str, low: float, high: float) -> float | None:
        if str(self.given[name]).lower() != "none":
            return self.number(name, unit, low, high)
        self.shown[name] = "none"
        return None

    def choice(self, name: str, *choices: str) -> str:
        if self.given[name] not in choices:
            raise InputError(f"{name} must be {' or '.join(choices)}, not {self.given[name]!r}")
        self.shown[name] = self.given[name]
        return self.shown[name]

    def integer(self, name: str, low: int, high: int) -> int:
        return int(self.number(name, "", low, high, whole=True))

    def sample_rate(self) -> float:
        return self.number("sample_rate", "Hz", 1e-3, 1e10)


@dataclass(frozen=True)
class Word:
    """A fixed-point number whose lowest bit is worth `step`. `meaning` is in ASCII, for Verilog."""

    shape: Shape
    step: float
    meaning: str

    def encode(self, value: float) -> int:
        """The nearest word."""
        top = 2 ** (self.shape.width - self.shape.signed)
        return min(max(round(value / self.step), -top * self.shape.signed), top - 1)


def fraction(bits: int, meaning: str) -> Word:
    """A signed number from −1 to just under 1."""
    return Word(signed(bits), 2.0 ** (1 - bits), meaning)
