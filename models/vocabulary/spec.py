"""How a physical setting is declared: its unit, range and meaning. All values are SI.

None means that loop design derives the value; the text ``auto`` sets it.
"""

from dataclasses import dataclass
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator

from fmafm.models.vocabulary.errors import InputError
from fmafm.models.vocabulary.units import format_quantity, parse_quantity

_SWITCH = {"true": True, "on": True, "yes": True, "1": True}
_SWITCH |= {"false": False, "off": False, "no": False, "0": False}


@dataclass(frozen=True)
class Spec:
    """What one setting accepts: a number in a closed range, one of some words, or a switch."""

    kind: Literal["number", "integer", "choice", "switch"]
    default: Any
    description: str
    unit: str = ""
    low: float = 0.0
    high: float = 0.0
    choices: tuple[str, ...] = ()

    @property
    def allowed(self) -> str:
        """The allowed values, in words."""
        if self.kind == "integer":
            text = f"whole numbers from {self.low:.0f} to {self.high:.0f}"
        elif self.kind == "number":
            text = " to ".join(format_quantity(end, self.unit) for end in (self.low, self.high))
        else:
            text = ", ".join(self.choices or ("true", "false"))
        return text + (", or auto" if self.default is None else "")

    def parse(self, value: Any) -> Any:
        word = "auto" if value is None else str(value).strip().lower()
        if word == "auto" and self.default is None:
            return None
        if self.kind == "switch" and word in _SWITCH:
            return _SWITCH[word]
        if self.kind == "choice" and word.replace("_", "-") in self.choices:
            return word.replace("_", "-")
        if self.kind in ("switch", "choice"):
            raise InputError(f"{word[:80]!r} is not a choice")
        value = parse_quantity(value, self.unit)
        if not self.low <= value <= self.high:
            raise InputError(f"{format_quantity(value, self.unit, 10)} is out of range")
        if self.kind == "integer" and not value.is_integer():
            raise InputError(f"{value} is not a whole number")
        return int(value) if self.kind == "integer" else value


def field(spec: Spec) -> Any:
    made: Any = Field(default=spec.default, description=spec.description)
    made.metadata.append(spec)
    return made


def number(default: float | None, unit: str, low: float, high: float, description: str) -> Any:
    return field(Spec("number", default, description, unit, low, high))


def choice(default: str | None, choices: str, description: str) -> Any:
    return field(Spec("choice", default, description, choices=tuple(choices.split())))


def switch(default: bool | None, description: str) -> Any:
    return field(Spec("switch", default, description))


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    @field_validator("*", mode="before")
    @classmethod
    def _parse(cls, value: Any, info: ValidationInfo) -> Any:
        return cls.model_fields[str(info.field_name)].metadata[0].parse(value)
