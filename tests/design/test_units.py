import math
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fmafm.models.vocabulary.errors import InputError
from fmafm.models.vocabulary.units import format_quantity, parse_quantity


@pytest.mark.parametrize(
    ("text", "unit", "expected"),
    [
        ("100kHz", "Hz", 100e3),
        ("100 KHZ", "Hz", 100e3),
        ("1.15MHz", "Hz", 1.15e6),
        ("73mHz", "Hz", 0.073),
        ("1MS/s", "Hz", 1e6),
        ("250 kSa/s", "Hz", 250e3),
        ("\u221215\u00a0Hz", "Hz", -15),
        (" 5 nm ", "m", 5e-9),
        ("0.3\u00b5m", "m", 0.3e-6),
        ("0.3\u03bcm", "m", 0.3e-6),
        ("0.3um", "m", 0.3e-6),
        ("1,5 nm", "m", 1.5e-9),
        ("0,125 nm", "m", 0.125e-9),
        ("1e-9", "m", 1e-9),
        (3, "m", 3),
        ("60 fm/sqrt(Hz)", "m/√Hz", 60e-15),
        ("1.8 kN/m", "N/m", 1800),
    ],
)
def test_prefixes_give_the_same_float_as_the_si_number(text, unit, expected):
    assert parse_quantity(text, unit) == expected


@pytest.mark.parametrize(
    ("text", "unit", "expected"),
    [
        ("90deg", "rad", math.pi / 2),
        ("3 Å", "m", 3e-10),
        ("1eV", "J", 1.602176634e-19),
        ("80%", "", 0.8),
        ("2 Hz/nm", "Hz/m", 2e9),
        ("2000/s", "1/s", 2000),
        ("20 degC", "K", 293.15),
        ("2 min", "s", 120),
    ],
)
def test_other_units_are_converted(text, unit, expected):
    assert parse_quantity(text, unit) == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("value", "unit"),
    [
        *[(v, "Hz") for v in ("5nm", "1 rad/s", "1mhz", "1,000", "kHz", "", "1 foo", "1e999")],
        *[(v, "m") for v in ("1ms", "nan", "inf", math.nan, 10**400, True, None, [1])],
        ("1 m**9**9**9", "m"),
        ("90deg", ""),
        ("5 nm", ""),
    ],
    ids=lambda value: str(value)[:12],
)
def test_what_is_not_that_quantity_is_refused_in_one_short_line(value, unit):
    with pytest.raises(InputError, match=r"\A.{,160}\Z"):
        parse_quantity(value, unit)


@settings(derandomize=True, deadline=None)
@given(st.text("0123456789.,e-+ */^%°²()mkHzsµdegC_", max_size=10))
def test_any_text_gives_a_finite_number_or_an_input_error(text):
    try:
        number = parse_quantity("1" + text, "m")
    except InputError:
        return
    assert math.isfinite(number)


@settings(derandomize=True, deadline=None)
@given(st.floats(-1e20, 1e20), st.sampled_from(["m", "Hz", "N/m", "1/s²", "m/√Hz", "rad", ""]))
def test_formatted_quantities_read_back(value, unit):
    back = parse_quantity(format_quantity(value, unit), unit)
    assert back == pytest.approx(value, rel=5e-6, abs=1e-300)


def test_the_prefix_is_chosen_after_rounding():
    assert format_quantity(999.9999e-12, "m") == "1 nm"
    assert format_quantity(-0.0732, "Hz") == "-73.2 mHz"


def test_plain_prefixes_do_not_load_pint():
    script = (
        "import sys; from fmafm.models.vocabulary.units import parse_quantity;"
        "parse_quantity('5 nm', 'm'); sys.exit('pint' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_decibels_are_of_an_amplitude():
    assert parse_quantity("-20 dB", "") == pytest.approx(0.1)
