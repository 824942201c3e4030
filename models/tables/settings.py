"""Every setting that a user can give, with its unit, range and meaning. All values are SI.

None means that loop design derives the value; the text ``auto`` sets it.
"""

import difflib
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from fmafm.models.vocabulary.errors import InputError
from fmafm.models.vocabulary.sensor import Sensor, Virtual
from fmafm.models.vocabulary.spec import Section, Spec, choice, number, switch
from fmafm.models.vocabulary.units import format_quantity


class Pll(Section):
    """The custom open loop is (kp + ki/s + (b1·s + b0)/(s² + a1·s + a0))/s."""

    loop: Literal["tracking", "sallen-key", "custom"] = choice(
        "tracking", "tracking sallen-key custom", "Loop filter"
    )
    bandwidth: float | None = number(None, "Hz", 0.01, 1e6, "The closed loop's −3 dB point")
    center: float | None = number(None, "Hz", 1e-3, 50e6, "Frequency at zero shift")
    range: float | None = number(None, "Hz", 1e-3, 50e6, "Largest shift either side of the centre")
    cancel: bool = switch(True, "Cancel the detector's double-frequency ripple")
    normalise: bool | None = switch(None, "Divide the phase error by the measured amplitude")
    cutoff: float = number(1e3, "Hz", 0.01, 1e6, "Natural frequency of the Sallen-Key filter")
    mu: float = number(1.5858, "", 1, 3, "Gain μ of the Sallen-Key filter")
    gain: float | None = number(None, "1/s", 1e-3, 1e8, "Gain G of the Sallen-Key loop")
    kp: float = number(0.0, "1/s", 0, 1e8, "Custom loop: proportional gain")
    ki: float = number(0.0, "1/s²", 0, 1e15, "Custom loop: integral gain")
    b1: float = number(0.0, "1/s²", -1e15, 1e15, "Custom loop: numerator, coefficient of s")
    b0: float = number(0.0, "1/s³", -1e22, 1e22, "Custom loop: numerator, constant")
    a1: float = number(0.0, "1/s", 0, 1e8, "Custom loop: denominator, coefficient of s")
    a0: float = number(0.0, "1/s²", 0, 1e15, "Custom loop: denominator, constant")
    dc_cutoff: float | None = number(None, "Hz", 0, 1e6, "Corner of the input's DC removal")
    detector_bandwidth: float | None = number(
        None, "Hz", 0.01, 1e7, "Bandwidth of the amplitude estimate that cancels the ripple"
    )
    lock_phase: float = number(0.5, "rad", 1e-3, 1.5, "Largest phase error that counts as lock")
    lock_time: float | None = number(None, "s", 0, 100, "How long lock must hold to be reported")


class Agc(Section):
    """The loop that holds the amplitude."""

    bandwidth: float | None = number(None, "Hz", 0.01, 1e5, "Bandwidth of the amplitude loop")
    detector: Literal["synchronous", "rectifier"] = choice(
        "synchronous", "synchronous rectifier", "Amplitude detector"
    )
    rectifier_cutoff: float | None = number(
        None, "Hz", 0.01, 1e6, "Corner of the rectifier's low-pass filter"
    )
    drive_limit: float = number(1.0, "", 0, 1, "Largest drive, as a fraction of full drive")


class Distance(Section):
    """The loop that holds the frequency shift by moving Z."""

    setpoint: float | None = number(None, "Hz", -1e6, 1e6, "Frequency shift to hold")
    bandwidth: float | None = number(None, "Hz", 0.01, 1e5, "Bandwidth of the distance loop")
    slope: float | None = number(
        None, "Hz/m", 1e3, 1e16, "Rise of the frequency shift with distance, at the set point"
    )
    approach_speed: float | None = number(None, "m/s", 1e-13, 1e-2, "Top speed of an approach")
    gate: float | None = number(
        None, "Hz", 0, 1e6, "Error at which the raster stops; 0 turns waiting off"
    )


