"""The images of each board."""

from dataclasses import replace

from fmafm.models.vocabulary.errors import InputError
from fmafm.models.vocabulary.profile import Profile

_ICEBREAKER = Profile(
    board="icebreaker",
    image="afm",
    clock_hz=36e6,
    clocks_per_sample=36,
    samples_per_step=1,
    steps_per_frame=10,
    multiplier_bits=16,
    phase_bits=40,
    adc_bits=12,
    dac_bits=16,
    converter_clocks=66,
    drive_clocks=27,
    fast_delay=1,
    slow_delay=2,
    features=frozenset({"afm"}),
)

PROFILES = (
    _ICEBREAKER,
    replace(
        _ICEBREAKER,
        image="emulator",
        clocks_per_sample=72,
        steps_per_frame=5,
        features=frozenset({"afm", "emulator"}),
    ),
    replace(
        _ICEBREAKER,
        image="jitter",
        samples_per_step=2,
        steps_per_frame=5,
        slow_delay=3,
        features=frozenset({"jitter"}),
    ),
    Profile(
        board="ulx3s",
        image="afm",
        clock_hz=75e6,
        clocks_per_sample=3,
        samples_per_step=25,
        steps_per_frame=10,
        multiplier_bits=18,
        phase_bits=48,
        adc_bits=12,
        dac_bits=14,
        converter_clocks=28,
        drive_clocks=12,
        fast_delay=6,
        slow_delay=22,
        features=frozenset({"afm", "emulator", "jitter"}),
    ),
)


def profile_for(board: str, image: str = "afm") -> Profile:
    """The profile of the image on `board` that is called `image`, or that includes it."""
    candidates = [p for p in PROFILES if p.board == board]
    if not candidates:
        boards = ", ".join(sorted({p.board for p in PROFILES}))
        raise InputError(f"unknown board {board!r}: choose from {boards}")
    for profile in sorted(candidates, key=lambda p: p.image != image):
        if image in profile.features:
            return profile
    images = ", ".join(sorted({feature for p in candidates for feature in p.features}))
    raise InputError(f"unknown image {image!r} for {board}: choose from {images}")
