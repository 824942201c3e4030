"""What a register is, and how its value becomes a word."""

import enum
import math
from dataclasses import dataclass

from fmafm.models.vocabulary.errors import InputError
from fmafm.models.vocabulary.formats import (
    BOOST,
    CONVERTER_BITS,
    COUNT,
    FULL_SCALE,
    OPERAND_BITS,
    WORD_BITS,
    WORD_FRACTION,
)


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
CODE = Format("code", 2 ** (CONVERTER_BITS - 1), 1)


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
    fields: tuple[str, ...] = ()

    def pack(self, *names: str, **switches: bool) -> int:
        """The value with the named bits set, and those given as true."""
        chosen = {*names, *(name for name, on in switches.items() if on)}
        return sum(1 << self.fields.index(name) for name in chosen)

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


def setting(
    address: int, name: str, form: Format, unit: str, description: str, reset: float = 0
) -> Register:
    return Register(name, address, Storage.SETTING, form, unit, description, reset)


def switches(
    address: int, name: str, fields: str, description: str, storage: Storage = Storage.SETTING
) -> Register:
    """`fields` names the bits, with spaces between them."""
    return Register(name, address, storage, INTEGER, "", description, fields=tuple(fields.split()))


def direct(
    address: int, name: str, bits: int, unit: str, description: str, reset: int = 0
) -> Register:
    """An unsigned integer."""
    return Register(name, address, Storage.DIRECT, INTEGER, unit, description, reset, bits, False)


def direct_code(address: int, name: str, description: str, reset: int = 0) -> Register:
    """A converter's code."""
    return Register(name, address, Storage.DIRECT, CODE, "FS", description, reset, CONVERTER_BITS)


def constant(address: int, name: str, description: str, unit: str = "") -> Register:
    return Register(name, address, Storage.CONSTANT, INTEGER, unit, description)


def reading(address: int, name: str, form: Format, unit: str, description: str) -> Register:
    """A state that the host can read."""
    return Register(name, address, Storage.STATE, form, unit, description)
