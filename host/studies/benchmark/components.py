"""What each block of `fmafm.gateware` takes of each FPGA, placed and routed alone."""

from collections.abc import Sequence

from fmafm.boards.alone import Alone
from fmafm.boards.build import DEFAULT_SEED, Build, place_and_route
from fmafm.gateware.catalogue import TYPICAL, make
from fmafm.models.tables.images import profile_for
from fmafm.studies.benchmark.table import Cell, Row, Table

_FPGAS = {"icebreaker": "iCE40 UP5K", "ulx3s": "ECP5 25F"}


def _placed(name: str, board: str) -> Build:
    return place_and_route(Alone(profile_for(board), core=lambda *_: make(name, {})), DEFAULT_SEED)


def components(boards: Sequence[str], quick: bool) -> Table:
    rows: list[Row] = []
    for board in boards:
        for name in TYPICAL:
            built = _placed(name, board)
            rows.append({"board": board, "block": name, **built.used, "fmax_hz": built.fmax_hz})
    columns: dict[str, tuple[str, Cell]] = {
        "board": ("FPGA", _FPGAS.__getitem__),
        "block": ("Block", "`{}`".format),
        "logic_cells": ("Logic cells", str),
        "multipliers": ("Multipliers", str),
        "block_ram": ("Block RAM", str),
        "fmax_hz": ("Fmax", lambda hertz: f"{hertz / 1e6:.0f} MHz"),
    }
    return Table("", columns, rows)
