"""A triggered record at the full sample rate, like an oscilloscope's."""

import numpy as np

from fmafm.driver.device import CAPTURE_DEPTH, Floats
from fmafm.driver.instrument import Instrument
from fmafm.driver.results import Trace
from fmafm.models.tables.registers import pack
from fmafm.models.vocabulary.errors import InputError
from fmafm.models.vocabulary.status import CAPTURE_SIGNALS, CAPTURE_TRIGGERS
from fmafm.models.vocabulary.units import format_quantity


def capture(
    afm: Instrument,
    signal: str = "input",
    trigger: str = "now",
    *,
    level: float = 0.0,
    samples: int = CAPTURE_DEPTH,
    before: int = 0,
    timeout: float = 1.0,
) -> Trace:
    """`samples` of `signal`, the first `before` of them from before the trigger, at time zero.

    The columns are ``time_s`` and the signal: ``drive`` in full scales, or ``input_m``,
    ``residual_m`` or ``quadrature_m``. `level` is in that unit. ``rising`` waits until the signal
    passes `level` from below. The other triggers are states: the signal above ``level``, a latched
    ``fault``, ``unlock`` or ``clipping``.
    """
    for what, name, names in (
        ("signal", signal, CAPTURE_SIGNALS),
        ("trigger", trigger, CAPTURE_TRIGGERS),
    ):
        if name not in names:
            raise InputError(f"unknown {what} {name!r}: choose from {', '.join(names)}")
    if not (samples % 1 == before % 1 == 0 and 0 <= before < samples <= CAPTURE_DEPTH):
        raise InputError(
            f"a capture holds 1 to {CAPTURE_DEPTH} samples, with fewer than all of them before "
            f"the trigger: not {samples} and {before}"
        )
    scale, unit = (1.0, "") if signal == "drive" else (afm.resolved.sensor.full_scale, "m")
    if not abs(level) < scale:
        raise InputError(f"the level must be within ±{format_quantity(scale, unit)}")

    device, rate, samples = afm.device, afm.profile.sample_rate, int(samples)
    device.arm_capture(signal, samples - int(before), level=level / scale)
    afm.wait((before + 1) / rate)
    device.write({"capture_trigger": pack("capture_trigger", trigger)})
    failure = f"no {trigger} trigger came in {format_quantity(timeout, 's')}"
    afm.until(lambda: device.flag("captured"), timeout + samples / rate, failure)
    columns: dict[str, Floats] = {
        "time_s": (np.arange(samples) - before) / rate,
        f"{signal}_m" if unit else signal: device.captured(samples).astype(float) * scale / 2**15,
    }
    details = {"rate_hz": rate, "trigger": trigger}
    return Trace(columns, afm.resolved, device.identity, details=details)
