"""The command line's frame, and the commands that work on saved files."""

import gzip
import inspect
import json
import os
import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
import typer

from fmafm import cli
from fmafm.cli.options import settings_from
from fmafm.cli.output import progress, report
from fmafm.files.logs import write_table
from fmafm.files.settings import read_settings
from fmafm.files.tables import open_table
from fmafm.models.vocabulary.errors import InputError, MeasurementError

QPLUS = ("--f0", "30kHz", "--stiffness", "1800", "--amplitude", "60pm")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FMAFM_DEBUG", raising=False)

    def run(*arguments, status=0):
        """The JSON result; or the message, if a failure is expected."""
        found = cli.main([*arguments, "--json"])
        printed = capsys.readouterr()
        assert found == status, printed.err
        if status:
            assert not printed.out and printed.err.count("\n") == 1
        return printed.err if status else json.loads(printed.out)

    return run


def columns(path):
    table = open_table(path)
    return table.read(*table.columns)


def save_sweep(path):
    hertz = np.linspace(29_900, 30_100, 101)
    response = 1e-9 / (1000 * (1 - (hertz / 30_010) ** 2) + 1j * hertz / 30_010)
    rows = np.column_stack([hertz / 1e3, abs(response) * 1e9, np.angle(response, deg=True)])
    np.savetxt(path, rows[::-1], delimiter=",", header="f (kHz),Amplitude (nm),Phase (deg)")


@pytest.mark.parametrize("name", cli.COMMANDS)
def test_help_has_units_defaults_and_an_example_that_parses(name, capsys):
    assert cli.main([name, "--help"]) == 0
    examples = re.findall(
        rf"^ +(?:Example: +)?fmafm {name}\b(.*)", capsys.readouterr().out, re.MULTILINE
    )
    assert examples
    command = typer.main.get_command(cli.build_app()).commands[name]
    for example in examples:
        command.make_context(name, shlex.split(example, comments=True))
    for parameter in command.params:
        assert parameter.help, parameter.name
        if parameter.param_type_name == "option" and not parameter.is_flag:
            shown = parameter.default is not None and parameter.show_default
            assert shown or parameter.required or "[default: " in parameter.help, parameter.name
    for flag in re.findall(
        r'quantity\(\w+, "[^"]+", "(--[\w-]+)"', inspect.getsource(command.callback)
    ):
        (parameter,) = (p for p in command.params if flag in p.opts)
        assert "[unit: " in parameter.help, flag


def test_help_loads_nothing_heavy():
    script = "import sys, fmafm.cli; fmafm.cli.main(['--help']); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    heavy = {"numpy", "pydantic", "scipy", "numba", "amaranth", "matplotlib", "pint", "rich"}
    assert "fmafm.cli.fit" in loaded and not heavy.intersection(loaded)


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (InputError("bad"), 2, "bad"),
        (MeasurementError("no lock"), 1, "no lock"),
        (PermissionError(13, "Permission denied", "a.csv"), 2, "a.csv: Permission denied"),
        (OSError(28, "No space left on device"), 1, "No space"),
        (KeyboardInterrupt(), 1, "Interrupted"),
        (ZeroDivisionError(), 1, "Internal error"),
    ],
)
def test_errors_become_one_line_and_a_status(run, monkeypatch, error, status, message):
    def fail(*arguments):
        raise error

    monkeypatch.setattr("fmafm.cli.fit.check_outputs", fail)
    assert message in run("fit", "a.csv", status=status)


def test_a_closed_pipe_ends_quietly(tmp_path):
    (tmp_path / "a.txt").write_text("phase (s)\n" + "1\n2\n4\n" * 5)
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "fmafm", "stability", tmp_path / "a.txt", "--rate", "1"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")


def test_json_is_strict_and_alone_on_standard_output(capsys):
    with progress("Working") as advance:
        advance(0.5)
        report({"a": np.array([1.5, np.nan]), "b": np.True_, "warnings": ["careful"]}, True)
    printed = capsys.readouterr()
    assert printed.out == '{"a": [1.5, null], "b": true, "warnings": ["careful"]}\n'
    assert printed.err == "Warning: careful\n"


def test_set_beats_config_beats_preset(tmp_path):
    config = tmp_path / "a.toml"
    config.write_text("sensor.f0 = 25e3\nsensor.quality = 5000\n")
    sensor = settings_from("qplus", config, ["Sensor.F0 = 26 kHz"]).sensor
    assert (sensor.f0, sensor.quality, sensor.stiffness) == (26e3, 5000, 1800)
    with pytest.raises(InputError, match=r"sensor\.stiffness"):
        settings_from(None, None, ["sensor.stifness=3"])
    with pytest.raises(InputError, match="KEY=VALUE"):
        settings_from(None, None, ["sensor.f0"])


def test_outputs_are_checked_before_the_input_is_read(run, tmp_path):
    (tmp_path / "old.csv").write_text("precious")
    assert "--force" in run("stability", "absent.txt", "-o", "old.csv", status=2)
    assert "does not exist" in run("stability", "absent.txt", "-o", "no/a.csv", status=2)
    assert ".png" in run("stability", "absent.txt", "--plot", "a.csv", status=2)
    assert "an input" in run("stability", "old.csv", "-o", "old.csv", "--force", status=2)
    assert (tmp_path / "old.csv").read_text() == "precious"


