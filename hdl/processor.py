"""The signal processing: a fast path and a slow path, paced by the samples."""

from collections.abc import Mapping

from amaranth import Module

from fmafm.hdl.blocks.pll import step_lead
from fmafm.hdl.fast.path import FastPath
from fmafm.hdl.fast.timing import Pacer
from fmafm.hdl.slow.machine import Machine
from fmafm.hdl.slow.program import Program


def add_processor(
    m: Module,
    program: Program,
    fast: FastPath,
    initial: Mapping[str, int],
) -> tuple[Pacer, Machine]:
    """Add `fast` and a machine for `program` to `m`, with the pacer that takes their samples.

    The machine's `restart` restarts all three.
    """
    profile = program.profile
    m.submodules.fast = fast
    m.submodules.pacer = pacer = Pacer(profile.clocks_per_sample)
    m.submodules.machine = machine = Machine(program, initial, step_lead(profile))
    m.d.comb += [
        pacer.restart.eq(machine.restart),
        pacer.flushing.eq(machine.flush_ahead),
        machine.enable.eq(pacer.enable),
        fast.enable.eq(pacer.enable),
        fast.slot.eq(pacer.slot),
        fast.sample.eq(pacer.sample),
        fast.clear.eq(machine.flushing & program.clearing),
    ]
    return pacer, machine
