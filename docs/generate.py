"""Rewrites the parts of the manual that come from the code. `make docs` runs it."""

import math
import re
from pathlib import Path

import typer.main

from fmafm.cli import build_app
from fmafm.models.tables.channels import row_channels
from fmafm.models.tables.images import BLOCKS
from fmafm.models.tables.registers import BLOCK_OF, REGISTERS, map_hash
from fmafm.models.tables.settings import SPECS, Settings
from fmafm.models.vocabulary.formats import RECORD_BITS, WORD_BITS
from fmafm.models.vocabulary.status import STATUS
from fmafm.models.vocabulary.units import format_quantity

FOLDER = Path(__file__).parent
GENERATED = re.compile(r"(<!-- generated -->\n).*(<!-- end -->)", re.DOTALL)


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(
        "| " + " | ".join(c.replace("|", r"\|") for c in line) + " |\n" for line in lines
    )


def _bits(names: tuple[str, ...]) -> str:
    return ", ".join(f"{bit} `{name}`" for bit, name in enumerate(names))


def registers() -> str:
    text = f"The hash of this table is `{map_hash():010x}`.\n"
    text += f"\nThe status bits in every reply: {_bits(STATUS)}.\n"
    for block in sorted((b for b in BLOCKS if b.registers), key=lambda b: b.registers[0].address):
        rows = [
            [
                f"0x{r.address:02X}",
                f"`{r.name}`",
                r.storage.value,
                f"2^{math.log2(r.format.scale):g}",
                r.unit,
                "{:.6g} to {:.6g}".format(*r.limits),
                f"{r.reset:g}",
                r.description + (f". Bits: {_bits(r.fields)}" if r.fields else ""),
            ]
            for r in REGISTERS.values()
            if BLOCK_OF[r.name] == block
        ]
        header = ["Address", "Name", "Kind", "Scale", "Unit", "Range", "Reset", "Meaning"]
        rates = " and ".join(f"each {rate.name.lower()}" for rate in block.rates)
        about = f"Part of `{block.feature}`. It runs {rates}."
        if block.settings:
            (section,) = (name for name, part in Settings() if isinstance(part, block.settings))
            about += f" Its physical settings are in [`{section}`](settings.md#{section})."
        text += f"\n## {block.kind}\n\n{about}\n\n{_table(header, rows)}"
    return text + f"\n## Channels\n\n{_channels()}"


def _channels() -> str:
    rows = [
        [
            f"`{name}`",
            block.kind,
            str(c.row),
            "" if c.pixel is None else str(c.pixel),
            f"2^{math.log2(c.format.scale) - WORD_BITS + RECORD_BITS:g}",
            c.column and f"`{c.column}`",
            c.picture[0] if c.picture else "",
        ]
        for name, (block, c) in row_channels(BLOCKS).items()
    ]
    header = ["Name", "Block", "Place in a row", "In a pixel", "Scale", "Column", "Image channel"]
    return _table(header, rows)


def settings() -> str:
    def default(key: str) -> str:
        spec = SPECS[key]
        if spec.default is None:
            return "auto"
        is_number = spec.kind == "number"
        return format_quantity(spec.default, spec.unit) if is_number else str(spec.default).lower()

    text = ""
    for section in dict.fromkeys(key.partition(".")[0] for key in SPECS):
        rows = [
            [f"`{key}`", default(key), spec.allowed, spec.description]
            for key, spec in SPECS.items()
            if key.startswith(section + ".")
        ]
        text += f"\n## {section}\n\n{_table(['Key', 'Default', 'Allowed', 'Meaning'], rows)}"
    return text


def commands() -> str:
    group = typer.main.get_command(build_app())
    text = ""
    for name, command in group.commands.items():
        context = command.context_class(command, info_name=f"fmafm {name}", terminal_width=100)
        text += f"\n## {name}\n\n```text\n{command.get_help(context)}\n```\n"
    return text


def pages() -> dict[Path, str]:
    """Each page as it should be."""
    result = {}
    for part in (registers, settings, commands):
        path = FOLDER / f"{part.__name__}.md"
        page = path.read_text(encoding="utf-8")
        found = GENERATED.search(page)
        result[path] = page[: found.end(1)] + part() + page[found.start(2) :]
    return result


if __name__ == "__main__":
    for path, page in pages().items():
        path.write_text(page, encoding="utf-8")
