"""What commands show and save. Results go to standard output, all else to standard error."""

from __future__ import annotations

import json
import math
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fmafm.files.atomic import atomic_write, check_writable
from fmafm.models.vocabulary.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURE_FORMATS = ("png", "svg", "pdf")


def check_outputs(
    output: Path | None, plot: Path | None, force: bool, inputs: Sequence[str | Path | None] = ()
) -> None:
    """Refuse, before any work starts, outputs that cannot be written or would destroy a file."""
    if plot and plot.suffix[1:].lower() not in _PICTURE_FORMATS:
        raise InputError(f"--plot {plot}: the name must end in .png, .svg or .pdf.")
    taken = {os.path.realpath(os.path.expanduser(path)) for path in inputs if path}
    for path in filter(None, (output, plot)):
        real = os.path.realpath(path.expanduser())
        if real in taken:
            raise InputError(f"{path} is already an input or output here. Choose another name.")
        taken.add(real)
        check_writable(path, force)


def _plain(value: Any) -> Any:
    """`value` in JSON's types. JSON has no NaN or infinity, so they become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.9g}"
    if isinstance(value, dict):
        return ", ".join(f"{key} {_text(item)}" for key, item in value.items())
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    return "-" if value is None else str(value)


def format_table(rows: Sequence[Sequence[Any]]) -> str:
    """Rows of values in aligned columns."""
    cells = [[_text(_plain(value)) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def warn(message: str) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def report(result: Mapping[str, Any], as_json: bool, text: str | None = None) -> None:
    """Print `result` as strict JSON; or else `text`, by default a line for each key.

    The entries of `result["warnings"]` also go to standard error.
    """
    plain = _plain(result)
    for message in plain.get("warnings", ()):
        warn(message)
    if as_json:
        print(json.dumps(plain, allow_nan=False))
    else:
        print(text or format_table([item for item in plain.items() if item[0] != "warnings"]))


@contextmanager
def progress(description: str) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal's standard error. Yields a function that takes the fraction done."""
    from rich.console import Console
    from rich.progress import Progress

    hidden = not sys.stderr.isatty()
    console = Console(stderr=True, quiet=hidden)
    with Progress(console=console, transient=True, redirect_stdout=False, disable=hidden) as bar:
        task = bar.add_task(description.replace("[", r"\["), total=1.0)
        yield lambda fraction: bar.update(task, completed=fraction)


@contextmanager
def figure(
    path: Path, force: bool, title: str = "", size: tuple[float, float] = (7.0, 5.5)
) -> Iterator[Figure]:
    """A figure, `size` in inches, that is saved atomically when the block ends. Needs no screen."""
    from matplotlib.figure import Figure

    canvas = Figure(figsize=size, dpi=130, layout="constrained")
    if title:
        canvas.suptitle(title, parse_math=False)  # a file's name is text, even with $ in it
    yield canvas
    with atomic_write(path, force) as file:
        canvas.savefig(file, format=path.suffix[1:].lower())
