"""Automatic gain control."""

from fmafm.hdl.blocks.pi import increment
from fmafm.hdl.image import Sockets, connects
from fmafm.hdl.slow.scope import Scope
from fmafm.hdl.slow.terms import Condition, Variable
from fmafm.models.blocks.agc import AGC
from fmafm.models.blocks.detector import DETECTOR
from fmafm.models.blocks.drive import DRIVE


def agc(b: Scope, synchronous: Variable, rectified: Variable, off: Condition) -> None:
    """Set `drive` to hold the amplitude at `setpoint`.

    The drive stays within ±`limit`; a negative drive damps the sensor. With neither `run` nor
    `manual` it holds. While `off` it is zero.
    """
    frame, k, drive, mode = b.frame, b.k, b.s.drive, b.switches("mode")
    measured = frame.let(synchronous)
    frame.set(measured, rectified, when=mode.rectifier)
    error = frame.let(k.setpoint - measured)
    frame.set(drive, drive + increment(b, measured, error), when=mode.run)
    frame.set(drive, k.manual, when=mode.manual, zero=off)
    b.publish(at_limit=frame.at_most(drive, k.limit) | frame.at_least(drive, -k.limit))


@connects(AGC)
def connect(b: Scope, io: Sockets) -> None:
    detected = b.of(DETECTOR).s
    off = b.sampled(io.guard.halted | ~b.of(DRIVE).direct.enable)
    agc(b, detected.amplitude, detected.rectified, off)
