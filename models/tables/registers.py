"""The register table, gathered from the blocks. Addresses are kept for good."""

import hashlib
import json
from dataclasses import replace

from fmafm.models.blocks.rows import ROWS
from fmafm.models.tables.channels import CHANNELS
from fmafm.models.tables.images import BLOCKS
from fmafm.models.vocabulary.profile import Profile

MAGIC = int.from_bytes(b"FMAFM", "little")
PROTOCOL_VERSION = 1

BLOCK_OF = {register.name: block for block in BLOCKS for register in block.table.values()}
_ALL = (register for block in BLOCKS for register in block.table.values())
REGISTERS = {r.name: r for r in sorted(_ALL, key=lambda r: r.address)}

_PLACES = {channel.row: name for name, channel in CHANNELS.items()}
_BITS = ("on", *(_PLACES.get(place, "unused") for place in range(max(_PLACES) + 1)))
REGISTERS[ROWS["channels"].name] = replace(ROWS["channels"], fields=_BITS)


def pack(register: str, *names: str, **switches: bool) -> int:
    """The value of a register that is a set of bits, with those named, and those given as true."""
    return REGISTERS[register].pack(*names, **switches)


def as_json() -> str:
    """The table, for programs in other languages. word = value·scale."""
    rows = [
        {
            "name": r.name,
            "address": r.address,
            "storage": r.storage.value,
            "feature": BLOCK_OF[r.name].feature,
            "scale": r.format.scale,
            "unit": r.unit,
            "limits": r.limits,
            "reset": r.reset,
            "fields": r.fields,
            "description": r.description,
        }
        for r in REGISTERS.values()
    ]
    table = {"format_version": 1, "map_hash": map_hash(), "registers": rows}
    return json.dumps(table, indent=1, ensure_ascii=False)


def _hash(value: object) -> int:
    return int.from_bytes(hashlib.sha256(repr(value).encode()).digest()[:5], "little")


def map_hash() -> int:
    """40 bits that change with any address, format or field."""
    return _hash([(r.name, r.address, r.format.scale, r.fields) for r in REGISTERS.values()])


def image_hash(profile: Profile) -> int:
    return _hash((profile.board, profile.image))
