"""A program of the slow path: its blocks' statements, and the logic that they need."""

from collections.abc import Mapping

from amaranth import Module, Shape, Signal, Value

from fmafm.hdl.slow.scope import Scope
from fmafm.hdl.slow.terms import Operand, Role, Statement, Tap, Variable
from fmafm.models.vocabulary.block import Block, Rate, check_together
from fmafm.models.vocabulary.errors import BuildError
from fmafm.models.vocabulary.formats import FULL_SCALE
from fmafm.models.vocabulary.profile import Profile


class Program:
    """Add every block first, and then their statements. `Machine` drives the signals here."""

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self.m = Module()
        self.scopes: dict[str, Scope] = {}
        self.taps: list[Tap] = []
        self.boundary = Signal()
        """High for one clock between two passes of `frame`."""
        self.step_boundary = Signal()
        """High at that clock of every step."""
        self.tick_boundary = Signal()
        """High with the `boundary` that begins a tick."""
        self.clearing = Signal()
        """High while a restart clears the state."""
        self.saturation = Signal()
        """High as a `WATCHED` statement saturates."""
        self._statements: dict[Rate, list[Statement]] = {rate: [] for rate in Rate}
        self._constants: dict[float, Variable] = {}

    def add(self, block: Block, ports: Mapping[str, Value] | None = None) -> Scope:
        """The settings named in `ports` are these signals, and not words in memory.

        Such a signal has the top bits of the register's word, 31 at most, or else its switches.
        """
        check_together([*(scope.block for scope in self.scopes.values()), block])
        self.scopes[block.name] = Scope(self, block, ports or {})
        return self.scopes[block.name]

    def __contains__(self, block: Block) -> bool:
        return block.name in self.scopes

    @property
    def engines(self) -> int:
        return 1 + max(scope.block.engine for scope in self.scopes.values())

    def statements(self, rate: Rate) -> tuple[Statement, ...]:
        return tuple(self._statements[rate])

    def add_statement(self, rate: Rate, statement: Statement) -> None:
        self._statements[rate].append(statement)

    def operand(self, x: Operand) -> Variable:
        if isinstance(x, Variable):
            return x
        return self._constants.setdefault(x, Variable(Role.CONSTANT, value=x))

    def tap(self, variable: Variable, shape: Shape, full_scale: float = FULL_SCALE) -> Signal:
        """A signal that follows each write to it: rounded down, wrapped at ±`full_scale`."""
        for tap in self.taps:
            if (tap.variable, tap.signal.shape(), tap.full_scale) == (variable, shape, full_scale):
                return tap.signal
        signal = Signal(shape, name=variable.name.replace(".", "_") or "tap", reset_less=True)
        self.taps.append(Tap(variable, signal, full_scale))
        return signal

    def check(self) -> None:
        """Refuse a state that nothing writes."""
        written = {v for rate in Rate for s in self._statements[rate] for v in (s.d, s.mean)}
        for scope in self.scopes.values():
            for variable in scope.variables.values():
                if variable.role is Role.STATE and variable not in written:
                    shown = any(scope.s[c.name] is variable for c in scope.block.channels)
                    why = ", which a channel names" * shown
                    raise BuildError(f"nothing writes the state {variable.name}{why}")
