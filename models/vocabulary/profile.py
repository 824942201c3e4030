"""Rates, widths and delays of each gateware image: all that loop design needs to know of it."""

from dataclasses import dataclass, replace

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
