"""What the gateware takes of each FPGA."""

from collections.abc import Sequence

from fmafm.boards.build import DEFAULT_SEED, place_and_route
from fmafm.boards.synthesis import block_shares
from fmafm.boards.top import Design
from fmafm.hdl.core import plans_of
from fmafm.models.tables.images import profile_for
from fmafm.studies.benchmark.table import BOARD, Cell, Row, Table, fixed


def resources(boards: Sequence[str], quick: bool) -> Table:
    rows: list[Row] = []
    for board in boards:
        profile = profile_for(board)
        built = place_and_route(Design(profile), DEFAULT_SEED)
        speeds = {"used": built.clock_hz, "available": built.fmax_hz}
        rows.append({"board": board, "resource": "clock, of Fmax", **speeds})
        rows[-1]["passed"] = built.fmax_hz >= built.clock_hz
        rows += [
            {"board": board, "resource": name, "used": used, "available": built.available[name]}
            for name, used in built.used.items()
        ]
        rows += [
            {
                "board": board,
                "resource": f"engine {number}'s clocks",
                "used": each.clocks,
                "available": profile.clocks_per_frame,
            }
            for number, each in enumerate(plans_of(profile))
        ]
    for row in rows:
        row["share"] = row["used"] / row["available"]

    def amount(value: float) -> str:
        return str(value) if isinstance(value, int) else f"{value / 1e6:.1f} MHz"

    columns: dict[str, tuple[str, Cell]] = BOARD | {
        "resource": (
            "Resource",
            lambda name: name.replace("_", " ").replace("spram", "SPRAM").replace("ram", "RAM"),
        ),
        "used": ("Used", amount),
        "available": ("Of", amount),
        "share": ("Share", fixed("{:.0%}")),
    }
    return Table("each board's `afm` image fits, and meets timing.", columns, rows)


def blocks(boards: Sequence[str], quick: bool) -> Table:
    rows: list[Row] = []
    for board in boards:
        shares = block_shares(Design(profile_for(board)))
        total = sum(counts["luts"] for counts in shares.values())
        rows += [
            {"board": board, "block": name, **counts, "share": counts["luts"] / total}
            for name, counts in sorted(shares.items(), key=lambda item: -item[1]["luts"])
        ]
    columns: dict[str, tuple[str, Cell]] = BOARD | {
        "block": ("Block", "`{}`".format),
        "luts": ("LUTs", str),
        "share": ("Share", fixed("{:.0%}")),
        "flip_flops": ("Flip-flops", str),
        "multipliers": ("Multipliers", str),
        "block_ram": ("Block RAM", str),
        "spram": ("SPRAM", str),
    }
    return Table("", columns, rows)
