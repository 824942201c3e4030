"""The configuration bits of a packed iCE40UP5K bitstream, and Project IceStorm's map of them."""

import functools
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from fmafm.boards import tools
from fmafm.models.vocabulary.errors import DeviceError, InputError

Tile = tuple[int, int]
Bit = tuple[int, int]

_CHIPDB_FOLDERS = (
    "/usr/share/fpga-icestorm/chipdb",
    "/usr/share/icestorm",
    "/usr/share/icebox",
    "/usr/local/share/icebox",
    "/opt/homebrew/share/icestorm/chipdb",
)


@functools.cache
def _bits(names: str) -> tuple[Bit, ...]:
    return tuple((int(row), int(column)) for row, column in re.findall(r"B(\d+)\[(\d+)\]", names))


class Configuration:
    """Every tile's bits, as rows of "0" and "1", and every block RAM's 256 words."""

    def __init__(self, bitstream: Path) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            shutil.copy(bitstream, Path(scratch, "top.bin"))
            try:
                tools.run(Path(scratch), "iceunpack", "top.bin", "top.asc")
            except DeviceError as error:
                raise InputError(f"{bitstream} is damaged: {error}") from error
            text = Path(scratch, "top.asc").read_text(errors="replace")
        self.kinds: dict[Tile, str] = {}
        self.rows: dict[Tile, list[str]] = {}
        for kind, x, y, rows in re.findall(r"^\.(\w+)_tile (\d+) (\d+)\n([01\n]+)", text, re.M):
            self.kinds[int(x), int(y)], self.rows[int(x), int(y)] = kind, rows.split()
        self.tables: dict[Tile, list[int]] = {
            (int(x), int(y)): [
                int(row, 16) >> 16 * k & 0xFFFF for row in rows.split() for k in range(16)
            ]
            for x, y, rows in re.findall(r"^\.ram_data (\d+) (\d+)\n([0-9a-f\n]+)", text, re.M)
        }
        self.extra_bits: list[str] = re.findall(r"^\.extra_bit (.*)", text, re.M)

    def read(self, tile: Tile, bits: tuple[Bit, ...]) -> str:
        rows = self.rows[tile]
        return "".join([rows[row][column] for row, column in bits])

    def flip(self, tile: Tile, bit: Bit) -> None:
        row, column = bit
        old = self.rows[tile][row]
        self.rows[tile][row] = old[:column] + "10"[int(old[column])] + old[column + 1 :]

    def table_rows(self, tile: Tile) -> list[int]:
        """A block RAM's contents as its sixteen INIT parameters."""
        words = self.tables.get(tile, [0] * 256)
        return [sum(words[16 * row + k] << 16 * k for k in range(16)) for row in range(16)]

    def pack(self, target: Path) -> None:
        """Write a bitstream with a valid checksum."""
        lines = [".comment", ".device 5k"]
        for (x, y), rows in self.rows.items():
            lines += [f".{self.kinds[x, y]}_tile {x} {y}", *rows]
        for x, y in self.tables:
            lines += [f".ram_data {x} {y}", *(f"{row:064x}" for row in self.table_rows((x, y)))]
        lines += [f".extra_bit {bit}" for bit in self.extra_bits]
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, "top.asc").write_text("\n".join(lines) + "\n")
            tools.run(Path(scratch), "icepack", "top.asc", "top.bin")
            shutil.copy(Path(scratch, "top.bin"), target)


def find_chip_database() -> Path:
    chosen = os.environ.get("FMAFM_CHIPDB")
    for path in [Path(chosen)] if chosen else [Path(f, "chipdb-5k.txt") for f in _CHIPDB_FOLDERS]:
        if path.is_file():
            return path
    raise DeviceError(
        "simulating a bitstream needs Project IceStorm's chipdb-5k.txt: install it (Debian and "
        "Ubuntu: apt install fpga-icestorm-chipdb), or give its path in FMAFM_CHIPDB"
    )


class ChipDatabase:
    """What each configuration bit does, and which wires have which names."""

    def __init__(self) -> None:
        text = find_chip_database().read_text()
        first_net, first_switch = text.index("\n.net "), text.index("\n.buffer ")
        self._switches = text[first_switch:]
        self.sections: dict[str, list[list[str]]] = {
            title: [line.split() for line in body.splitlines()]
            for title, body in re.findall(r"^\.(.+)\n((?:.+\n)*)", text[: first_net + 1], re.M)
        }
        self.functions: dict[tuple[str, str], tuple[Bit, ...]] = {
            (title.partition("_")[0], name): _bits(" ".join(bits))
            for title, lines in self.sections.items()
            if "_tile_bits" in title
            for name, *bits in lines
        }
        # Wires that only join switches need no names.
        self.wires: dict[str, int] = {}
        wire = 0
        pattern = r"^(?:\.net (\d+)|(\d+ \d+ (?!sp|local).+))"
        for number, name in re.findall(pattern, text[first_net:first_switch], re.M):
            if number:
                wire = int(number)
            else:
                self.wires[name] = wire

    def closed_switches(self, configuration: Configuration) -> Iterator[tuple[int, int]]:
        """Each wire that a switch drives, and the wire that it is driven from."""
        pattern = r"^\.\w+ (\d+) (\d+) (\d+) (.+)(\n[01 2-9\n]+)"
        for x, y, sink, names, choices in re.findall(pattern, self._switches, re.M):
            setting = configuration.read((int(x), int(y)), _bits(names))
            if "1" in setting and (rest := choices.partition(f"\n{setting} ")[2]):
                yield int(sink), int(rest.partition("\n")[0])
