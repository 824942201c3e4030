"""A cantilever over a simple surface, so that a bare board can close the loop."""

from amaranth import Value, signed

from fmafm.hdl.blocks.pll import step_lead
from fmafm.hdl.fast.nco import DRIVE as DRIVE_SLOT
from fmafm.hdl.fast.path import DRIVE_OUT
from fmafm.hdl.image import Sockets, connects
from fmafm.hdl.slow.schedule import LATENCY
from fmafm.hdl.slow.scope import Scope
from fmafm.hdl.slow.terms import Variable, boost
from fmafm.models.blocks.emulator import EMULATOR
from fmafm.models.blocks.raster import RASTER
from fmafm.models.blocks.scanner import SCANNER
from fmafm.models.vocabulary.formats import CONVERTER_BITS
from fmafm.models.vocabulary.profile import Profile

_READ_SLOT, _WRITE_SLOT = 45, 56


def emulator_delay(profile: Profile) -> float:
    """What stands for `Profile.drive_delay` when the emulator takes the converters' place."""
    period, count, lead = profile.clocks_per_sample, profile.samples_per_step, step_lead(profile)
    driven = (lead + _READ_SLOT + 1 - DRIVE_SLOT % period - (DRIVE_OUT - DRIVE_SLOT)) // period + 1
    first_seen = -(-(lead + _WRITE_SLOT + LATENCY + 1) // period)
    return (first_seen - count / 2 - driven) / profile.sample_rate


def emulator(b: Scope, drive: Value, x: Variable, y: Variable, z: Variable) -> None:
    """The `deflection` d, advanced once a step by the symplectic Euler rule, with the settings k:

        v += k.drive·drive − k.damping·v − k.omega·d − k.force·depth²
        d += k.omega·v
        depth = max(0, k.reach − k.z·(z − height) − d)

    The force pulls the tip down, and more so the deeper it dips into the force's reach, so Δf is
    negative and falls as z does. The surface is a dome on a plain, in the units of z:
    height = k.height·max(0, 1 − k.curvature²·(x² + y²)).
    """
    step, frame, k = b.step, b.frame, b.k
    dome = frame.let(1.0)
    for position in (x, y):
        scaled = frame.let(boost(position * k.curvature))
        frame.set(dome, dome - scaled * scaled)
    frame.at_least(dome, 0.0)
    gap = frame.let(z - dome * k.height)
    edge = frame.set(b.state("edge"), k.reach - boost(gap * k.z), late=True)

    d, v = b.s.deflection, b.state("velocity")
    depth = step.let(edge - d)
    near = step.below(d, edge)
    step.set(v, v - v * k.damping)
    step.set(v, v - d * k.omega)
    pull = step.let(depth * k.force)
    step.set(v, v - pull * depth, when=near)
    step.set(v, v + b.input(drive) * k.drive, slot=_READ_SLOT)
    step.set(d, d + v * k.omega, slot=_WRITE_SLOT)


@connects(EMULATOR)
def connect(b: Scope, io: Sockets) -> None:
    path = b.of(RASTER).s
    emulator(b, io.fast.drive, path.x, path.y, b.of(SCANNER).s.z_out)
    b.m.d.comb += io.emulated.eq(b.output(b.s.deflection, signed(CONVERTER_BITS)))
