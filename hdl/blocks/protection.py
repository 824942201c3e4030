"""The comparisons behind tip protection. `Guard` latches them and retracts."""

from amaranth import Cat

from fmafm.hdl.image import Sockets, connects
from fmafm.hdl.slow.scope import Scope
from fmafm.hdl.slow.terms import Condition, Variable
from fmafm.models.blocks.agc import AGC
from fmafm.models.blocks.detector import DETECTOR
from fmafm.models.blocks.distance import DISTANCE
from fmafm.models.blocks.lock import LOCK
from fmafm.models.blocks.protection import PROTECTION
from fmafm.models.blocks.raster import RASTER
from fmafm.models.blocks.system import SYSTEM
from fmafm.models.vocabulary.formats import COUNT
from fmafm.models.vocabulary.status import FAULTS


def sensor_faults(
    b: Scope, amplitude: Variable, shift: Variable, closing: Condition
) -> dict[str, Condition]:
    """The amplitude or Δf past either limit, and the flip of Δf's slope.

    The flip is Δf rising by more than `flip_margin` above its lowest value while the tip is
    `closing` in without a break: the tip has passed the minimum of Δf(z). The amplitude
    is A·cos θ, so a swing in antiphase counts too.
    """
    frame, k, lowest = b.frame, b.k, b.state("lowest")
    frame.set(lowest, shift, when=frame.below(shift, lowest) | ~closing)
    return {
        "amplitude": frame.below(amplitude, k.amplitude_min),
        "shift_low": frame.below(shift, k.shift_min),
        "shift_high": frame.below(k.shift_max, shift),
        "flip": frame.below(k.flip_margin, frame.let(shift - lowest)),
        "swing": frame.below(k.amplitude_max, amplitude) | frame.below(amplitude, -k.amplitude_max),
    }


def lingering(b: Scope, name: str, touching: Condition) -> Condition:
    """True from the frame after `touching`, for `limit_frames` more and up to two ticks beyond."""
    tick, left = b.tick, b.state(f"{name}_lingers")
    before, since = b.in_ticks(touching)
    tick.set(left, b.k.limit_frames, when=before)
    tick.set(left, left - COUNT * b.profile.frames_per_tick)
    return since | before | b.sampled(tick.below(-COUNT, left, late=True).value)


@connects(PROTECTION)
def connect(b: Scope, io: Sockets) -> None:
    guard, protect, distance = io.guard, b.direct.protect, b.of(DISTANCE)
    amplitude, command = b.of(DETECTOR).s.amplitude, b.of(SYSTEM).direct.command
    faults = sensor_faults(b, amplitude, distance.s.filtered, distance.flags.closing)
    b.m.d.comb += [guard.faults[name].eq(fault.value) for name, fault in faults.items()]
    b.m.d.comb += [
        guard.faults.lock.eq(~b.of(LOCK).flags.tracking.value),
        guard.armed.eq(Cat(protect[name] for name in FAULTS)),
        guard.watch_host.eq(protect.approaching | b.of(RASTER).flags.busy.value),
        guard.watch_drive.eq(protect.drive),
        guard.start_timeout.eq(b.direct.start_timeout),
        guard.timeout.eq(b.direct.host_timeout),
        guard.release.eq(command.release),
        guard.clear.eq(command.clear_faults),
    ]
    for output, touching in (("drive", b.of(AGC).flags.at_limit), ("z", distance.flags.at_limit)):
        at_limit = lingering(b, output, touching)
        b.publish(**{f"{output}_at_limit": at_limit})
        io.status[f"{output}_at_limit"] = at_limit.value
        io.status[f"{output}_limited"] = b.sampled(touching.value).value
