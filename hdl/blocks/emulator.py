"""A cantilever over a simple surface, so that a bare board can close the loop."""

from amaranth import Signal, Value, signed

from fmafm.hdl.blocks.pll import step_lead
from fmafm.hdl.fast.nco import DRIVE
from fmafm.hdl.fast.path import DRIVE_OUT
from fmafm.hdl.slow.program import Program, boost
from fmafm.hdl.slow.schedule import LATENCY
from fmafm.models.vocabulary.formats import CONVERTER_BITS
from fmafm.models.vocabulary.profile import Profile

_READ_SLOT, _WRITE_SLOT = 45, 56


def emulator_delay(profile: Profile) -> float:
    """What stands for `Profile.drive_delay` when the emulator takes the converters' place."""
    period, count, lead = profile.clocks_per_sample, profile.samples_per_step, step_lead(profile)
    driven = (lead + _READ_SLOT + 1 - DRIVE % period - (DRIVE_OUT - DRIVE)) // period + 1
    first_seen = -(-(lead + _WRITE_SLOT + LATENCY + 1) // period)
    return (first_seen - count / 2 - driven) / profile.sample_rate


def emulator(p: Program, drive: Value) -> Signal:
    """The deflection d, advanced once a step by the symplectic Euler rule:

        v += emulator_drive·drive − emulator_damping·v − emulator_omega·d − emulator_force·depth²
        d += emulator_omega·v
        depth = max(0, emulator_reach − emulator_z·(z − height) − d)

    The force pulls the tip down, and more so the deeper it dips into the force's reach, so Δf is
    negative and falls as z does. The surface is a dome on a plain, in the units of z:
    height = emulator_height·max(0, 1 − emulator_curvature²·(x² + y²)).
    """
    step, frame = p.step, p.frame
    dome = frame.let(1.0)
    for axis in ("x", "y"):
        scaled = frame.let(boost(p.state(axis) * p.setting("emulator_curvature")))
        frame.set(dome, dome - scaled * scaled)
    frame.at_least(dome, 0.0)
    gap = frame.let(p.state("z_out") - dome * p.setting("emulator_height"))
    edge = p.state("emulator_edge")
    frame.set(edge, p.setting("emulator_reach") - boost(gap * p.setting("emulator_z")), late=True)

    sample = p.output("emulator_deflection", signed(CONVERTER_BITS))
    d, v = p.state("emulator_deflection"), p.state("emulator_velocity")
    depth = step.let(edge - d)
    near = step.below(d, edge)
    step.set(v, v - v * p.setting("emulator_damping"))
    step.set(v, v - d * p.setting("emulator_omega"))
    pull = step.let(depth * p.setting("emulator_force"))
    step.set(v, v - pull * depth, when=near)
    step.set(v, v + p.input(drive) * p.setting("emulator_drive"), slot=_READ_SLOT)
    step.set(d, d + v * p.setting("emulator_omega"), slot=_WRITE_SLOT)
    return sample
