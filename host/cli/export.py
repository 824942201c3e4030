"""`fmafm export`."""

from pathlib import Path
from typing import Annotated

import typer

from fmafm.cli import hardware, options
from fmafm.cli.output import check_outputs, report
from fmafm.models.vocabulary.errors import InputError


def export(
    output: Annotated[Path, options.option("-o --output", "FILE", "The Verilog file to write.")],
    board: options.Board = "icebreaker",
    image: hardware.Image = "afm",
    uart: Annotated[
        bool, typer.Option("--uart", help="Serial pins in place of the two byte streams.")
    ] = False,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Write the core as Verilog, for other FPGAs.

    Its register map goes beside it, as a .json file of the same name.

    Example: fmafm export --board ulx3s --uart -o fmafm_core.v
    """
    from fmafm.boards.export import MODULE, core_verilog
    from fmafm.files.atomic import atomic_write
    from fmafm.models.tables.images import profile_for
    from fmafm.models.tables.registers import as_json as register_map

    if output.suffix.lower() not in (".v", ".sv"):
        raise InputError(f"-o {output}: the name must end in .v or .sv.")
    registers = output.with_suffix(".json")
    for path in (output, registers):
        check_outputs(path, None, force)
    profile = profile_for(board, image)
    texts = {output: core_verilog(profile, uart=uart), registers: register_map() + "\n"}
    for path, text in texts.items():
        with atomic_write(path, force) as file:
            file.write(text.encode())
    report({"verilog": output, "module": MODULE, "registers": registers}, as_json)
