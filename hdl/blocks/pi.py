"""The proportional-integral law that the AGC and the distance control share."""

from fmafm.hdl.slow.scope import Scope
from fmafm.hdl.slow.terms import Variable, boost


def increment(b: Scope, measured: Variable, error: Variable) -> Variable:
    """What to add to the output this frame: ki·error − kp·(change of `measured`).

    In this form the output is the only integrator. Limiting it is the anti-windup, leaving it
    alone is hold, and neither a start nor new gains nor a new set point can make it jump.
    """
    frame, previous = b.frame, b.state("previous")
    fall = frame.let(previous - measured)
    frame.set(previous, measured * 1.0)  # rounded as `fall` saw it, so the falls add up exactly
    return frame.increment(b.state("change"), boost(error * b.k.ki), boost(fall * b.k.kp))
