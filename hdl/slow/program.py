"""The language of the slow path. Each statement is one clock of ``d = saturate(c ± a·b)``.

A word is Q3.45, from −4 to just under 4. The multiplier sees only the top 31 bits of `a` and `b`
(rounded down), and its product is rounded down to a word; `c` keeps every bit. `boost` multiplies
a product by 256, for gains above 4. For converter values, Δf and positions, 4 is full scale, so
the adder's saturation is also the end of their range.

A program has two threads, each of which behaves as if its statements ran in order. `step` runs
once a step and `frame` once a frame. `frame` sees `step` only through `Program.mean` and
`Program.last`, which hold the previous frame's values; `step` and the fast path see `frame`
through statements marked `late`, which take effect as the next frame starts.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass, field, replace

from amaranth import Const, Module, Shape, Signal, Value

from fmafm.models.vocabulary.formats import COUNT, FULL_SCALE
from fmafm.models.vocabulary.profile import Profile
from fmafm.models.vocabulary.status import SWITCHES


class Role(enum.Enum):
    CONSTANT = enum.auto()
    SETTING = enum.auto()  # written by the host, in two banks
    STATE = enum.auto()  # zero after a restart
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
    full_scale: float = FULL_SCALE

    def __mul__(self, other: Operand) -> Sum:
        return Sum(0.0, self, other)

    def __neg__(self) -> Sum:
        return -(self * 1.0)

    def __add__(self, other: Operand | Sum) -> Sum:
        return _product(other)._with(self)

    def __sub__(self, other: Operand | Sum) -> Sum:
        return (-_product(other))._with(self)

    def __rsub__(self, other: float) -> Sum:
        return (-self)._with(other)


Operand = Variable | float


@dataclass(frozen=True)
class Sum:
    """c ± a·b."""

    c: Operand
    a: Operand
    b: Operand
    negate: bool = False
    boosted: bool = False

    def __neg__(self) -> Sum:
        return replace(_product(self), negate=not self.negate)

    def __rsub__(self, other: float) -> Sum:
        return (-self)._with(other)

    def _with(self, c: Operand) -> Sum:
        return replace(self, c=c)


def _product(value: Operand | Sum) -> Sum:
    if not isinstance(value, Sum):
        return Sum(0.0, value, 1.0)
    if value.c != 0.0:
        raise TypeError("a statement holds one product and one addition")
    return value


def boost(product: Sum) -> Sum:
    """256 times the product."""
    return replace(product, boosted=True)


@dataclass(frozen=True, eq=False)
class Condition:
    """A bit of ordinary logic, with the variables that it depends on."""

    value: Value
    reads: frozenset[Variable] = frozenset()

    def __invert__(self) -> Condition:
        return Condition(~self.value, self.reads)

    def __and__(self, other: Condition) -> Condition:
        return Condition(self.value & other.value, self.reads | other.reads)

    def __or__(self, other: Condition) -> Condition:
        return Condition(self.value | other.value, self.reads | other.reads)


ALWAYS = Condition(Const(1))
NEVER = Condition(Const(0))


@dataclass(eq=False)
class Statement:
    kind: Kind
    d: Variable
    c: Variable
    a: Variable
    b: Variable
    negate: bool
    boosted: bool
    when: Condition
    late: bool = False
    """In `frame`: runs at its end. In `step`: runs in the last step only."""
    slot: int | None = None
    mean: Variable | None = None


@dataclass
class Thread:
    program: Program
    statements: list[Statement] = field(default_factory=list)

    def set(
        self,
        d: Variable,
        value: Operand | Sum,
        *,
        when: Condition = ALWAYS,
        kind: Kind = Kind.WRITE,
        late: bool = False,
        slot: int | None = None,
    ) -> Variable:
        """``d = value`` if `when` holds. `slot` fixes the statement's clock within a step."""
        if not isinstance(value, Sum):
            is_input = isinstance(value, Variable) and value.role is Role.INPUT
            value = _product(value) if is_input else Sum(value, 0.0, 0.0)
        c, a, b = (self.program.operand(x) for x in (value.c, value.a, value.b))
        if Role.INPUT in (b.role, c.role):
            raise TypeError("an input can only be the first factor of a product")
        self.statements.append(
            Statement(kind, d, c, a, b, value.negate, value.boosted, when, late, slot)
        )
        return d

    def let(self, value: Operand | Sum, *, kind: Kind = Kind.WRITE) -> Variable:
        """A new variable that lasts until the end of this pass."""
        return self.set(Variable(Role.TEMPORARY), value, kind=kind)

    def below(self, left: Operand, right: Operand | Sum) -> Condition:
        """Whether ``left < right``. The answer stands until this statement runs again."""
        signal = Signal(name="flag")
        flag = Variable(Role.FLAG, signal=signal)
        self.set(flag, (-_product(right))._with(left), kind=Kind.COMPARE)
        return Condition(signal, frozenset({flag}))

    def at_least(self, x: Variable, low: Operand | Sum) -> Condition:
        """Raise `x` to `low`, and say whether it was below."""
        under = self.below(x, low)
        self.set(x, low, when=under)
        return under

    def at_most(self, x: Variable, high: Operand) -> Condition:
        """Lower `x` to `high`, and say whether it was above."""
        over = self.below(high, x)
        self.set(x, high, when=over)
        return over

    def low_pass(self, name: str, x: Variable, rate: Variable) -> Variable:
        """y += rate·(x − y)."""
        y = self.program.state(name)
        return self.set(y, y + self.let(x - y) * rate)

    def increment(self, name: str, first: Sum, second: Sum) -> Variable:
        """The sum of two products, to be added to an integrator once each pass.

        Adding a variable drops its low bits. They go into the next pass, so nothing drifts.
        """
        x = self.program.state(name)
        self.set(x, x - x)
        self.set(x, x + first)
        return self.set(x, x + second)

    def count(self, x: Variable, when: Condition = ALWAYS) -> None:
        """Add one to a variable in the `COUNT` format."""
        self.set(x, x + COUNT, when=when)


