"""What an AFM image adds to the PLL: its loops, the raster, and the guard on its outputs."""

from collections.abc import Mapping

from amaranth import Cat, Signal, Value, signed
from amaranth.lib import data

from fmafm.hdl.blocks.agc import agc, drive_output
from fmafm.hdl.blocks.distance import distance_control, distance_error
from fmafm.hdl.blocks.faults import lingering, sensor_faults
from fmafm.hdl.blocks.pll import Tracked
from fmafm.hdl.blocks.raster import raster
from fmafm.hdl.blocks.streams import pixels
from fmafm.hdl.fast.path import FastPath
from fmafm.hdl.guard import Guard
from fmafm.hdl.slow.program import Condition, Program, Variable
from fmafm.models.vocabulary.formats import CONVERTER_BITS
from fmafm.models.vocabulary.status import FAULTS, SWITCHES


def microscope(
    p: Program,
    fast: FastPath,
    guard: Guard,
    tracked: Tracked,
    channels: dict[str, Variable],
    *,
    direct: Mapping[str, Signal],
    command: data.View,
    room: Condition,
) -> dict[str, Value]:
    """Add the statements, wire them to `guard`, enter the new `channels`, and give the status.

    Its `drive_limited` and `z_limited` are the events that set the flags of those names.
    """
    frame, detected = p.frame, tracked.detected
    parked = p.sampled(guard.parked)
    off = p.sampled(guard.halted | ~direct["drive_enable"])
    lagging = ~p.happened(guard.z_settled | guard.isolated)
    feedback = p.switches("z_mode")["feedback"]
    mode = p.switches("raster_mode")

    drive_at_limit = agc(p, detected.amplitude, detected.rectified, off)
    drive_output(p, fast, tracked.shift)

    filtered, error = distance_error(p, tracked.shift)
    # With the tip away, the raster may go anywhere, but takes no pixels.
    paused = mode["pause"] | (mode["record"] & (parked | ~room))
    path = raster(p, error, command.start, command.stop, paused)
    z_at_limit = distance_control(
        p,
        filtered,
        error,
        path.z_moved,
        p.input(direct["z_min"]),
        feedback=feedback,
        parked=parked,
        lagging=lagging,
    )
    frame.set(p.state("z_out"), p.state("z"))
    frame.set(p.state("bias_out"), p.setting("bias") + path.bias)
    for axis, name in (("x", "x"), ("y", "y"), ("z", "z_out"), ("bias", "bias_out")):
        p.m.d.comb += guard.target[axis].eq(p.output(name, signed(CONVERTER_BITS)))

    heading = frame.let(path.z_moved)
    frame.set(heading, error, when=feedback)
    closing = frame.below(heading, 0.0) & ~parked
    for name, fault in sensor_faults(p, detected.amplitude, filtered, closing).items():
        p.m.d.comb += guard.faults[name].eq(fault.value)

    channels |= {"drive": p.state("drive"), "z": p.state("z")}
    pixels(p, channels, path.weight, path.pixel_ends, path.idle, mode["record"])

    protect = dict(zip(SWITCHES["protect"], direct["protect"], strict=True))
    p.m.d.comb += [
        guard.faults.lock.eq(~tracked.tracking.value),
        guard.armed.eq(Cat(protect[name] for name in FAULTS)),
        guard.watch_host.eq(protect["approaching"] | path.busy),
        guard.watch_drive.eq(protect["drive"]),
        guard.drive_enable.eq(direct["drive_enable"]),
        guard.start_timeout.eq(direct["start_timeout"]),
        guard.timeout.eq(direct["host_timeout"]),
        guard.xy_slew.eq(direct["xy_slew"]),
        guard.z_slew.eq(direct["z_slew"]),
        guard.z_min.eq(direct["z_min"]),
        guard.release.eq(command.release),
        guard.clear.eq(command.clear_faults),
    ]
    status: dict[str, Value] = {"busy": path.busy}
    for output, at_limit in (("drive", drive_at_limit), ("z", z_at_limit)):
        touched = p.sampled(at_limit.value)
        status[f"{output}_limited"] = touched.value
        status[f"{output}_at_limit"] = lingering(p, output, touched).value
    return status
