"""The comparisons behind tip protection. `Guard` latches them and retracts."""

from fmafm.hdl.slow.program import Condition, Program, Variable
from fmafm.models.vocabulary.formats import COUNT


def sensor_faults(
    p: Program, amplitude: Variable, shift: Variable, closing: Condition
) -> dict[str, Condition]:
    """The amplitude or Δf past either limit, and the flip of Δf's slope.

    The flip is Δf rising by more than `flip_margin` above its lowest value while the tip is
    `closing` in without a break: the tip has passed the minimum of Δf(z). The amplitude
    is A·cos θ, so a swing in antiphase counts too.
    """
    frame = p.frame
    lowest, most = p.state("shift_lowest"), p.setting("amplitude_max")
    frame.set(lowest, shift, when=frame.below(shift, lowest) | ~closing)
    return {
        "amplitude": frame.below(amplitude, p.setting("amplitude_min")),
        "shift_low": frame.below(shift, p.setting("shift_min")),
        "shift_high": frame.below(p.setting("shift_max"), shift),
        "flip": frame.below(p.setting("flip_margin"), frame.let(shift - lowest)),
        "swing": frame.below(most, amplitude) | frame.below(amplitude, -most),
    }


def lingering(p: Program, name: str, touched: Condition) -> Condition:
    """True while `touched` is, and for `limit_frames` frames more."""
    frame, left = p.frame, p.state(f"{name}_lingers")
    frame.set(left, left - COUNT)
    frame.set(left, p.setting("limit_frames"), when=touched)
    return touched | p.sampled(frame.below(0.0, left).value)
