"""Binary arrays on disk, read a piece at a time: `.npy` and WAV. Nothing is unpickled or mapped."""

import math
import os
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from fmafm.files.text import parsing
from fmafm.models.vocabulary.errors import InputError

NPY_MAGIC = b"\x93NUMPY"
WAV_MAGICS = (b"RIFF", b"RF64")
_PIECE_BYTES = 1 << 24
_WAV_PCM, _WAV_FLOAT, _WAV_EXTENSIBLE = 1, 3, 0xFFFE
_WAV_MAX_CHUNKS = 1000


@dataclass(frozen=True)
class StoredArray:
    """An array that starts `offset` bytes into a file, its last index running fastest."""

    path: Path
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    def read(self, start: int, count: int, stride: int = 1) -> NDArray[Any]:
        """`count` items, `stride` apart, from the flat index `start`."""
        size = self.dtype.itemsize
        per_piece = max(_PIECE_BYTES // (size * stride), 1)
        result = np.empty(count, self.dtype)
        with parsing(self.path, "binary"), self.path.open("rb") as file:
            for done in range(0, count, per_piece):
                wanted = min(per_piece, count - done)
                file.seek(self.offset + (start + done * stride) * size)
                span = (wanted - 1) * stride + 1
                piece = np.frombuffer(file.read(span * size), self.dtype, span)
                result[done : done + wanted] = piece[::stride]
        return result


def open_npy(path: Path) -> tuple[StoredArray, bool]:
    """The array as stored, and whether the array that was saved is its transpose."""
    with parsing(path, ".npy"), path.open("rb") as file:
        old = npy.read_magic(file) == (1, 0)
        if not old and int.from_bytes(file.peek(4)[:4], "little") > 1 << 16:
            raise ValueError("its header is too long")
        read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
        shape, transposed, dtype = read_header(file)
        offset = file.tell()
    if dtype.kind not in "iuf":
        held = "pickled Python objects, which are never loaded" if dtype.hasobject else dtype
        raise InputError(f"{path} holds {held}. Save a plain array of real numbers.")
    if min(shape, default=0) < 1:
        raise InputError(f"{path} holds no array of values: its shape is {shape}.")
    if offset + math.prod(shape) * dtype.itemsize > path.stat().st_size:
        raise InputError(f"{path} is cut short: it should hold an array of shape {shape}.")
    return StoredArray(path, offset, dtype, shape[::-1] if transposed else shape), transposed


def open_wav(path: Path) -> tuple[StoredArray, float, bool]:
    """The samples by frame and channel, the rate, and whether the file ends early."""
    with parsing(path, "WAV"), path.open("rb") as file:
        if file.read(12)[8:] != b"WAVE":
            raise ValueError("it holds no sound")
        layout, long_size = None, None
        for _ in range(_WAV_MAX_CHUNKS):
            name, size = struct.unpack("<4sI", file.read(8))
            if name == b"data":
                break
            body = file.read(min(size, 40))
            file.seek(size + size % 2 - len(body), os.SEEK_CUR)
            if name == b"fmt ":
                layout = body
            elif name == b"ds64":
                (long_size,) = struct.unpack_from("<Q", body, 8)
        if layout is None or name != b"data":
            raise ValueError("its format or data chunk is missing")
        coding, channels, rate, _, frame_bytes = struct.unpack_from("<HHIIH", layout)
        if coding == _WAV_EXTENSIBLE:
            (coding,) = struct.unpack_from("<H", layout, 24)
        types = {(_WAV_PCM, 1): "u1", (_WAV_PCM, 2): "<i2", (_WAV_PCM, 3): "V3"}
        types |= {(_WAV_PCM, 4): "<i4", (_WAV_FLOAT, 4): "<f4", (_WAV_FLOAT, 8): "<f8"}
        if not channels or (coding, frame_bytes / channels) not in types:
            raise ValueError("only uncompressed integers and floats are read")
        offset = file.tell()
    present = path.stat().st_size - offset
    size = long_size or size or present  # a recorder that was killed leaves the size at zero
    shape = (min(size, present) // frame_bytes, channels)
    dtype = np.dtype(types[coding, frame_bytes // channels])
    return StoredArray(path, offset, dtype, shape), float(rate), size > present


def wav_values(stored: NDArray[Any]) -> NDArray[np.float64]:
    """Signed codes, or floats, from WAV's unsigned 8-bit and packed 24-bit forms and the rest."""
    if stored.dtype.kind == "V":
        padded = np.zeros((len(stored), 4), np.uint8)
        padded[:, 1:] = stored.view(np.uint8).reshape(-1, 3)
        return padded.view("<i4")[:, 0] / 256.0
    return stored.astype(np.float64) - 128.0 * (stored.dtype.kind == "u")
