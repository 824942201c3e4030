"""What a register is, and how its value becomes a word."""

import enum
import math
from dataclasses import dataclass

from fmafm.models.vocabulary.errors import InputError
from fmafm.models.vocabulary.formats import (
    BOOST,
    COUNT,
    FULL_SCALE,
    OPERAND_BITS,
    WORD_BITS,
    WORD_FRACTION,
)
from fmafm.models.vocabulary.status import SWITCHES


class Storage(enum.Enum):
    """Where a register lives, which decides who writes it and when a write takes effect."""

    CONSTANT = "constant"  # fixed when the image is built
    DIRECT = "direct"  # flip-flops outside the slow path: at once, in the order written
    SETTING = "setting"  # banked: all settings of one request change between two frames
    STATE = "state"  # written by the gateware


@dataclass(frozen=True)
class Format:
    """word = value·`scale`, rounded to a multiple of `grain`."""

    name: str
    scale: float
    grain: int = 2 ** (WORD_BITS - OPERAND_BITS)


_ONE = 2.0**WORD_FRACTION
INTEGER = Format("integer", 1, 1)
COUNTER = Format("counter", COUNT * _ONE)
GAIN = Format("gain", _ONE)
BOOSTED = Format("boosted gain", _ONE / BOOST)
FRACTION = Format("fraction", FULL_SCALE * _ONE)


def scaled(factor: float, grain: int = GAIN.grain) -> Format:
    """The format whose Q3.45 word is `factor` times the value."""
    return Format("scaled", factor * _ONE, grain)


@dataclass(frozen=True)
class Register:
    """One row of the table. A register with `fields` is a set of bits, the first one lowest."""

    name: str
    address: int
    storage: Storage
    format: Format
    unit: str
    description: str
    reset: float = 0
    bits: int | None = None
    """The width of an integer; the others fill a word."""
    signed: bool = True
    feature: str = "pll"

    @property
    def fields(self) -> tuple[str, ...]:
        return SWITCHES.get(self.name, ())

    @property
    def width(self) -> int:
        return len(self.fields) or self.bits or WORD_BITS

    @property
    def step(self) -> float:
        return self.format.grain / self.format.scale

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest value."""
        if self.width < WORD_BITS and (self.fields or not self.signed):
            return 0, 2**self.width - 1
        top = 2 ** (self.width - 1) / self.format.scale
        return -top if self.signed else 0, top - self.step

    def encode(self, value: float) -> int:
        """The signed word nearest to `value`."""
        low, high = self.limits
        if not (math.isfinite(value) and low <= value <= high + self.step * (self.step < 1)):
            raise InputError(
                f"register {self.name} cannot hold {value:g}: its range is {low:g} to {high:g}"
            )
        return round(min(value, high) / self.step) * self.format.grain

    def decode(self, word: int) -> float:
        return word if self.format is INTEGER else word / self.format.scale
