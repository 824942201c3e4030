"""Text tables give the same numbers however they were saved, or a message that says why not."""

import gzip

import numpy as np
import pytest

from fmafm.files import limits
from fmafm.files.curves import read_shift_curve, read_sweep
from fmafm.files.series import read_series
from fmafm.files.tables import open_table
from fmafm.models.vocabulary.errors import InputError

Z = [0.5, 0.75, 1.0, 1.25, 1.5, 2.0]
SHIFT = [-12.5, -6.25, -3.125, -1.5, -0.75, -0.25]
ROWS = "".join(f"{z},{shift}\n" for z, shift in zip(Z, SHIFT, strict=True))
CLEAN = "z (nm),Δf (Hz)\n" + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "data.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


VARIANTS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "windows-1252": (
        "z (Å),df (Hz)\n" + "".join(f"{10 * z},{s}\n" for z, s in zip(Z, SHIFT, strict=True))
    ).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line ending": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "semicolons": GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "title": "Curve 3, taken 12.03.2024\n\n" + CLEAN,
    "padded title": "Curve 3;\n;\n" + GERMAN + ";\n;\n",
    "blank rows": CLEAN.replace("\n", "\n\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "upper case": "Z (NM),DF (HZ)\n" + ROWS,
    "suffix units": "z_nm,frequency_shift_hz\n" + ROWS,
    "slash units": "distance / nm,freq shift [Hz]\n" + ROWS,
    "unit row": "z,df\nnm,Hz\n" + ROWS,
    "heading in a comment": "# z_nm df_hz\n" + ROWS.replace(",", " "),
    "minus signs": CLEAN.replace("-", "\u2212"),
    "text column": "z (nm),df (Hz),note\n" + ROWS.replace("\n", ',"fine, really"\n'),
    "mixed marks": GERMAN.replace("0,75;", "7.5e-1;"),
    "reversed": "z (nm),df (Hz)\n" + "\n".join(ROWS.split()[::-1]),
    "swapped": "df (Hz),z (nm)\n" + "".join(f"{s},{z}\n" for z, s in zip(Z, SHIFT, strict=True)),
    "nanonis": "Experiment\tZ\t\nX (m)\t1E-9\t\n\n[DATA]\nZ rel (nm)\tFrequency Shift (Hz)\n"
    + ROWS.replace(",", "\t"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_curve_reads_the_same_however_it_was_saved(saved, name):
    curve = read_shift_curve(saved(VARIANTS[name]))
    np.testing.assert_allclose(curve.z_m, np.array(Z) * 1e-9, rtol=1e-15)
    assert curve.shift_hz.tolist() == SHIFT
    assert not curve.warnings


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("just words\n", "no rows of numbers"),
        (CLEAN.replace("-3.125", "oops"), "line 4: 'oops'"),
        (CLEAN.replace("0.5,", "0.5x,", 1), "line 2: '0.5x'"),
        (CLEAN.replace("-3.125", "-3,125"), "line 4: 3 cells"),
        (CLEAN.replace(",-3.125", ""), "line 4: 1 cells"),
        (CLEAN.replace("0.5,", "about 0.5,", 1), "line 2: 'about 0.5'"),
        (CLEAN.replace("1.0,", "#DIV/0!,"), "line 4: '#DIV/0!'"),
        ("z (nm),df (Hz)\n" + ROWS.replace("\n", " Hz\n"), "line 2: '-12.5 Hz'"),
        (ROWS, "line 1.*--header"),
        (CLEAN.replace("nm", "V"), "line 1.*not in m.*--header"),
        (CLEAN.replace("Hz", "MHZ"), "line 1.*mHz or MHz.*--header"),
        ("z (nm),a (Hz),b (Hz)\n" + ROWS.replace("\n", ",1\n"), "line 1.*--column"),
        ("z\tdf\n" + "1,250\t2,500\n" * 6, "line 2.*thousands.*--decimal"),
        ("# fmafm_format = 2\n" + CLEAN, "newer fmafm"),
        (b"PK\x03\x04....", "Save the table as CSV"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "Cannot read"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_shift_curve(saved(content))


def test_the_named_options_settle_it(saved):
    assert read_shift_curve(saved(ROWS), header="z (nm), df (Hz)").z_m[-1] == 2e-9
    path = saved("z (nm),a (Hz),b (mHz)\n" + ROWS.replace("\n", ",7\n"))
    assert read_shift_curve(path, "A").shift_hz.tolist() == SHIFT
    assert read_shift_curve(path, 3).shift_hz[0] == 0.007

    path = saved("1,5\n2,25\n3,5\n4,75\n")
    with pytest.raises(InputError, match=r"line 1.*two columns.*--decimal"):
        open_table(path)
    assert read_series(path, decimal="comma").values.tolist() == [1.5, 2.25, 3.5, 4.75]
    assert read_series(path, decimal="point").values.tolist() == [5, 25, 5, 75]


@pytest.mark.parametrize("rows", ["1.234,5;1\n999,25;2\n", '"1,234.5",1\n999.25,2\n'])
def test_thousands_separators(saved, rows):
    table = open_table(saved(rows))
    assert table.read(table.columns[0])[0].tolist() == [1234.5, 999.25]


def test_line_numbers_hold_across_blocks(saved):
    table = open_table(saved("a,b\n" + "0.123456789,0.123456789\n" * 50_000 + "1,x\n"))
    with pytest.raises(InputError, match="line 50002:"):
        table.read(*table.columns)


def test_limits_refuse_long_lines_and_inflated_files(saved):
    with pytest.raises(InputError, match="characters a line"):
        open_table(saved("1" * (limits.LINE_CHARACTERS + 1)))
    with pytest.raises(InputError, match="limit is 10,000 bytes"):
        open_table(saved(gzip.compress(b"1.0\n" * 10_000, mtime=0)), max_bytes=10_000)


@pytest.mark.parametrize("delimiter", [",", "\t", ";"])
def test_an_aborted_sweep_may_leave_its_cells_empty(saved, delimiter):
    content = CLEAN + "".join(f"{3 + i}.5,\n" for i in range(200))
    curve = read_shift_curve(saved(content.replace(",", delimiter)))
    assert curve.shift_hz.tolist() == SHIFT
    assert "6 of 206" in curve.warnings[0]


@pytest.mark.parametrize("cell", ["", "n/a", "#N/A"])
def test_a_first_row_with_a_missing_value_is_no_heading(saved, cell):
    curve = read_shift_curve(saved(CLEAN.replace("0.5,", cell + ",", 1)))
    assert curve.shift_hz.tolist() == SHIFT[1:]
    assert "5 of 6" in curve.warnings[0]


def test_out_and_back_is_averaged_and_an_aborted_sweep_warns(saved):
    back = "".join(f"{z},{s - 1}\n" for z, s in zip(Z[::-1], SHIFT[::-1], strict=True))
    curve = read_shift_curve(saved(CLEAN + back + "0.25,NaN\n"))
    assert curve.shift_hz.tolist() == [s - 0.5 for s in SHIFT]
    assert "12 of 13" in curve.warnings[0]


@pytest.mark.parametrize(
    ("heading", "thermal", "first"),
    [
        ("Amplitude (nm)", False, 20e-9),
        ("Magnitude (dB)", False, 10.0),
        ("PSD (pm²/Hz)", True, 20e-24),
        ("psd_m2_per_hz", True, 20.0),
        ("Noise (fm/√Hz)", True, 400e-30),
        ("Noise (fm/sqrt(Hz))", True, 400e-30),
    ],
)
def test_a_heading_tells_a_sweep_from_a_thermal_spectrum(saved, heading, thermal, first):
    rows = "".join(f"{35 - i}.0,{25 - i}\n" for i in range(6))
    sweep = read_sweep(saved(f"f (kHz),{heading}\n{rows}"))
    assert (sweep.frequency_hz[0], sweep.thermal) == (30e3, thermal)
    assert sweep.response[0] == pytest.approx(first, rel=1e-12, abs=0)


def test_a_log_gives_its_locked_rows_as_fractional_frequency(saved):
    rows = "".join(f"{i / 10},{1000 + (-1) ** i},5,{int(i > 1)}\n" for i in range(8))
    series = read_series(saved("time_s,frequency_hz,amplitude,locked\n" + rows))
    assert (series.kind, series.rate) == ("frequency", pytest.approx(10))
    assert series.values.tolist() == [1e-3, -1e-3] * 3
    assert "rows 3 to 8" in series.warnings[0]


def test_phase_as_an_angle_needs_the_carrier(saved):
    path = saved("t (ms),phase (deg)\n0,0\n1,90\n2,180\n3,-90\n")
    with pytest.raises(InputError, match="--carrier"):
        read_series(path)
    series = read_series(path, carrier=1e6)
    assert series.rate == pytest.approx(1e3)
    np.testing.assert_allclose(series.values, [0, 0.25e-6, 0.5e-6, 0.75e-6])
