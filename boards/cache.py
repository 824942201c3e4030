"""The per-user cache of whatever takes long to build."""

import hashlib
import os
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path

import filelock
import platformdirs

from fmafm.models.vocabulary.errors import DeviceError


def cache_folder() -> Path:
    """The folder that FMAFM_CACHE names, or else the user's cache."""
    chosen = os.environ.get("FMAFM_CACHE")
    return Path(chosen).expanduser().absolute() if chosen else platformdirs.user_cache_path("fmafm")


def cached_build(name: str, key_parts: Iterable[object], builder: Callable[[Path], object]) -> Path:
    """The folder that `builder(folder)` filled for this key, calling it only if there is none.

    Paths in `key_parts` count by their content, anything else by its `repr`. One process builds
    while the others wait. The folder is renamed into place when it is whole, so what is built
    must not refer to the folder's own path.
    """
    digest = hashlib.sha256()
    for part in key_parts:
        content = part.read_bytes() if isinstance(part, Path) else repr(part).encode()
        digest.update(hashlib.sha256(content).digest())
    folder = cache_folder() / f"{name}-{digest.hexdigest()[:20]}"
    if folder.is_dir():
        return folder
    partial = folder.with_name(folder.name + ".partial")
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(folder.with_name(folder.name + ".lock")):
            if not folder.is_dir():
                shutil.rmtree(partial, ignore_errors=True)
                partial.mkdir()
                try:
                    builder(partial)
                    partial.rename(folder)
                finally:
                    shutil.rmtree(partial, ignore_errors=True)
    except OSError as error:
        raise DeviceError(
            f"cannot build in {folder.parent}: {error}. FMAFM_CACHE can name another folder"
        ) from error
    return folder
