"""Z and the bias under an open distance loop, no faster than the PLL and the AGC can follow."""

import math
from collections.abc import Callable, Iterator

from fmafm.models.blocks.pll import ZERO_RATIO
from fmafm.models.design.defaults import shift_reach
from fmafm.models.design.ground import Ground, Reading
from fmafm.models.design.noise import amplitude_noise, shift_noise, true_swing_noise
from fmafm.models.vocabulary.block import Resolved
from fmafm.models.vocabulary.forces import CRASH_GAP, ELECTRONVOLT, intrinsic_loss
from fmafm.models.vocabulary.formats import CONVERTER_BITS
from fmafm.models.vocabulary.loops import TURN
from fmafm.models.vocabulary.sensor import decay_rate
from fmafm.models.vocabulary.units import format_quantity
from fmafm.tip.paths import move
from fmafm.tip.registers import Registers

USABLE_RANGE = 0.9
"""Of `pll.range`. Beyond it, noise takes the loop filter to its end."""
_PHASE = 0.15
"""The phase error in radians that a move may cost."""
_SETTLED, _PATIENCE = 30e-12, 12
"""The amplitude is back once it is this near, or after this many periods of the AGC."""
_DECAY_LENGTH = 0.3e-9
"""A typical one: the swing's noise reaches Δf through it."""
_MARGIN, _MARGIN_PAST_PEAK = 45e-12, 20e-12
"""For the error of a fitted gap. The minimum of Δf, once passed, shows the gap far better."""
_UNSURVEYED = 30e-12
"""A held tip goes this far below the set point on the slope alone, which does not show the gap."""
_DOUBT = 0.15e-9
"""Near contact, the likeliest gap is not too wide by more than this."""
_NEAR = 0.35e-9
"""If the gap may be less than this, the readings take longer."""
_STALLING = 20 * ELECTRONVOLT
_FIRST_VOLTS, _MOST_VOLTS = 0.02, 0.25


def pll_speed(settings: Resolved) -> float:
    """About the PLL's bandwidth, for any kind of loop."""
    return settings.pll.bandwidth or settings.pll.detector_bandwidth / 2


def safe_jump(settings: Resolved) -> float:
    """The sudden change of Δf that the PLL follows."""
    return _PHASE * shift_reach(settings.sensor, pll_speed(settings))


def safe_ramp(settings: Resolved) -> float:
    """The steady change of Δf that it follows, in Hz/s: a ramp r leaves an error of 2π·r/Ki."""
    gain = TURN * pll_speed(settings) / 1.1
    return _PHASE * gain * (gain / ZERO_RATIO + decay_rate(settings.sensor)) / TURN


def loop_noise(settings: Resolved) -> float:
    """The rms of Δf as the distance loop and protection see it."""
    return shift_noise(settings.sensor, pll_speed(settings), 3 * settings.distance.bandwidth)


def gap_scatter(settings: Resolved) -> float:
    """How far the closest approach can stray: 9σ of the swing, and a step of Z.

    Chance needs 6σ in the seconds that the tip spends near contact. The rest is for a stride.
    """
    return 9 * true_swing_noise(settings.sensor, settings.agc.bandwidth) + z_step(settings)


def least_gap(settings: Resolved, past_peak: bool = False) -> float:
    """The tip stays farther out than this, by a fit of `Ground` that errs on the near side."""
    return CRASH_GAP + math.hypot(
        gap_scatter(settings), _MARGIN_PAST_PEAK if past_peak else _MARGIN
    )


def z_step(settings: Resolved) -> float:
    return settings.scanner.z_range / 2**CONVERTER_BITS


def _shift_noise(settings: Resolved, attraction: float) -> float:
    """`loop_noise`, and what the swing's noise adds near the surface."""
    swing = true_swing_noise(settings.sensor, settings.agc.bandwidth)
    return math.hypot(loop_noise(settings), attraction * swing / _DECAY_LENGTH)


