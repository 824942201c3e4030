"""What the blocks have in common: two streams, and settings as constants or as ports."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from amaranth import Const, Value
from amaranth.lib import data, stream, wiring
from amaranth.lib.wiring import In, Out
from numpy.typing import ArrayLike, NDArray

from fmafm.gateware.parameters import Parameters, Quantity, Word
from fmafm.models.vocabulary.errors import InputError

Floats = NDArray[np.float64]
T = TypeVar("T")


@dataclass(frozen=True)
class Design:
    """A block's number formats, and the unrounded values of its settings."""

    takes: Mapping[str, Word]
    gives: Mapping[str, Word]
    settings: Mapping[str, Word]
    values: Mapping[str, float]

    @property
    def words(self) -> dict[str, int]:
        return {name: word.encode(self.values[name]) for name, word in self.settings.items()}


def _stream(fields: Mapping[str, Word]) -> stream.Signature:
    """A payload of one number is that number, so that one block can feed the next."""
    shapes = {name: word.shape for name, word in fields.items()}
    first, *others = shapes.values()
    return stream.Signature(data.StructLayout(shapes) if others else first)


def may_go_unused(part: T, allowed: bool = True) -> T:
    """Turn off Amaranth's warning that `part` was made and never elaborated."""
    part._MustUse__silence = allowed  # type: ignore[attr-defined]
    return part


class Streamed(wiring.Component):
    """Gives one item on the stream `o` for each that it takes from the stream `i`."""

    latency: int
    """Clocks from the one in which `i` moves an item to the first in which `o` has its result."""
    interval: int
    """The fewest clocks from one item to the next."""

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        """`arguments` are the `locals()` of a block's constructor, as it starts."""
        may_go_unused(self)  # a refusal is the only message
        given = {name: x for name, x in arguments.items() if name not in ("self", "__class__")}
        ports = given.pop("ports")
        if ports not in (True, False):
            raise InputError(f"ports must be True or False, not {ports!r}")
        self._has_ports, self._parameters = ports, Parameters(given)
        self._design = design = self._designed(self._parameters)
        members = {"i": In(_stream(design.takes)), "o": Out(_stream(design.gives))}
        if ports:
            words = design.words
            inputs = {n: Out(word.shape, init=words[n]) for n, word in design.settings.items()}
            members["settings"] = In(wiring.Signature(inputs))
        super().__init__(members)
        may_go_unused(self, False)

    @staticmethod
    def _designed(p: Parameters) -> Design:
        raise NotImplementedError

    def words(self, **changes: Quantity | None) -> dict[str, int]:
        """The word for each port in `settings`, with these parameters changed."""
        given = may_go_unused(self)._parameters.given
        free = [name for name in given if name.split("_")[-1] != "width"]
        for name in changes:
            if name not in free:
                raise InputError(
                    f"{name} is no parameter that ports can change: choose from {', '.join(free)}"
                )
        return self._designed(Parameters({**given, **changes})).words

    def _setting(self, name: str) -> Value:
        if self._has_ports:
            return getattr(self.settings, name)
        return Const(self._design.words[name], self._design.settings[name].shape)

    def _series(self, **inputs: ArrayLike) -> list[Floats]:
        """A model's inputs, as arrays of one length."""
        may_go_unused(self)
        try:
            arrays = np.broadcast_arrays(
                *(np.asarray(x, dtype=np.float64) for x in inputs.values())
            )
        except (TypeError, ValueError):
            arrays = ()
        if not arrays or arrays[0].ndim != 1 or not np.isfinite(arrays).all():
            raise InputError(f"{', '.join(inputs)}: give one finite number for each sample")
        return list(arrays)
