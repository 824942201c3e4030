"""The signal processing: a fast path and a slow path, paced by the samples."""

from collections.abc import Mapping, Sequence

from amaranth import Module

from fmafm.hdl.blocks.pll import step_lead
from fmafm.hdl.fast.path import FastPath
from fmafm.hdl.fast.timing import Pacer
from fmafm.hdl.slow.engine import Engine
from fmafm.hdl.slow.program import Program
from fmafm.models.vocabulary.register import Register


def add_processor(
    m: Module,
    program: Program,
    fast: FastPath,
    registers: Sequence[Register],
    initial: Mapping[str, int],
) -> tuple[Pacer, Engine]:
    """Add `fast` and an engine for `program` to `m`, with the pacer that takes their samples.

    The engine's `restart` restarts all three.
    """
    profile = program.profile
    m.submodules.fast = fast
    m.submodules.pacer = pacer = Pacer(profile.clocks_per_sample)
    m.submodules.engine = engine = Engine(program, registers, initial, step_lead(profile))
    m.d.comb += [
        pacer.restart.eq(engine.restart),
        pacer.flushing.eq(engine.flush_ahead),
        engine.enable.eq(pacer.enable),
        fast.enable.eq(pacer.enable),
        fast.slot.eq(pacer.slot),
        fast.sample.eq(pacer.sample),
        fast.clear.eq(engine.flushing & program.clearing),
    ]
    return pacer, engine