class Program:
    """Statements, their variables, and the logic (`m`) that their conditions need."""

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self.step = Thread(self)
        self.frame = Thread(self)
        self.m = Module()
        self.boundary = Signal()
        """High for one clock between two passes of `frame`."""
        self.clearing = Signal()
        """High while a restart clears the state."""
        self._saturation = Signal()
        self.saturated = self.happened(self._saturation)
        """A `WATCHED` statement saturated during the previous frame."""
        self.variables: dict[str, Variable] = {}
        self._constants: dict[float, Variable] = {}

    def operand(self, x: Operand) -> Variable:
        if isinstance(x, Variable):
            return x
        return self._constants.setdefault(x, Variable(Role.CONSTANT, value=x))

    def setting(self, name: str) -> Variable:
        return self.variables.setdefault(name, Variable(Role.SETTING, name))

    def state(self, name: str) -> Variable:
        """The state of this name. The host can read it if the register table lists it."""
        return self.variables.setdefault(name, Variable(Role.STATE, name))

    def input(self, signal: Value) -> Variable:
        """A signed signal, whose whole range reads as −4 to 4."""
        return Variable(Role.INPUT, signal=signal)

    def output(self, name: str, shape: Shape, full_scale: float = FULL_SCALE) -> Signal:
        """A signal that follows each write to a state: rounded down, wrapped at ±`full_scale`."""
        variable = self.state(name)
        signal = Signal(shape, name=name, reset_less=True)
        variable.signal, variable.full_scale = signal, full_scale
        return signal

    def switches(self, name: str) -> dict[str, Condition]:
        """The bits of a setting, as conditions. They change together with the other settings."""
        fields = SWITCHES[name]
        bits = self.output(f"{name}_bits", Shape(len(fields)), full_scale=0)
        copy = self.frame.set(self.state(f"{name}_bits"), self.setting(name))
        return {key: Condition(bits[i], frozenset({copy})) for i, key in enumerate(fields)}

    def mean(self, name: str, x: Variable) -> Variable:
        """For `frame`: the mean of the step variable `x` over the previous frame."""
        total = self.state(f"{name}_total")
        self.step.set(total, total + x * (1 / self.profile.steps_per_frame))
        self.step.statements[-1].mean = self.state(name)
        return self.state(name)

    def last(self, name: str, x: Variable) -> Variable:
        """For `frame`: the step variable `x` as the previous frame left it."""
        return self.step.set(self.state(name), x, late=True)

    def sampled(self, signal: Value) -> Condition:
        """An outside signal, held still for the frame."""
        held = Signal(name="sampled")
        with self.m.If(self.boundary):
            self.m.d.sync += held.eq(signal)
        return Condition(held)

    def pending(self, pulse: Value) -> Signal:
        """High from a pulse until the next boundary."""
        pending = Signal(name="pending")
        self.m.d.sync += pending.eq(pulse | (pending & ~self.boundary))
        return pending

    def happened(self, pulse: Value) -> Condition:
        """Whether an outside signal was high at any clock of the previous frame."""
        return self.sampled(self.pending(pulse))
