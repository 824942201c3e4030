"""`fmafm serve`: offer the twin as if it were a board."""

import contextlib
import signal
import sys
from typing import Annotated

from fmafm.cli import options
from fmafm.cli.options import option, quantity, quantity_option, settings_from
from fmafm.cli.output import report
from fmafm.cli.session import SampleName


def serve(
    port: Annotated[int, option("--port", "N", "The TCP port; 0 takes a free one.")] = 7350,
    host: Annotated[
        str, option("--host", "ADDRESS", "Where to listen. Whoever reaches it is in control.")
    ] = "127.0.0.1",
    sample: SampleName = "lattice",
    size: Annotated[
        str | None, quantity_option("--size", "m", "Width of a map that states none.", "its own")
    ] = None,
    channel: options.Column = None,
    board: options.Board = "icebreaker",
    image: Annotated[str, option("--image", "NAME", "Which of the board's images.")] = "afm",
    sensor: options.Sensor = None,
    config: options.Config = None,
    overrides: options.Set = None,
    as_json: options.Json = False,
) -> None:
    """Offer the twin on a TCP port and a pseudo-terminal, until Ctrl-C.

    It speaks a board's protocol, to one client at a time. Give the client the same sample and
    settings, so that it knows the virtual microscope's calibration.

    \b
    Example, in two terminals:
      fmafm serve --sample grating
      fmafm scan --device socket://127.0.0.1:7350 --sample grating -o grating.gwy
    """
    settings = settings_from(sensor, config, overrides)

    from fmafm.driver.opening import load_sample, make_twin
    from fmafm.driver.server import Server
    from fmafm.models.tables.images import profile_for

    surface = load_sample(sample, settings, quantity(size, "m", "--size"), channel)
    twin, microscope = make_twin(profile_for(board, image), settings, surface)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with Server(twin, microscope, port, host) as server, contextlib.suppress(KeyboardInterrupt):
        exposed = not server.url.startswith("socket://127.")
        warnings = [f"anyone who can reach {server.url} controls the twin"] * exposed
        report(
            {"url": server.url, "serial_port": server.serial_port, "warnings": warnings}, as_json
        )
        sys.stdout.flush()
        while True:
            server.step()