def headroom(registers: Registers, attraction: float) -> float:
    """How far Δf may yet fall before its noise would trip protection, or leave the PLL's range."""
    settings = registers.settings
    lowest = max(registers.wanted()["shift_min"], -USABLE_RANGE) * settings.pll.range
    return registers.zero - attraction - 5 * _shift_noise(settings, attraction) - lowest


class Height:
    """`z` counts from where the loop was opened. Sideways moves along a plane leave it as it is."""

    def __init__(self, registers: Registers) -> None:
        self._registers, self._afm = registers, registers.afm
        self.z = 0.0
        self.ground = Ground(registers.settings.sensor)
        self.drive = 0.0
        """At the last reading."""
        self._damped = False
        self.origin = self._output()
        """Z's output where `z` is zero, as of the last reading."""

    @property
    def settings(self) -> Resolved:
        return self._registers.settings

    @property
    def code(self) -> float:
        return z_step(self.settings)

    @property
    def room_above(self) -> float:
        return self.settings.scanner.z_range / 2 - self.code - self.origin - self.z

    @property
    def room_below(self) -> float:
        return self.origin + self.z - self.settings.scanner.z_min

    @property
    def damping(self) -> float:
        """The sample's at the last reading, as a part of the sensor's own."""
        free = self._registers.free_drive
        return self.drive / (free * self.settings.sensor.amplitude) - 1 if free else 0.0

    @property
    def _leg(self) -> float:
        """The part by which Δf may change in one move. Damping grows faster, and upsets the AGC."""
        return 0.15 if self._damped else 0.35

    def is_stalling(self) -> bool:
        """Whether the sample's damping holds the turning point back, so that Δf hides the gap."""
        loss = self.damping * intrinsic_loss(self.settings.sensor)
        return self.damping > 1 and loss > _STALLING

    def _output(self) -> float:
        return self._afm.device.read("z_out")["z_out"] * self.settings.scanner.z_range / 2

    def look(self, periods: float = 1.0) -> Reading:
        """Δf here, over `periods` of the distance loop's bandwidth, once the amplitude is back."""
        afm, settings = self._afm, self.settings
        sensor, period = settings.sensor, 1 / settings.distance.bandwidth
        wobble = amplitude_noise(sensor, settings.pll.detector_bandwidth, settings.agc.bandwidth)
        near = max(1.5 * wobble, min(_SETTLED / sensor.amplitude, 0.03)) * sensor.amplitude
        if settings.agc.detector == "rectifier":  # which holds the amplitude a little off
            near = math.inf
        afm.wait(0.25 * period + 0.3 / pll_speed(settings))
        deeper = self.ground.readings and self.z < self.ground.deepest.z
        fallen = 0.8 * self.ground.peak if deeper else -math.inf
        # A sample that damps the sensor holds the turning point back, until the AGC has answered.
        for _ in range(_PATIENCE):
            means = afm.sample(periods * period, math.ceil(4 * periods))
            turning = self._registers.zero - means["shift"] < fallen
            if turning or abs(means["amplitude"] - sensor.amplitude) < near:
                break
            afm.wait(1 / settings.agc.bandwidth)
        self.drive, output = means["drive"], self._output()
        self.origin = output - self.z
        self._damped |= self.damping > 0.15
        attraction = self._registers.attraction = self._registers.zero - means["shift"]
        looks = min(means["count"], 1 + 4.7 * periods)
        noise = _shift_noise(settings, attraction) / math.sqrt(looks)
        return Reading(self.z - output % self.code, attraction, noise)

    def read(self, periods: float = 1.0) -> Reading:
        """`look`, and add that to `ground`."""
        self.ground.add(reading := self.look(periods))
        return reading

    def read_closely(self, periods: float) -> None:
        """`read`. Near contact a stride changes Δf by little, so there it must be good to 1.5 %."""
        last = self.ground.deepest
        if self.ground.fit(-1.0).gap < _NEAR:
            noise = loop_noise(self.settings) / max(last.attraction, last.noise)
            periods = min(max((noise / 0.015) ** 2 / 4.7, periods), 16.0)
        self.read(periods)

    def _move(self, z: float, change: float) -> None:
        """To `z`, where Δf differs by at most `change`."""
        move(self._afm, change / safe_ramp(self.settings), z=z - self.z)
        self.z = z

    def glide(self, z: float) -> None:
        """To a height no lower than the deepest reading, in legs of about even slope."""
        ground, settings = self.ground, self.settings
        while abs(way := z - self.z) > self.code / 100:
            here = abs(ground.expected(self.z))
            most = self._leg * max(here, -settings.distance.setpoint)
            while ground.variation(self.z, self.z + way) > most and abs(way) > 2e-12:
                way /= 2
            self._registers.attraction = max(here, abs(ground.expected(self.z + way)))
            self._move(self.z + way, 1.5 * ground.variation(self.z, self.z + way))
            if here > -settings.distance.setpoint * (0.3 if self._damped else 1.5):
                self.look(0.1)

    def stride_in(self, most: float) -> None:
        """Below the deepest reading, by no more than `most`."""
        ground, steepness = self.ground, self.ground.steepness()
        allowed = min(
            self._leg * ground.peak, headroom(self._registers, ground.deepest.attraction) / 2
        )
        allowed = max(allowed, ground.deepest.noise)
        stride = min(ground.stride(), allowed / max(steepness, 1.0))
        stride = min(max(stride, self.code, 1e-12), most, self.room_below)
        self._move(self.z - stride, steepness * stride)

    def lift(self, way: float) -> None:
        """Up, by `way` or to the top of Z's range."""
        self.glide(self.z + max(0.0, min(way, self.room_above)))

    def survey(self, periods: float) -> None:
        """Read afresh at each height of `ground`, from the top down."""
        fresh = []
        for old in self.ground.readings:
            self.glide(min(old.z + self.code / 2, self.z + self.room_above))
            fresh.append(self.look(periods))
        self.ground.readings.clear()
        for reading in fresh:
            self.ground.add(reading)


