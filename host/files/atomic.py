"""Files appear whole or not at all, and never replace another unless that was asked for."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from fmafm.models.vocabulary.errors import InputError


def _taken(path: Path) -> InputError:
    return InputError(
        f"{path} already exists. Choose another name, or replace it with --force "
        "(overwrite=True in Python)."
    )


def check_writable(path: str | Path, overwrite: bool = False) -> Path:
    """Raise now the error that writing `path` would raise after a long measurement."""
    path = Path(path).expanduser()
    folder = Path(os.path.realpath(path)).parent
    if path.exists() and not path.is_file():
        raise InputError(f"Cannot write {path}: it is a folder or a device. Give a file name.")
    if path.exists() and not overwrite:
        raise _taken(path)
    if not folder.is_dir():
        raise InputError(f"Cannot write {path}: the folder {folder} does not exist.")
    if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise InputError(f"Cannot write {path}: permission denied.")
    return path


def free_name(path: str | Path) -> Path:
    """`scan.gwy` if no such file exists, or else the first free one of `scan-2.gwy`, ..."""
    path = candidate = Path(path)
    number = 1
    while os.path.lexists(candidate):
        number += 1
        candidate = path.with_stem(f"{path.stem}-{number}")
    return candidate


@contextmanager
def atomic_write(path: str | Path, overwrite: bool = False) -> Iterator[BinaryIO]:
    """A binary file that takes the name `path` only if the block ends without an error."""
    path = check_writable(path, overwrite)
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".fmafm-{secrets.token_hex(6)}.part")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if not overwrite:
            try:
                os.link(draft, target)  # fails if the name was taken in the meantime
                return
            except OSError:  # or if the disk has no hard links, as on a USB stick
                if target.exists():
                    raise _taken(path) from None
        elif target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
