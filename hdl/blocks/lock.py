"""Lock detection."""

from fmafm.hdl.blocks.detector import Detected
from fmafm.hdl.slow.program import Condition, Program
from fmafm.models.vocabulary.formats import TOP


def lock_detector(p: Program, detected: Detected, closed: Condition) -> Condition:
    """Whether the PLL is tracking: all of these have held in each of the last `lock_frames`.

    - The loop is closed, and no state of its filter has saturated.
    - The amplitude, A·cos θ, exceeds both `signal_min` and the detector's noise floor.
    - The phase error, low-passed at `lock_rate`, is within `lock_phase`.

    `slips` counts the times that the amplitude goes from above `signal_min` to below its negative.
    """
    frame = p.frame
    amplitude, least = detected.amplitude, p.setting("signal_min")
    phase = frame.low_pass("phase_filtered", detected.phase, p.setting("lock_rate"))
    small = frame.below(frame.let(phase * phase), p.setting("lock_phase") * p.setting("lock_phase"))
    present = frame.below(least, amplitude)
    good = closed & ~p.saturated & small & present & ~frame.below(amplitude, detected.noise_floor)

    timer = p.state("lock_timer")
    frame.count(timer)
    frame.set(timer, 0.0, when=~good)
    tracking = frame.below(p.setting("lock_frames"), timer)
    frame.set(timer, TOP, when=tracking)  # so that a longer `lock_frames` does not end the lock

    side = p.state("slip_side")
    slipped = frame.below(amplitude, -least) & frame.below(0.0, side)
    frame.count(p.state("slips"), when=slipped & closed)
    frame.set(side, amplitude, when=present | slipped)
    return tracking
