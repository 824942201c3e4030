"""A program written for a released register table still means the same. The table may only grow."""

import csv
from pathlib import Path

from fmafm.models.tables.registers import REGISTERS
from fmafm.models.vocabulary.status import STATUS

STORED = Path(__file__).parents[1] / "stored" / "release-51533f4"


def released_registers():
    with (STORED / "registers.csv").open(encoding="utf-8", newline="") as file:
        rows = {row["name"]: row for row in csv.DictReader(file)}
    assert len(rows) == 117
    return rows


def test_registers_keep_their_addresses_and_scales():
    rows = released_registers()
    released = {name: (int(row["address"], 16), float(row["scale"])) for name, row in rows.items()}
    assert {name: (REGISTERS[name].address, REGISTERS[name].format.scale) for name in rows} == (
        released
    )


def test_fields_keep_their_bits():
    released = {name: tuple(row["fields"].split()) for name, row in released_registers().items()}
    assert {name: REGISTERS[name].fields[: len(old)] for name, old in released.items()} == released


def test_status_flags_keep_their_bits():
    released = tuple((STORED / "status.txt").read_text(encoding="utf-8").split())
    assert STATUS[:22] == released
