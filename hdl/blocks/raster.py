"""The raster generator: the only thing that moves X and Y, and Z apart from its feedback."""

from dataclasses import dataclass

from amaranth import Signal, Value

from fmafm.hdl.slow.program import Condition, Program, Variable, boost
from fmafm.models.vocabulary.formats import COUNT
from fmafm.models.vocabulary.profile import BRAKE_RELEASE


@dataclass(frozen=True)
class Raster:
    busy: Value
    weight: Variable
    """The fraction of a pixel covered in this frame; zero between lines."""
    pixel_ends: Condition
    idle: Condition
    z_moved: Variable
    bias: Variable
    sweep: Variable


def raster(p: Program, error: Variable, start: Value, stop: Value, paused: Condition) -> Raster:
    """Move along a path of `raster_legs` legs: forward, back, across, forward, back, across, …

    Forward and back are `raster_pixels` pixels long, and each pixel adds or subtracts the `along_*`
    settings. Across is one pixel, and adds `across_*`. So one leg is a straight move, two are a
    curve out and back, and 3·lines − 1 are an image. X and Y saturate. The offsets to the bias and
    to the open PLL's frequency (`sweep`) return to zero at the end.

    A frame covers `raster_pace`·(1 − brake) of a pixel. The brake jumps up to
    (`raster_gate`·error)², at most 1, and falls by `BRAKE_RELEASE`·`distance_rate` a frame. On a
    steep slope the speed then stays low, and does not come in bursts that outrun the loop. The last
    frame of a pixel covers just what is left, so the weights add up to one.
    """
    frame, m = p.frame, p.m
    legs = {name: Signal(name=name) for name in ("forward", "back", "across")}
    forward, back, across = (Condition(leg) for leg in legs.values())
    idle = ~(forward | back | across)
    progress, pixels, done = map(p.state, ("raster_progress", "raster_pixel", "raster_leg"))

    gated = frame.let(boost(frame.let(boost(error * p.setting("raster_gate"))) * 1.0))
    brake = p.state("raster_brake")
    frame.set(brake, brake - p.setting("distance_rate") * BRAKE_RELEASE)
    frame.at_least(brake, gated * gated)
    frame.at_most(brake, 1.0)
    frame.set(brake, 0.0, when=idle)
    covered = frame.let(frame.let(1.0 - brake) * p.setting("raster_pace"))
    waiting = frame.below(covered, COUNT) | paused | idle
    frame.set(covered, 0.0, when=waiting)
    left = frame.let(1.0 - progress)
    ends = ~frame.below(covered, left)
    frame.set(covered, left, when=ends)
    frame.set(progress, progress + covered)
    frame.set(progress, 0.0, when=ends | idle)

    frame.count(pixels, when=ends)
    leg_ends = ends & (across | ~frame.below(pixels, p.setting("raster_pixels")))
    frame.set(pixels, 0.0, when=leg_ends | idle)
    frame.count(done, when=leg_ends)
    finished = ~frame.below(done, p.setting("raster_legs"))
    frame.set(done, 0.0, when=idle)

    weight = frame.let(covered)
    frame.set(weight, 0.0, when=across)
    sideways = frame.let(covered - weight)
    signed_weight = frame.let(weight)
    frame.set(signed_weight, -weight, when=back)

    z_moved = frame.increment(
        "raster_z", signed_weight * p.setting("along_z"), sideways * p.setting("across_z")
    )
    for axis in ("x", "y"):
        position = p.state(axis)
        moved = frame.let(position + signed_weight * p.setting(f"along_{axis}"))
        frame.set(position, moved + sideways * p.setting(f"across_{axis}"))
    for axis in ("bias", "sweep"):
        offset = p.state(f"raster_{axis}")
        frame.set(offset, offset + signed_weight * p.setting(f"along_{axis}"))
        frame.set(offset, 0.0, when=idle)

    starting, stopping = p.pending(start), p.pending(stop)
    with m.If(p.clearing | (p.boundary & (stopping | (leg_ends & finished & ~idle).value))):
        m.d.sync += [leg.eq(0) for leg in legs.values()]
    with m.Elif(p.boundary & idle.value):
        m.d.sync += legs["forward"].eq(starting)
    with m.Elif(p.boundary & leg_ends.value):
        m.d.sync += [
            legs["forward"].eq(legs["across"]),
            legs["back"].eq(legs["forward"]),
            legs["across"].eq(legs["back"]),
        ]
    bias, sweep = p.state("raster_bias"), p.state("raster_sweep")
    return Raster(~idle.value | starting, weight, ends & ~across, idle, z_moved, bias, sweep)
