"""`fmafm stop`: retract the tip and turn the drive off."""

from fmafm.cli import options
from fmafm.cli.options import settings_from
from fmafm.cli.output import report


def stop(
    device: options.Device = "rtl",
    board: options.Board = "icebreaker",
    sensor: options.Sensor = None,
    config: options.Config = None,
    overrides: options.Set = None,
    as_json: options.Json = False,
) -> None:
    """Retract the tip, and turn the drive off.

    It needs no settings, and works whatever program left the board running. A trip of protection
    stays latched, and is reported.

    \b
    Example:
      fmafm stop --device /dev/ttyUSB1
    """
    settings_from(sensor, config, overrides)

    from fmafm.controller import connect
    from fmafm.driver.results import TrippedError

    with connect(device, board=board) as afm:
        afm.stop_oscillation()
        now = afm.status()
    warnings = [f"earlier, {TrippedError(now.faults)}"] if now.faults else []
    summary = {"parked": now.parked, "drive": now.drive, "faults": now.faults}
    report(summary | {"warnings": warnings}, as_json)
