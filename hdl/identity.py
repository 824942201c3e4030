"""A number that changes with the gateware's source, so that a host can tell an old bitstream."""

import ast
import functools
import hashlib
from collections.abc import Iterator
from pathlib import Path

_SOURCES = (
    ("hdl", ("**/*.py",)),
    ("boards", ("converters/*.py", "platforms/*.py", "board.py", "instrument.py", "top.py")),
    ("models", ("channels.py", "jitter_sampling.py", "profile.py")),
)


def _words(node: object) -> Iterator[str]:
    """A syntax tree without its docstrings, and without the empty fields that Pythons differ in."""
    if isinstance(node, list):
        yield "["
        for item in node:
            yield from _words(item)
        yield "]"
    elif isinstance(node, ast.Constant):
        yield from [repr(node.value)] * (node.value != "")
    elif not isinstance(node, ast.AST):
        yield repr(node)
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        yield type(node).__name__
        for name, value in sorted(ast.iter_fields(node)):
            if value is not None and value != []:
                yield from (name, *_words(value))


def source_hash(texts: list[bytes]) -> int:
    """40 bits. Comments, docstrings, layout and line endings do not count."""
    words = " ".join(_words([ast.parse(text) for text in texts]))
    return int.from_bytes(hashlib.sha256(words.encode()).digest()[:5], "little")


@functools.cache
def design_hash() -> int:
    paths = [
        path
        for package, patterns in _SOURCES
        for pattern in patterns
        for path in sorted((Path(__file__).parents[1] / package).glob(pattern), key=Path.as_posix)
    ]
    return source_hash([path.read_bytes() for path in paths])