class Scanner(Section):
    """What the X, Y, Z and bias converters move. Each span is centred on zero."""

    xy_range: float = number(1e-6, "m", 1e-10, 1e-2, "Full span of X and of Y")
    z_range: float = number(100e-9, "m", 1e-10, 1e-3, "Full span of Z")
    bias_range: float = number(10.0, "V", 1e-3, 1e3, "Full span of the bias")
    bias: float = number(0.0, "V", -500, 500, "Bias between tip and sample")
    xy_slew: float | None = number(None, "m/s", 1e-13, 1, "Greatest speed of X and of Y")
    z_slew: float | None = number(None, "m/s", 1e-13, 1, "Greatest speed of Z")
    z_min: float | None = number(None, "m", -5e-4, 5e-4, "Lowest Z, the nearest to the sample")
    z_retract: Literal["low", "high"] | None = choice(
        None, "low high", "Which end of the Z converter's codes retracts the tip"
    )


class Protection(Section):
    """What makes the gateware retract the tip."""

    enabled: bool = switch(True, "Retract on a fault")
    shift_min: float | None = number(None, "Hz", -1e7, 1e7, "Lowest frequency shift")
    shift_max: float | None = number(None, "Hz", -1e7, 1e7, "Highest frequency shift")
    amplitude_min: float = number(
        0.8, "", 0, 1, "Lowest amplitude, as a fraction of the set one; noise can lower the default"
    )
    amplitude_max: float | None = number(
        None, "", 1, 1e6, "Highest amplitude, as a fraction of the set one"
    )
    flip_margin: float | None = number(
        None, "Hz", 0, 1e7, "Rise of the frequency shift on nearing the surface that trips"
    )
    host_timeout: float = number(1.0, "s", 0, 50, "Longest silence of the host; 0 is for ever")
    allow_unstable: bool = switch(False, "Apply a loop even though the advisor finds it unstable")


class Jitter(Section):
    """The jitter monitor. On the sensor's own oscillation, the `pll` settings are its cleaner's."""

    carrier: float | None = number(
        None, "Hz", 1e-3, 1e11, "The clock's nominal frequency; in a record, auto finds it"
    )
    bandwidth: float | None = number(
        None, "Hz", 0.01, 1e6, "The cleaner's −3 dB point; auto is a twentieth of the rate"
    )
    rate: float | None = number(
        None, "Hz", 0.01, 1e9, "Mean rate of phase comparisons; auto is 100 kHz where that fits"
    )
    divider: Literal["dithered", "fixed"] = choice(
        "dithered", "dithered fixed", "A fixed divider is blind at multiples of the rate"
    )
    tracker: float | None = number(
        None, "Hz", 0.01, 1e8, "Unity-gain frequency of a type-2 tracker; auto is deadbeat"
    )
    coupling: float | None = number(
        None, "Hz", 0, 1e6, "Corner of the AC coupling; auto is a fiftieth of the bandwidth"
    )
    window: float | None = number(None, "s", 1e-9, 1e4, "Time over which each rms is taken")
    threshold: float = number(
        0.0, "s", 0, 1, "Alarm when a window's rms, floor included, exceeds this; 0 is never"
    )
    floor: float | None = number(None, "s", 0, 1, "The floor to remove; auto measures it")


_PRESET_KEYS = (
    "sensor.f0",
    "sensor.stiffness",
    "sensor.quality",
    "sensor.amplitude",
    "virtual.detector_noise",
)
PRESETS = {
    "silicon": (100e3, 30, 10_000, 5e-9, 100e-15),
    "qplus": (30e3, 1800, 30_000, 60e-12, 60e-15),
    "liquid": (150e3, 30, 8, 0.3e-9, 100e-15),
    "length-extension": (1e6, 1.08e6, 25_000, 100e-12, 2e-15),
}