def test_fit_of_a_noiseless_sweep(run, tmp_path):
    save_sweep("sweep.csv")
    result = run("fit", "sweep.csv", "-o", "sensor.toml", "--plot", "fit.png")
    assert (result["f0_hz"], result["quality"]) == pytest.approx((30_010, 1000), rel=1e-6)
    assert read_settings("sensor.toml")["sensor"]["f0"] == result["f0_hz"]
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_fit_of_a_thermal_spectrum_gives_the_stiffness(run):
    hertz = np.linspace(95e3, 105e3, 401)
    ratio = hertz / 1e5
    density = 2 * 1.380649e-23 * 77 / (np.pi * 30 * 200 * 1e5)
    density = density / ((1 - ratio**2) ** 2 + (ratio / 200) ** 2) + 1e-28
    rows = np.column_stack([hertz, np.sqrt(density) * 1e15])
    np.savetxt("noise.txt", rows, header="f (Hz)\tnoise (fm/rtHz)", delimiter="\t")
    result = run("fit", "noise.txt", "--temperature", "77K", "--plot", "fit.svg")
    assert (result["quality"], result["stiffness_n_per_m"]) == pytest.approx((200, 30), rel=1e-4)


def test_force_takes_the_sensor_from_our_own_file_and_guesses_none(run):
    # F = −F0·exp(−z/λ) gives Δf = −f0·F0/(k·A)·exp(−(z + A)/λ)·I1(A/λ), with I1(1) = 0.565159.
    z = np.linspace(0, 1.5e-9, 301)
    shift = -3e4 * 1e-9 / (1800 * 1e-10) * np.exp(-z / 1e-10 - 1) * 0.565159
    curve = {"z_m": z, "frequency_shift_hz": shift}
    sensor = {"f0": 3e4, "stiffness": 1800.0, "amplitude": 1e-10}
    write_table("bare.csv", curve)
    write_table("curve.csv", curve, {"settings": {"sensor": sensor}})
    assert "--stiffness and --amplitude" in run("force", "bare.csv", "--f0", "30kHz", status=2)
    assert "--f0" in run("force", "bare.csv", "--f0", "30nm", status=2)

    result = run("force", "curve.csv", "-o", "force.csv", "--plot", "force.png")
    _, force, energy = columns("force.csv")
    # Sader and Jarvis bound their formula's error at 5 %.
    np.testing.assert_allclose(force, -1e-9 * np.exp(-z / 1e-10), atol=0.05e-9)
    assert energy[0] == pytest.approx(-1e-19 / 1.602177e-19, rel=0.05)
    assert run("force", "bare.csv", "--config", "force.csv") == result
    stiffer = run("force", "curve.csv", "--set", "sensor.stiffness=3600")
    assert stiffer["force_min_n"] / result["force_min_n"] == pytest.approx(2)


def test_stability_of_a_frequency_drift(run, tmp_path):
    # A drift of D a second has OADEV = MDEV = D·τ/√2.
    time = np.arange(200) / 10
    write_table("log.csv", {"time_s": time, "frequency_hz": 1e5 * (1 + 1e-6 * (time - 9.95))})
    (tmp_path / "log.gz").write_bytes(gzip.compress((tmp_path / "log.csv").read_bytes(), mtime=0))
    result = run("stability", "log.gz", "-o", "out.csv", "--plot", "out.pdf")
    tau = np.array(result["tau_s"])
    assert tau[0] == pytest.approx(0.1)
    np.testing.assert_allclose([result["oadev"], result["mdev"]], [tau * 1e-6 / 2**0.5] * 2, 1e-6)
    assert columns("out.csv")[3].tolist() == result["tdev"]


def test_reference_force_curves(run, reference_data):
    run("force", reference_data / "z_spectroscopy.dat", *QPLUS, "-o", "force.csv")
    z, expected_nn = columns(reference_data / "z_spectroscopy_force.csv")
    found = columns("force.csv")
    np.testing.assert_allclose(found[0][: len(z)], z, rtol=0, atol=1e-15)
    np.testing.assert_allclose(found[1][: len(z)], expected_nn * 1e-9, rtol=0, atol=1e-12)

    result = run("force", reference_data / "z_spectroscopy_aborted.dat", "--stiffness", "1800")
    assert (result["points"], result["f0_hz"]) == (77, 30_901)
    assert "77 of 256" in result["warnings"][0]


def test_reference_sweep_is_fitted_from_its_data_alone(run, reference_data, tmp_path):
    _, _, data = (reference_data / "resonance_sweep.dat").read_bytes().partition(b"[DATA]")
    (tmp_path / "data.txt").write_bytes(data)
    result = run("fit", reference_data / "resonance_sweep.dat")
    assert result == run("fit", "data.txt")
    assert result["f0_hz"] == pytest.approx(30_902.3, abs=0.3)
    assert result["quality"] == pytest.approx(2800, rel=0.05)


def test_reference_stability(run, reference_data):
    result = run("stability", reference_data / "nist_phase.dat")
    rows = [result["tau_s"].index(tau) for tau in (1, 10, 100)]
    for name, expected in {
        "oadev": [0.2922319, 0.09159953, 0.03241343],
        "mdev": [0.2922319, 0.06172376, 0.02170921],
        "tdev": [0.1687202, 0.3563623, 1.253382],
    }.items():
        np.testing.assert_allclose(np.array(result[name])[rows], expected, rtol=5e-7)  # 7 digits

    result = run("stability", reference_data / "counter_phase.txt")
    table = np.loadtxt(reference_data / "counter_oadev.txt")
    found = [result["oadev"][result["tau_s"].index(tau)] for tau in table[:, 1]]
    np.testing.assert_allclose(found, table[:, 5], rtol=5e-5)  # 5 digits
