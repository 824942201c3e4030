"""The slow half of the jitter tracker. Its phase saturates at one radian."""

from fmafm.hdl.blocks.loop_filter import loop_filter
from fmafm.hdl.fast.sampler import Sampler
from fmafm.hdl.image import Sockets, connects
from fmafm.hdl.slow.scope import Scope
from fmafm.hdl.slow.terms import Condition, Variable, boost
from fmafm.models.blocks.detector import DETECTOR
from fmafm.models.blocks.lock import LOCK
from fmafm.models.blocks.tracker import TRACKER
from fmafm.models.vocabulary.formats import FULL_SCALE


def tracker(b: Scope, sampler: Sampler, reciprocal: Variable, reset: Condition) -> None:
    """ψ += F·(θ − ψ) each step, where the error is zero except in the step after a comparison.

    θ = e/(Â·cos φ) is the input's phase ahead of the cleaner's, and so ψ, the state `phase`, is the
    tracker's. `reciprocal` is the detector's. With a gain of one and nothing else in the filter F,
    ψ holds the last θ. F is not watched: a meter at its limit must not take the PLL out of lock.
    """
    step, phase = b.step, b.s.phase
    b.m.d.comb += [sampler.divider.eq(b.direct.divider), sampler.dither.eq(b.direct.dither)]
    scale = step.let(b.input(sampler.secant) * reciprocal)
    behind = step.let(phase * (-1 / FULL_SCALE))
    error = step.let(
        behind + boost(b.input(sampler.crossing) * scale), zero=~Condition(sampler.hit)
    )
    step.set(phase, phase + loop_filter(b, error, reset))


@connects(TRACKER)
def connect(b: Scope, io: Sockets) -> None:
    """The PLL is the jitter cleaner."""
    b.m.submodules[f"{b.block.name}_sampler"] = io.sampler = sampler = Sampler(b.profile)
    b.m.d.comb += [
        sampler.enable.eq(io.fast.enable),
        sampler.slot.eq(io.fast.slot),
        sampler.clear.eq(io.fast.clear),
        sampler.phase.eq(io.fast.phase[-len(sampler.phase) :]),
        sampler.residual.eq(io.fast.residual),
    ]
    tracker(b, sampler, b.of(DETECTOR).s.reciprocal, ~b.sampled(b.of(LOCK).flags.tracking.value))
