import pydantic
import pytest

from fmafm.models.tables.settings import PRESETS, SPECS, Settings
from fmafm.models.vocabulary.errors import InputError


def test_nested_and_dotted_keys_in_any_case_agree():
    nested = {"Sensor": {"F0": "30 kHz"}, "PLL": {"loop": "Sallen_Key", "cancel": "OFF"}}
    dotted = {"sensor.f0": 30e3, "pll.loop": "sallen-key", "pll.cancel": False}
    assert Settings.from_mapping(nested) == Settings.from_mapping(dotted) != Settings()


@pytest.mark.parametrize("name", PRESETS)
def test_a_mapping_round_trips_and_omits_derived_values(name):
    settings = Settings.preset(name).updated({"pll.bandwidth": "60Hz", "virtual.seed": "7"})
    mapping = settings.to_mapping()
    assert Settings.from_mapping(mapping) == settings
    assert "bandwidth" not in mapping["agc"]
    assert type(mapping["virtual"]["seed"]) is int


def test_the_defaults_are_the_silicon_preset():
    assert Settings() == Settings.preset("Silicon")


def test_every_default_is_in_its_own_range():
    for key, spec in SPECS.items():
        assert spec.parse(spec.default) == spec.default, key


def test_given_tells_the_users_values_from_defaults_and_presets():
    settings = Settings.preset("qplus").updated({"sensor.quality": 30_000, "pll.range": 5})
    settings = settings.updated({"pll.range": "Auto", "agc.bandwidth": 40})
    assert {key for key in SPECS if settings.given(key)} == {"sensor.quality", "agc.bandwidth"}
    assert settings.pll.range is None


def test_settings_never_change():
    settings = Settings()
    settings.updated({"sensor.f0": 50e3})
    assert settings.sensor.f0 == 100e3
    assert not settings.given("sensor.f0")
    with pytest.raises(pydantic.ValidationError):
        settings.sensor.f0 = 50e3


def test_converter_scales_follow_the_sensor_unless_given():
    silicon, qplus = Settings().sensor, Settings.preset("qplus").sensor
    assert (silicon.full_scale, qplus.full_scale) == (2 * 5e-9, 5 * 60e-12)
    assert silicon.drive_scale == 8 * 5e-9 / 10_000
    given = Settings.from_mapping({"sensor": {"input_range": "7nm", "drive_gain": "1pm"}}).sensor
    assert (given.full_scale, given.drive_scale) == (7e-9, 1e-12)


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ({"sensor.qualty": 1}, "did you mean sensor.quality?"),
        ({"sensr": {"Q": 1}}, "did you mean sensor.quality?"),
        ({"virtul.f0": 1}, "did you mean virtual.f0?"),
        ({"pll.setpoint": 1}, "did you mean distance.setpoint?"),
        ({"bandwidth": 1}, "pll.bandwidth or agc.bandwidth or distance.bandwidth"),
        ({"sensor": 1}, "sensor is a section"),
        ({"sensor.f0": 1}, "sensor.f0: 1 Hz is out of range (allowed: 100 Hz to 20 MHz)"),
        ({"sensor.f0": "5 nm"}, "not a quantity in Hz (allowed: 100 Hz to 20 MHz)"),
        ({"sensor.f0": "auto"}, "allowed: 100 Hz to 20 MHz"),
        ({"sensor": {"f0": {"a": 1}}}, "not a quantity in Hz"),
        ({"sensor.quality": True}, "not a plain number"),
        ({"pll.bandwidth": float("nan")}, "not a finite number"),
        ({"pll.loop": "a\nb"}, "allowed: tracking, sallen-key, custom"),
        ({"pll.cancel": 2}, "allowed: true, false"),
        ({"virtual.seed": 1.5}, "whole number"),
        ({"sensor.f0": 1e3, "Sensor": {"F0": 2e3}}, "given twice"),
        ({"scanner.bias": 6}, "scanner.bias_range (allowed: -5 V to 5 V)"),
        ({"scanner.z_min": "-60nm"}, "scanner.z_range (allowed: -50 nm to 50 nm)"),
        ({"sensor.input_range": "1nm"}, "does not fit sensor.input_range"),
        ({"protection": {"shift_min": 5, "shift_max": -5}}, "protection.shift_max"),
    ],
)
def test_a_mistake_gets_one_line_that_says_what_to_do(mapping, message):
    with pytest.raises(InputError) as caught:
        Settings.from_mapping(mapping)
    assert message in str(caught.value)
    assert "\n" not in str(caught.value)


def test_an_unknown_preset_lists_the_known_ones():
    with pytest.raises(InputError, match="silicon, qplus, liquid, length-extension"):
        Settings.preset("diamond")
