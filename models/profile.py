"""Rates, widths and delays of each gateware image: all that loop design needs to know of it."""

from dataclasses import dataclass, replace

from fmafm.models.errors import InputError

BRAKE_RELEASE = 1 / 32
"""How fast the raster regains its speed, as a part of the rate of the low-pass on Δf."""

FINEST_GAIN = 2.0**-20
"""The step of the AGC's and the distance loop's gains."""

WATCHDOG_CLOCKS = 2**16
"""The unit of the host time-out."""

START_CLOCKS = 2**12
"""The unit of the time that a start may take."""


@dataclass(frozen=True)
class Profile:
    """One image on one board.

    The gateware works at three rates. The fast path runs every *sample*, the loop filter every
    *step*, and the control program (AGC, distance, raster, streams) every *frame*.
    """

    board: str
    image: str
    clock_hz: float
    clocks_per_sample: int
    samples_per_step: int
    steps_per_frame: int
    multiplier_bits: int
    phase_bits: int
    adc_bits: int
    dac_bits: int
    converter_clocks: int
    """Clocks from the sampling instant to the core, plus those from the core to the drive pins."""
    drive_clocks: int
    """Clocks from a sample's arrival at the core to the drive value that bears the next phase."""
    fast_delay: int
    """Samples from an input to the first phase that the proportional term has changed."""
    slow_delay: int
    """Samples from a step's last input to the first phase that the loop filter has changed."""
    features: frozenset[str]
    """Any of ``afm``, ``jitter`` and ``emulator``."""
    baud: int = 3_000_000

    @property
    def sample_rate(self) -> float:
        return self.clock_hz / self.clocks_per_sample

    @property
    def clocks_per_step(self) -> int:
        return self.clocks_per_sample * self.samples_per_step

    @property
    def samples_per_frame(self) -> int:
        return self.samples_per_step * self.steps_per_frame

    @property
    def step_rate(self) -> float:
        return self.sample_rate / self.samples_per_step

    @property
    def frame_rate(self) -> float:
        return self.step_rate / self.steps_per_frame

    @property
    def drive_delay(self) -> float:
        """Seconds from a sampling instant until the drive value that follows it is on the pins."""
        return (self.converter_clocks + self.drive_clocks) / self.clock_hz

    def at_rate(self, sample_rate: float) -> "Profile":
        """The same gateware replaying a record that was taken at another rate."""
        return replace(self, clock_hz=sample_rate * self.clocks_per_sample)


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
