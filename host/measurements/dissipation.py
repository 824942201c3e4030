"""What the drive says about dissipation."""

import math
from typing import Any

from fmafm.models.vocabulary import forces
from fmafm.tip.owner import Tip


def dissipation_ev(tip: Tip, drive: Any, shift: Any, amplitude: Any) -> Any:
    """E = (π·k·A²/Q)·(drive/free drive − f/f0), in electronvolts a cycle.

    A is each point's own, and the free drive that for this A, so a new amplitude needs no new zero.
    """
    sensor = tip.afm.settings.sensor
    loss = forces.intrinsic_loss(sensor) / sensor.amplitude**2 / forces.ELECTRONVOLT
    driven = drive / (tip.free_drive or math.nan)
    return loss * amplitude * (driven - amplitude * (1 + shift / sensor.f0))
