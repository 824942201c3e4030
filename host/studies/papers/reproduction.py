"""The papers' results, found again on the golden model and on the simulated gateware.

Each of `PAPERS` has a module of its name here with a function `reproduce(study)`, which yields
`Result`s and draws through `Study.figure`.
"""

import csv
import importlib
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from dataclasses import astuple, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, TypeVar

from matplotlib.figure import Figure

from fmafm.files.atomic import atomic_write, check_writable
from fmafm.files.stamp import make_stamp
from fmafm.models.vocabulary.errors import InputError
from fmafm.studies.sweeps import local_executor, sweep

T = TypeVar("T")

PAPERS = ("bueno", "vanassche", "salwik", "monteiro", "susuki")
DEVICES = ("model", "rtl")
"""The golden model and the gateware, in the order of a `Result`'s fields."""
_TABLE = "results.csv"


@dataclass(frozen=True)
class Result:
    """One figure of a paper. It has passed if both runs are within `tolerance` of `expected`.

    All four are in `unit`. A run that found nothing gives NaN, which fails. `gateware` is None
    only for a piece of pure mathematics.
    """

    name: str
    expected: float
    model: float
    gateware: float | None
    tolerance: float
    unit: str = ""
    passed: bool = field(init=False)

    def __post_init__(self) -> None:
        found = [value for value in (self.model, self.gateware) if value is not None]
        passed = all(abs(value - self.expected) <= self.tolerance for value in found)
        object.__setattr__(self, "passed", passed)

    @classmethod
    def of(
        cls,
        name: str,
        expected: float,
        found: Iterable[float],
        *,
        absolute: float = 0.0,
        relative: float = 0.0,
        unit: str = "",
    ) -> "Result":
        """`found` holds the values of the two `DEVICES`."""
        model, gateware = map(float, found)
        tolerance = absolute + relative * abs(expected)
        return cls(name, float(expected), model, gateware, float(tolerance), unit)


@dataclass(frozen=True)
class Study:
    """What a paper's module works with. `quick` asks for a subset that takes seconds."""

    executor: Executor
    folder: Path | None = None
    quick: bool = False
    overwrite: bool = False

    def sweep(self, function: Callable[..., T], cases: Iterable[Sequence[Any]]) -> list[T]:
        """`function(*case)` for each case, in parallel."""
        return sweep(function, cases, self.executor)

    def on_both(self, function: Callable[..., T], cases: Iterable[Sequence[Any]]) -> list[list[T]]:
        """For each case, `function(device, *case)` for the two `DEVICES`."""
        found = self.sweep(function, [(device, *case) for case in cases for device in DEVICES])
        return [found[i : i + 2] for i in range(0, len(found), 2)]

    @contextmanager
    def figure(self, name: str, size: tuple[float, float] = (9.0, 6.0)) -> Iterator[Figure]:
        """A figure, `size` in inches, that becomes `name`.png if there is a folder.

        `name` is the paper's, or starts with it and a hyphen.
        """
        canvas = Figure(figsize=size, dpi=100, layout="constrained")
        yield canvas
        if self.folder is not None:
            with atomic_write(self.folder / f"{name}.png", self.overwrite) as file:
                canvas.savefig(file, format="png")


def chosen(name: str | None) -> tuple[str, ...]:
    """The paper `name`, or all of them."""
    if name is None:
        return PAPERS
    if name.strip().lower() not in PAPERS:
        raise InputError(f"unknown paper {name!r}: choose from {', '.join(PAPERS)}")
    return (name.strip().lower(),)


def reproduce(
    name: str | None = None,
    *,
    executor: Executor | None = None,
    folder: str | Path | None = None,
    quick: bool = False,
    overwrite: bool = False,
    progress: Callable[[float], None] | None = None,
) -> list[Result]:
    """Reproduce one paper, or all five, and put the figures and results.csv in `folder`.

    The cases run on `executor`, by default on every core. Each result's name starts with its
    paper's.
    """
    papers = chosen(name)
    results: list[Result] = []
    path = None if folder is None else Path(folder).expanduser()
    if path is not None:
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file: the figures need a folder")
        path.mkdir(parents=True, exist_ok=True)
        for file in (path / _TABLE, *(f for paper in papers for f in path.glob(f"{paper}*.png"))):
            check_writable(file, overwrite)
    with ExitStack() as stack:
        study = Study(executor or stack.enter_context(local_executor()), path, quick, overwrite)
        for done, paper in enumerate(papers, 1):
            module = importlib.import_module(f"fmafm.studies.papers.{paper}")
            results += [replace(r, name=f"{paper}: {r.name}") for r in module.reproduce(study)]
            if progress:
                progress(done / len(papers))
    if path is not None:
        _write(path / _TABLE, results, overwrite)
    return results


def _write(path: Path, results: Sequence[Result], overwrite: bool) -> None:
    text = io.StringIO()
    for key, value in make_stamp({"gateware": "simulated"}).items():
        text.write(f"# {key} = {value}\n")
    table = csv.writer(text, lineterminator="\n")
    table.writerows([[item.name for item in fields(Result)], *map(astuple, results)])
    with atomic_write(path, overwrite) as file:
        file.write(text.getvalue().encode())