class Settings(BaseModel):
    """All settings, immutable. The defaults are the `silicon` preset."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    sensor: Sensor = Sensor()
    pll: Pll = Pll()
    agc: Agc = Agc()
    distance: Distance = Distance()
    scanner: Scanner = Scanner()
    protection: Protection = Protection()
    jitter: Jitter = Jitter()
    virtual: Virtual = Virtual()

    @classmethod
    def from_mapping(cls, mapping: Mapping[str, Any]) -> "Settings":
        """The defaults, changed as `updated` does it."""
        return cls().updated(mapping)

    @classmethod
    def preset(cls, name: str) -> "Settings":
        """Typical values of a kind of sensor. They are defaults: none counts as `given`."""
        values = PRESETS.get(name.strip().lower().replace("_", "-"))
        if values is None:
            raise InputError(f"unknown sensor {name!r}: choose from {', '.join(PRESETS)}")
        settings = cls.from_mapping(dict(zip(_PRESET_KEYS, values, strict=True)))
        return cls(**{key: part.model_construct(set(), **dict(part)) for key, part in settings})

    def updated(self, mapping: Mapping[str, Any]) -> "Settings":
        """A copy with changes, nested or with dotted keys, as numbers or as text with units."""
        changes: dict[str, dict[str, Any]] = {section: {} for section, _ in self}
        for typed, value in _flatten(mapping):
            key = _canonical(typed)
            section, name = key.split(".")
            try:
                parsed = SPECS[key].parse(value)
            except InputError as error:
                raise InputError(f"{key}: {error} (allowed: {SPECS[key].allowed})") from None
            if changes[section].setdefault(name, parsed) != parsed:
                raise InputError(f"{key} is given twice, with different values")
        result = type(self)(**{key: part.model_copy(update=changes[key]) for key, part in self})
        result._check_together()
        return result

    def to_mapping(self) -> dict[str, dict[str, Any]]:
        """Nested SI values without the derived ones; `from_mapping` reads them back."""
        return self.model_dump(exclude_none=True)

    def given(self, key: str) -> bool:
        """Whether the dotted `key` was set to a value, and is not a default, a preset's or auto."""
        section, name = _canonical(key).split(".")
        part = getattr(self, section)
        return name in part.model_fields_set and getattr(part, name) is not None

    def _check_together(self) -> None:
        sensor, scanner, limits = self.sensor, self.scanner, self.protection
        z_end, bias_end = scanner.z_range / 2, scanner.bias_range / 2
        highest_shift = math.inf if limits.shift_max is None else limits.shift_max
        for key, value, low, high, cause in (
            ("sensor.amplitude", sensor.amplitude, 0, sensor.full_scale, "sensor.input_range"),
            ("scanner.bias", scanner.bias, -bias_end, bias_end, "scanner.bias_range"),
            ("scanner.z_min", scanner.z_min, -z_end, z_end, "scanner.z_range"),
            ("protection.shift_min", limits.shift_min, -1e7, highest_shift, "protection.shift_max"),
        ):
            if value is not None and not low <= value <= high:
                got, least, most = (format_quantity(v, SPECS[key].unit) for v in (value, low, high))
                raise InputError(f"{key}: {got} does not fit {cause} (allowed: {least} to {most})")


SPECS: dict[str, Spec] = {
    f"{section}.{name}": field.metadata[0]
    for section, part in Settings()
    for name, field in type(part).model_fields.items()
}
"""Every dotted key, in the order of the manual."""


def _flatten(mapping: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in mapping.items():
        if isinstance(value, Mapping):
            yield from ((f"{key}.{name}", inner) for name, inner in value.items())
        else:
            yield str(key), value


def _canonical(typed: str) -> str:
    key = ".".join(part.strip() for part in typed[:80].lower().replace("-", "_").split("."))
    if key in SPECS:
        return key
    if members := [known for known in SPECS if known.startswith(key + ".")]:
        raise InputError(f"{key} is a section: give one of its keys, such as {members[0]}")
    raise InputError(f"unknown setting {typed[:80]!r}: did you mean {' or '.join(_nearest(key))}?")


def _nearest(key: str) -> Iterable[str]:
    """The known keys most like `key`: by the name first, and by the section among equal names."""
    section, _, name = key.rpartition(".")
    name = {"q": "quality", "k": "stiffness", "a": "amplitude", "frequency": "f0"}.get(name, name)

    def likeness(known: str) -> float:
        pairs = zip((1, 2), (section, name), known.split("."), strict=True)
        return sum(weight * difflib.SequenceMatcher(None, a, b).ratio() for weight, a, b in pairs)

    best = max(map(likeness, SPECS))
    return [known for known in SPECS if likeness(known) == best]
