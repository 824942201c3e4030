"""`fmafm pll`: run the sensor for another controller."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

import typer

from fmafm.cli import options
from fmafm.cli.options import settings_from
from fmafm.cli.output import format_table, report
from fmafm.cli.session import Resume, clear_trip
from fmafm.models.vocabulary.errors import InputError, MeasurementError

if TYPE_CHECKING:
    from fmafm.controller import Controller

_WATCHED = 0.01
"""Seconds for which the pin must stay high before the command reports."""


def pll(
    zero: Annotated[
        bool, typer.Option("--zero", help="Take the present frequency as Δf = 0. Retract first.")
    ] = False,
    device: options.Device = "rtl",
    board: options.Board = "icebreaker",
    sensor: options.Sensor = None,
    config: options.Config = None,
    overrides: options.Set = None,
    resume: Resume = False,
    as_json: options.Json = False,
) -> None:
    """Run the sensor for another controller, with Δf on an analogue output.

    It needs the image of its own, from `fmafm flash --image pll`. The `analog` settings say what
    the four outputs carry. The retract pin is high only while the sensor is in lock at its
    amplitude. The board goes on when this command has ended, until `fmafm stop`.

    \b
    Example:
      fmafm pll --set analog.shift_scale=20Hz/V --set analog.d=off
    """
    settings = settings_from(sensor, config, overrides)

    from fmafm.controller import connect
    from fmafm.models.vocabulary.units import format_quantity

    with connect(device, board=board, image="pll", settings=settings) as afm:
        if (found := afm.identity).image != "pll":
            flash = f"fmafm flash --board {found.board} --image pll --device {device}"
            cure = f"Withdraw the tip, and run `{flash}`"
            raise InputError(
                f"{device} holds the {found.image} image, which has no outputs for another "
                f"controller. {'Serve it with --image pll' if found.simulated else cure}"
            )
        clear_trip(afm, resume)
        afm.oscillate()
        if zero:
            afm.zero_shift()
        afm.wait(_WATCHED)
        if not afm.status().serving:
            raise MeasurementError("the sensor does not stay in lock, so the retract pin is low")
        outputs, now = _outputs(afm), afm.resolved_settings
        predicted = afm.design()["pll"]

    result: dict[str, Any] = {
        "center_hz": now.pll.center,
        "bandwidth_hz": predicted.reported_bandwidth_hz,
        "outputs": outputs,
        "simulated": found.simulated,
        "warnings": [
            f"output {name.upper()} is at the end of its range: change analog.{o['signal']}_scale"
            for name, o in outputs.items()
            if abs(o["volts"]) > 0.999 * now.analog.range / 2
        ],
    }
    table = [["Output", "Carries", "Scale", "Offset", "Reaches", "Now"]]
    for name, o in outputs.items():
        cells = ["", "", "", "0 V"]
        if unit := o.get("unit", ""):
            ends = (format_quantity(end, unit.strip("1"), 4) for end in o["reach"])
            scale, offset = (
                format_quantity(o["scale"], f"{unit}/V"),
                format_quantity(o["offset_v"], "V"),
            )
            cells = [scale, offset, " to ".join(ends), f"{o['volts']:.3f} V"]
        table.append([name.upper(), o["signal"], *cells])
    center = format_quantity(result["center_hz"], "Hz", 10)
    speed = format_quantity(result["bandwidth_hz"], "Hz", 3)
    ending = "This is a simulation." if found.simulated else "It goes on until `fmafm stop`."
    text = f"In lock. Δf counts from {center}, and has a bandwidth of {speed}. {ending}"
    report(result, as_json, f"{format_table(table)}\n\n{text}")


def _outputs(afm: Controller) -> dict[str, dict[str, Any]]:
    """What each carries, the values at the converter's two ends, and its voltage now."""
    from fmafm.models.blocks.analog import OUTPUTS, UNITS

    analog, volts, found = afm.resolved_settings.analog, afm.status().outputs_v, {}
    for name, now in zip(OUTPUTS, volts, strict=True):
        signal = getattr(analog, name)
        found[name] = {"signal": signal, "volts": now}
        if signal != "off":
            scale, offset = (getattr(analog, f"{signal}_{part}") for part in ("scale", "offset"))
            reach = sorted((end * analog.range / 2 - offset) * scale for end in (-1, 1))
            unit = UNITS[signal].removesuffix("/V")
            found[name] |= {"unit": unit, "scale": scale, "offset_v": offset, "reach": reach}
    return found
