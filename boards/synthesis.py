"""Synthesis: the netlist that both placement and simulation use, and each block's share of it."""

import json
import re
from collections import Counter
from pathlib import Path

from fmafm.boards import tools
from fmafm.boards.cache import cached_build
from fmafm.boards.top import Design

# Cell types as patterns: what each counts as, and how many.
_KINDS = (
    ("SB_LUT4|LUT4", "luts", 1),
    ("CCU2C", "luts", 2),
    ("TRELLIS_DPR16X4", "luts", 6),
    ("SB_DFF.*|TRELLIS_FF", "flip_flops", 1),
    ("SB_MAC16|MULT18X18D", "multipliers", 1),
    ("SB_RAM40_4K.*|DP16KD", "block_ram", 1),
    ("SB_SPRAM256KA", "spram", 1),
)


def synthesise_sources(sources: dict[str, str], family: str, options: str = "") -> Path:
    """The cached folder that holds `sources` and top.json, the netlist of their top.il."""
    script = [
        *(f"read_verilog {name}" for name in sources if name.endswith(".v")),
        "read_rtlil top.il",
        "hierarchy -top top",
        "proc",
        "select -set latches t:$*latch* t:$sr",
        "select -assert-none @latches",
        *(command.format(options=options) for command in tools.FLOWS[family].synthesis),
        "write_json top.json",
    ]

    def run(folder: Path) -> None:
        for name, text in sources.items():
            (folder / name).write_text(text, encoding="utf-8")
        tools.run(folder, "yosys", "-q", "-l", "yosys.log", "-p", "; ".join(script))

    return cached_build("synthesis", [sources, script, tools.tool_version("yosys")], run)


def synthesise(design: Design) -> Path:
    return synthesise_sources(design.sources(), design.board.family)


def block_shares(design: Design, depth: int = 2) -> dict[str, dict[str, int]]:
    """LUTs, flip-flops, multipliers and RAMs in each block, down to `depth` levels.

    This synthesises again, keeping the hierarchy. Nothing is optimised across a block's edge,
    so the sum is somewhat more than the bitstream uses.
    """
    folder = synthesise_sources(design.sources(), design.board.family, "-noflatten")
    modules = json.loads((folder / "top.json").read_text())["modules"]
    shares: dict[str, Counter[str]] = {}

    def visit(module: str, path: tuple[str, ...]) -> None:
        for name, cell in modules[module]["cells"].items():
            if cell["type"].startswith("top.") or "fmafm" in cell["type"]:
                named = "$" not in name and name != "chassis"
                visit(cell["type"], (*path, name)[:depth] if named else path)
            for pattern, kind, count in _KINDS:
                if re.fullmatch(pattern, cell["type"]):
                    shares.setdefault(".".join(path) or "top", Counter())[kind] += count

    visit("top", ())
    kinds = dict.fromkeys(kind for _, kind, _ in _KINDS)
    return {block: {kind: shares[block][kind] for kind in kinds} for block in sorted(shares)}
