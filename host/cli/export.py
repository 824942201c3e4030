"""`fmafm export`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from fmafm.cli import hardware, options
from fmafm.cli.options import option
from fmafm.cli.output import check_outputs, report
from fmafm.models.vocabulary.errors import InputError

_BLOCKS = "nco, phase-detector, sallen-key, agc, distance-control, jitter-tracker, rms or pll"

_Export = tuple[dict[Path, str], dict[str, Any]]
"""Each file's text, and the report."""


def export(
    output: Annotated[Path, option("-o --output", "FILE", "The Verilog file to write.")],
    board: options.Board = "icebreaker",
    image: hardware.Image = "afm",
    uart: Annotated[
        bool, typer.Option("--uart", help="Serial pins in place of the two byte streams.")
    ] = False,
    block: Annotated[str | None, option("--block", "NAME", f"{_BLOCKS}.", "the core")] = None,
    overrides: Annotated[
        list[str] | None,
        option("--set", "KEY=VALUE", "A parameter of the block. Repeatable.", "typical values"),
    ] = None,
    ports: Annotated[
        bool, typer.Option("--ports", help="The block's settings are inputs, not constants.")
    ] = False,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Write the core, or one block, as Verilog.

    The core's register map goes beside it, as a .json file of the same name. A block's parameters
    are those of its class in fmafm.gateware, and the command prints the values that it used.

    \b
    Examples:
      fmafm export --board ulx3s --uart -o fmafm_core.v
      fmafm export --block nco --set frequency=32.768kHz --ports -o nco.v
    """
    from fmafm.files.atomic import atomic_write

    if output.suffix.lower() not in (".v", ".sv"):
        raise InputError(f"-o {output}: the name must end in .v or .sv.")
    check_outputs(output, None, force)
    if block is None:
        if overrides or ports:
            raise InputError("--set and --ports are for one block: name it with --block.")
        texts, result = _core(output, board, image, uart, force)
    else:
        changes = options.assignments(overrides, "sample_rate=1MHz")
        if uart or image != "afm":
            raise InputError("--uart and --image are for the core: leave them out with --block.")
        if board != "icebreaker":
            changes["board"] = board
        texts, result = _block(output, block, changes, ports)
    for path, text in texts.items():
        with atomic_write(path, force) as file:
            file.write(text.encode())
    report({"verilog": output, **result}, as_json)


def _core(output: Path, board: str, image: str, uart: bool, force: bool) -> _Export:
    from fmafm.boards.export import MODULE, core_verilog
    from fmafm.models.tables.images import profile_for
    from fmafm.models.tables.registers import as_json as register_map

    registers = output.with_suffix(".json")
    check_outputs(registers, None, force)
    profile = profile_for(board, image)
    texts = {output: core_verilog(profile, uart=uart), registers: register_map() + "\n"}
    return texts, {"module": MODULE, "registers": registers}


def _block(output: Path, name: str, changes: dict[str, str], ports: bool) -> _Export:
    from fmafm.gateware.catalogue import make
    from fmafm.gateware.verilog import block_verilog, summary

    block = make(name, changes, ports)
    module = "fmafm_" + name.lower().replace("-", "_")
    return {output: block_verilog(block, module)}, {"module": module, **summary(block)}
