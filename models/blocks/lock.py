"""Lock detection."""

import math

from numba import njit

from fmafm.models.vocabulary.block import Block, Rate, Record, Resolved, bare, integers
from fmafm.models.vocabulary.loops import rate
from fmafm.models.vocabulary.profile import Profile
from fmafm.models.vocabulary.register import COUNTER, FRACTION, GAIN, reading, setting
from fmafm.models.vocabulary.spec import Section, number


class LockSettings(Section):
    lock_phase: float = number(0.5, "rad", 1e-3, 1.5, "Largest phase error that counts as lock")
    lock_time: float | None = number(None, "s", 0, 100, "How long lock must hold to be reported")


LOCK = Block(
    "lock",
    Rate.FRAME | Rate.TICK,
    settings=LockSettings,
    registers=(
        setting(0x33, "rate", GAIN, "1/frame", "Rate of the lock detector's low-pass"),
        setting(0x34, "phase", GAIN, "rad", "Largest phase error in lock"),
        setting(0x35, "frames", COUNTER, "frames", "How long lock must hold"),
        setting(0x36, "signal_min", FRACTION, "FS", "Least amplitude in lock"),
        reading(0xC2, "phase_filtered", GAIN, "rad", "Sine of the phase error, low-passed"),
        reading(0xC6, "slips", COUNTER, "", "Cycle slips since the last restart"),
    ),
    flags=("tracking",),
    model=integers("timer in_phase"),
    aliases=bare("signal_min phase_filtered slips"),
    feature="pll",
)


def lock_coefficients(settings: Resolved, profile: Profile, least_level: float) -> dict[str, float]:
    pll = settings.pll
    return LOCK.named(
        signal_min=least_level / 4,
        rate=rate(pll.detector_bandwidth / 4, profile.frame_rate),
        phase=math.sin(pll.lock_phase),
        frames=round(pll.lock_time * profile.frame_rate),
    )


@njit(cache=True)
def update(
    k: Record, s: Record, phase: float, amplitude: float, closed: bool, spoiled: bool
) -> None:
    """Tracking needs a closed loop, an unspoiled signal and a small error, for `frames`."""
    s.phase_filtered += k.rate * (phase - s.phase_filtered)
    present = amplitude > k.signal_min
    good = closed and present and not spoiled and abs(s.phase_filtered) < k.phase
    s.timer = s.timer + 1 if good else 0
    s.tracking = s.timer > (0 if s.tracking else k.frames)
    if present:
        s.in_phase = True
    elif amplitude < -k.signal_min and s.in_phase:
        s.in_phase = False
        s.slips += closed
