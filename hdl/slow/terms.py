"""What the slow path's statements are made of. Each is one clock of ``d = saturate(c ± a·b)``.

A word is Q3.45, from −4 to just under 4. The multiplier sees only the top 31 bits of `a` and `b`
(rounded down), and its product is rounded down to a word; `c` keeps every bit. `boost` multiplies
a product by 256, for gains above 4. For converter values, Δf and positions, 4 is full scale, so
the adder's saturation is also the end of their range.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass, replace

from amaranth import Const, Signal, Value

from fmafm.models.vocabulary.block import Block
from fmafm.models.vocabulary.errors import BuildError

_TOO_MUCH = "a statement is c + a * b, with one product and one addition: split it with `let`"


class Role(enum.Enum):
    CONSTANT = enum.auto()
    SETTING = enum.auto()  # written by the host, in two banks
    STATE = enum.auto()  # zero after a restart
    KEPT = enum.auto()  # only for the host to read back
    TEMPORARY = enum.auto()  # shares its memory with others
    INPUT = enum.auto()
    FLAG = enum.auto()


class Kind(enum.IntEnum):
    WRITE = 0
    WATCHED = 1  # a write that reports saturation
    COMPARE = 2  # sets a flag if the sum is negative
    EMIT = 3  # always writes; the condition sends the result to the ring


@dataclass(eq=False)
class Variable:
    role: Role
    name: str = ""
    value: float = 0.0
    signal: Value | None = None
    owner: Block | None = None
    """Only this block writes it, and it lives in that block's engine."""
    source: Variable | None = None
    """For an input: the variable in another engine that it follows."""

    def __mul__(self, other: Operand) -> Sum:
        return Sum(0.0, self, other)

    def __neg__(self) -> Sum:
        return -(self * 1.0)

    def __add__(self, other: Operand | Sum) -> Sum:
        return product(other).plus(self)

    def __sub__(self, other: Operand | Sum) -> Sum:
        return (-product(other)).plus(self)

    def __rsub__(self, other: float) -> Sum:
        return (-self).plus(other)


Operand = Variable | float


@dataclass(frozen=True)
class Sum:
    """c ± a·b."""

    c: Operand
    a: Operand
    b: Operand
    negate: bool = False
    boosted: bool = False

    def __mul__(self, other: object) -> Sum:
        raise BuildError(_TOO_MUCH)

    __add__ = __sub__ = __mul__

    def __neg__(self) -> Sum:
        return replace(product(self), negate=not self.negate)

    def __rsub__(self, other: float) -> Sum:
        return (-self).plus(other)

    def plus(self, c: Operand) -> Sum:
        return replace(self, c=c)


def product(value: Operand | Sum) -> Sum:
    if not isinstance(value, Sum):
        return Sum(0.0, value, 1.0)
    if value.c != 0.0:
        raise BuildError(_TOO_MUCH)
    return value


def boost(product: Sum) -> Sum:
    """256 times the product."""
    return replace(product, boosted=True)


@dataclass(frozen=True, eq=False)
class Condition:
    """A bit of ordinary logic, with the variables that it depends on."""

    value: Value
    reads: frozenset[Variable] = frozenset()

    def __bool__(self) -> bool:
        raise BuildError(
            "a condition is known only in the gateware: give it as `when=`, not to `if`"
        )

    def __invert__(self) -> Condition:
        return Condition(~self.value, self.reads)

    def __and__(self, other: Condition) -> Condition:
        return Condition(self.value & other.value, self.reads | other.reads)

    def __or__(self, other: Condition) -> Condition:
        return Condition(self.value | other.value, self.reads | other.reads)


ALWAYS = Condition(Const(1))
NEVER = Condition(Const(0))


@dataclass(frozen=True, eq=False)
class Statement:
    engine: int
    kind: Kind
    d: Variable
    c: Variable
    a: Variable
    b: Variable
    negate: bool
    boosted: bool
    when: Condition
    zero: Condition
    late: bool = False
    """In `frame` and `tick`: runs at the end. In `step`: runs in the last step only."""
    slot: int | None = None
    mean: Variable | None = None


@dataclass(frozen=True, eq=False)
class Tap:
    """`signal` follows each write to `variable`. With no `full_scale` it has the lowest bits."""

    variable: Variable
    signal: Signal
    full_scale: float
