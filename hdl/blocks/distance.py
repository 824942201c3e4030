"""Automatic distance control."""

from fmafm.hdl.blocks.pi import increment
from fmafm.hdl.slow.program import Condition, Program, Variable
from fmafm.models.vocabulary.formats import TOP


def distance_error(p: Program, shift: Variable) -> tuple[Variable, Variable]:
    """Δf low-passed at `distance_rate`, and the set point minus that: positive when too close."""
    filtered = p.frame.low_pass("shift_filtered", shift, p.setting("distance_rate"))
    return filtered, p.frame.let(p.setting("shift_setpoint") - filtered)


def distance_control(
    p: Program,
    filtered: Variable,
    error: Variable,
    moved: Variable,
    z_min: Variable,
    *,
    feedback: Condition,
    parked: Condition,
    lagging: Condition,
) -> Condition:
    """Set the state `z`, the tip's height; say whether it is at a limit.

    The raster's `moved` is always added. With `feedback` the PI law acts too, on an error that is
    no lower than −`approach_error`: that sets the speed of an approach. The integral term pauses
    while the output is `lagging` behind its slew limit. While `parked`, z is at the top.
    """
    frame = p.frame
    z = p.state("z")
    limited = frame.let(error)
    frame.at_least(limited, -p.setting("approach_error"))
    frame.set(limited, 0.0, when=lagging)
    frame.set(z, z + increment(p, "distance", filtered, limited), when=feedback)
    frame.set(z, z + moved)
    at_limit = frame.at_least(z, z_min) | frame.below(z, -TOP) | ~frame.below(z, TOP)
    frame.set(z, TOP, when=parked)
    return at_limit & feedback & ~parked
