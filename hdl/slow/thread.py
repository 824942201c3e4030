"""The statements that a block can write.

A program has three threads, each of which behaves as if its statements ran in order. `step` runs
once a step, `frame` once a frame, and `tick` once in `Profile.frames_per_tick` frames.

`frame` sees `step` only through `Scope.mean` and `Scope.last`, which hold the previous frame's
values. `step` and the fast path see `frame` through statements marked `late`, which take effect
as the next frame starts. `tick` sees variables as they were when it began, and `frame` sees its
results in its last frame. Only the settings can change in the middle of a tick.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from amaranth import Signal, signed

from fmafm.hdl.slow.terms import (
    ALWAYS,
    NEVER,
    Condition,
    Kind,
    Operand,
    Role,
    Statement,
    Sum,
    Variable,
    product,
)
from fmafm.models.vocabulary.block import Block, Rate
from fmafm.models.vocabulary.errors import BuildError
from fmafm.models.vocabulary.formats import COUNT, OPERAND_BITS

if TYPE_CHECKING:
    from fmafm.hdl.slow.program import Program


@dataclass(frozen=True)
class Thread:
    """One block's way to add statements at one rate."""

    program: Program
    block: Block
    rate: Rate

    def set(
        self,
        d: Variable,
        value: Operand | Sum,
        *,
        when: Condition = ALWAYS,
        zero: Condition = NEVER,
        kind: Kind = Kind.WRITE,
        late: bool = False,
        slot: int | None = None,
        mean: Variable | None = None,
    ) -> Variable:
        """``d = 0`` if `zero` holds, or else ``d = value`` if `when` does.

        `slot` fixes the statement's clock within a step. `Scope.mean` uses `mean`.
        """
        block = self.block
        if d.owner != block or d.role not in (Role.STATE, Role.TEMPORARY, Role.FLAG):
            raise BuildError(f"the block {block.name} cannot write {d.name or 'that variable'}")
        if not isinstance(value, Sum):
            outside = isinstance(value, Variable) and self._is_outside(value)
            value = product(value) if outside else Sum(value, 0.0, 0.0)
        c, a, b = (self.program.operand(x) for x in (value.c, value.a, value.b))
        # Only the first factor can come from outside the engine's memory.
        a, b = (b, a) if self._is_outside(b) and not self._is_outside(a) else (a, b)
        b, c = (self.let(x) if self._is_outside(x) else x for x in (b, c))
        how = (value.negate, value.boosted, when, zero, late, slot, mean)
        self.program.add_statement(
            self.rate, Statement(block.engine, kind, d, c, self._near(a), b, *how)
        )
        return d

    def _is_outside(self, x: Variable) -> bool:
        return x.role is Role.INPUT or (x.owner is not None and x.owner.engine != self.block.engine)

    def _near(self, x: Variable) -> Variable:
        """A variable of another engine comes as an input, with the bits that a factor has."""
        if x.role is Role.INPUT or not self._is_outside(x):
            return x
        if x.role is Role.SETTING:
            raise BuildError(f"the block {self.block.name} is not on the engine that has {x.name}")
        return Variable(Role.INPUT, signal=self.program.tap(x, signed(OPERAND_BITS)), source=x)

    def let(self, value: Operand | Sum, *, zero: Condition = NEVER) -> Variable:
        """A new variable that lasts until the end of this pass."""
        return self.set(Variable(Role.TEMPORARY, owner=self.block), value, zero=zero)

    def below(self, left: Operand, right: Operand | Sum, *, late: bool = False) -> Condition:
        """Whether ``left < right``. The answer stands until this statement runs again."""
        signal = Signal(name="flag")
        flag = Variable(Role.FLAG, signal=signal, owner=self.block)
        self.set(flag, (-product(right)).plus(left), kind=Kind.COMPARE, late=late)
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

    def low_pass(self, y: Variable, x: Variable, rate: Variable) -> Variable:
        """y += rate·(x − y)."""
        return self.set(y, y + self.let(x - y) * rate)

    def increment(self, x: Variable, first: Sum, second: Sum, when: Condition = ALWAYS) -> Variable:
        """x = `first`, plus `second` if `when` holds: to be added to an integrator once each pass.

        Adding a variable drops its low bits. They go into the next pass, so nothing drifts.
        """
        self.set(x, x - x)
        self.set(x, x + first)
        return self.set(x, x + second, when=when)

    def count(self, x: Variable, when: Condition = ALWAYS, zero: Condition = NEVER) -> None:
        """Add one to a variable in the `COUNT` format."""
        self.set(x, x + COUNT, when=when, zero=zero)

    def emit(
        self, value: Sum, when: Condition, keep: Variable | None = None, zero: Condition = NEVER
    ) -> None:
        """Send `value` to the ring if `when` holds. `keep` takes it in any case.

        If `zero` holds, `keep` takes only the bits that a record has no room for. They go into the
        next record, so that a stream's mean has no bias.
        """
        d = keep or Variable(Role.TEMPORARY, owner=self.block)
        self.set(d, value, when=when, zero=zero, kind=Kind.EMIT)