def bias_steps(
    registers: Registers, start: float, end: float, look: Callable[[], Reading]
) -> Iterator[Reading]:
    """Take the bias from `start` to `end` volts, with a `look` at Δf after each step."""
    settings = registers.settings
    volts, stride, before = start, _FIRST_VOLTS, look()
    while volts != end:
        volts = end if abs(end - volts) <= stride else volts + math.copysign(stride, end - volts)
        registers.bias = volts
        registers.write()
        after = look()
        change = abs(after.attraction - before.attraction)
        registers.afm.wait(change / safe_ramp(settings) - 0.25 / settings.distance.bandwidth)
        largest = max(abs(after.attraction), -settings.distance.setpoint)
        allowed = min(safe_jump(settings), 0.2 * largest, headroom(registers, after.attraction) / 4)
        allowed = max(allowed, after.noise)
        stride = min(stride * min(allowed / max(change, 1e-9), 2.0), _MOST_VOLTS)
        stride, before = max(stride, 1e-3), after
        yield after


class Hold:
    """What a job can do at a held height. z = 0 is the height of the set point.

    A move stops short where Δf would leave `limits` or the tip would touch, and gives the cause
    and the cure. `limit` is the job's own on the size of Δf, if it has one.
    """

    def __init__(
        self,
        registers: Registers,
        height: Height,
        limits: Callable[[], tuple[float, float]],
        limit: float | None,
    ) -> None:
        self._registers, self._height, self.limits = registers, height, limits
        self._limit, self.bias = limit, registers.settings.scanner.bias
        self._longest = height.ground.stride()  # a drift of f0 must not make the strides grow
        self._surveys = 0

    @property
    def level(self) -> float:
        """Z's output at z = 0."""
        return self._height.origin

    @property
    def z(self) -> float:
        return self._height.z

    def beyond(self, shift: float, drive: float) -> str:
        """Why a point with these readings must be the last, if it must."""
        low, high = self.limits()
        low = max(low, shift - headroom(self._registers, self._registers.zero - shift))
        if not low <= shift <= high:
            name, size = ("shift_min", -low) if shift < low else ("shift_max", high)
            sign = "±" if -low == high else "−" if shift < low else "+"
            return (
                f"the frequency shift passed the limit of {sign}{format_quantity(size, 'Hz', 3)}: "
                f"stay higher, or widen {self._source(name, size)}"
            )
        if drive > 0.95 * self._registers.settings.agc.drive_limit:
            return (
                "full drive no longer holds the amplitude: stay higher, lower sensor.amplitude, "
                "or raise agc.drive_limit"
            )
        return ""

    def _source(self, threshold: str, size: float) -> str:
        """What has set a limit of this size, on the side of `threshold`."""
        registers, key, own = self._registers, f"protection.{threshold}", "limit= (--limit)"
        if size == self._limit:
            return own
        if abs(registers.wanted()[threshold]) >= USABLE_RANGE:
            return "pll.range"
        return own if self._limit and not registers.afm.settings.given(key) else key

    def _verdict(self, reading: Reading) -> str:
        return self.beyond(self._registers.zero - reading.attraction, self._height.drive)

    def go(self, z: float) -> str:
        """Go to `z`, or say why not."""
        height, ground = self._height, self._height.ground
        if z < -_UNSURVEYED and not self._surveys:
            self._survey()
        height.glide(max(z, min(ground.deepest.z + height.code, height.z)))
        while height.z - z > height.code / 100:
            if height.room_below < height.code:
                return "Z is at the end of its range: stay higher, or bring the sample nearer"
            if reason := self._verdict(ground.deepest):
                return reason
            if height.is_stalling():
                return (
                    "the sample's damping is at the limit at which Δf still shows the gap: "
                    "stay higher, or lower sensor.amplitude"
                )
            if ground.is_spent() or self._is_too_near():
                return (
                    "the frequency shift shows that the tip is at the limit of contact: "
                    "stay higher, since no wider limit lets it go nearer"
                )
            height.stride_in(min(height.z - z, max(self._longest, height.code)))
            (height.read_closely if self._surveys else height.read)(0.5)
        return ""

    def _survey(self) -> None:
        self._height.survey(4.0 if self._surveys else 1.0)
        self._surveys += 1

    def _is_too_near(self) -> bool:
        """If only the fit's doubt says so, a second and longer survey may settle it."""
        ground = self._height.ground
        least = least_gap(self._height.settings, past_peak=ground.has_turned())
        if not self._surveys or ground.fit().gap > least + _DOUBT:
            return False
        if self._surveys == 1 and ground.fit(-2.0).gap < least < ground.fit().gap:
            self._survey()
        return ground.fit(-2.0).gap < least

    def set_bias(self, volts: float, watched: bool = True) -> str:
        """Go to a bias, or say why not. Unless `watched`, it goes whatever Δf does."""
        for reading in bias_steps(self._registers, self.bias, volts, self._look):
            self.bias = self._registers.bias or 0.0
            if watched and self.bias != volts and (reason := self._verdict(reading)):
                return reason
        return ""

    def _look(self) -> Reading:
        return self._height.look(0.1)

    def lowest(self) -> float:
        """The height at which Δf would trip protection, by the law of the ground at z = 0."""
        ground, zero = self._height.ground, self._registers.zero
        settings = self._registers.settings
        most = zero - 0.8 * settings.protection.shift_min - 4 * loop_noise(settings)
        ratio = max(most / ground.deepest.attraction, 1.0)
        return ground.deepest.z + ground.gap() * (ratio ** (-1 / ground.exponent) - 1)

    def fastest(self, slope: float) -> float:
        """The speed sideways, in m/s, over ground that rises by `slope`."""
        height, settings = self._height, self._height.settings
        here, length = height.ground.expected(height.z), height.ground.decay_length()
        steepness = max(height.ground.variation(height.z, height.z + 1e-11) / 1e-11, here / length)
        if steepness * length < safe_jump(settings):
            return math.inf
        return safe_ramp(settings) / (slope * steepness)
