"""Writes are whole or absent, replace nothing unasked, and can be read back as settings."""

import csv
import subprocess
import sys

import numpy as np
import pytest

from fmafm.files.atomic import atomic_write, free_name
from fmafm.files.gwy import write_gwy
from fmafm.files.logs import TableLog, write_table
from fmafm.files.settings import read_settings, write_settings
from fmafm.files.tables import open_table
from fmafm.models.tables.settings import Settings
from fmafm.models.vocabulary.errors import InputError

SETTINGS = Settings.preset("qplus").updated({"pll.loop": "sallen-key"}).to_mapping()
METADATA = {"gateware": "icebreaker afm 0123abcd", "settings": SETTINGS}
WRITERS = {
    "a.toml": lambda path, **options: write_settings(path, SETTINGS, **options),
    "a.csv": lambda path, **options: write_table(path, {"z_m": [1, 2]}, METADATA, **options),
    "log.csv": lambda path, **options: TableLog(path, ["z_m"], METADATA, **options).close(),
    "a.gwy": lambda path, **options: write_gwy(
        path, {"Z": (np.eye(2), "m")}, 1, 1, metadata=METADATA, **options
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_nothing_is_replaced_unasked_and_settings_come_back(tmp_path, name):
    path = tmp_path / name
    path.write_text("precious")
    with pytest.raises(InputError, match="--force"):
        WRITERS[name](path)
    assert path.read_text() == "precious"
    WRITERS[name](path, overwrite=True)
    assert Settings.from_mapping(read_settings(path)).to_mapping() == SETTINGS
    assert list(tmp_path.iterdir()) == [path]


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "a"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path, overwrite=True) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]


def test_a_file_that_appears_during_the_write_is_kept(tmp_path):
    path = tmp_path / "a.csv"
    with pytest.raises(InputError, match="exists"), atomic_write(path):
        path.write_text("theirs")
    assert path.read_text() == "theirs"
    assert free_name(path) == tmp_path / "a-2.csv"


def test_a_table_keeps_every_bit_and_users_text_stays_text(tmp_path):
    path, values = tmp_path / "a.csv", np.random.default_rng(1).normal(size=50) * 1e-9
    source = 'a,=1+1;"\n1,2 µ'
    write_table(path, {"z_m": values, "locked": values > 0}, {"source": source, "id": "007"})
    table = open_table(path)
    np.testing.assert_array_equal(table.read(*table.columns), [values, values > 0])
    assert (table.layout.stamp["source"], table.layout.stamp["id"]) == (source, "007")
    comments = [row for row in csv.reader(path.read_text().splitlines()) if row[0][0] == "#"]
    assert {len(row) for row in comments} == {1}


def test_a_killed_log_keeps_its_rows(tmp_path):
    path = tmp_path / "log.csv"
    script = (
        "import sys; from fmafm.files.logs import TableLog\n"
        "log = TableLog(sys.argv[1], ['time_s', 'x_s'])\n"
        "log.append(0, 0.5); log.append([1, 2], [1.5, 2.5]); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, path], **pipes) as writer:
        writer.stdout.readline()
        writer.kill()
    with path.open("a") as file:
        file.write("3,3.5e-1")  # what a power cut leaves of 3.5e-12
    table = open_table(path)
    assert table.read(table.columns[1])[0].tolist() == [0.5, 1.5, 2.5]
    assert "cut short" in table.warnings[0]


TYPED = '[sensor]\nf0 = "30.5 kHz"\namplitude = "0.3 µm"\n[pll]\ncancel = false\n'


@pytest.mark.parametrize(
    "content",
    [
        TYPED.encode("utf-8-sig"),
        TYPED.encode("utf-16"),
        TYPED.replace("\n", "\r").encode("cp1252"),
        TYPED.replace('"', "").replace(".", ",").encode(),
        TYPED.replace('= "', "= “").replace('"', "”").encode(),
        TYPED.replace("sensor", "SENSOR").replace("false", "FALSE").encode(),
        ("My tuning fork\n\n" + TYPED).encode(),
    ],
)
def test_settings_as_people_type_them(tmp_path, content):
    (tmp_path / "a.toml").write_bytes(content)
    settings = Settings.from_mapping(read_settings(tmp_path / "a.toml"))
    assert (settings.sensor.f0, settings.sensor.amplitude) == (30500, 0.3e-6)
    assert settings.pll.cancel is False


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("fmafm_format = 2\n", "newer fmafm"),
        ("sensor.f0 30kHz\n", "line 1"),
        ("[sensor]\nf0 = 1\nf0 = 2\n", "line 3"),
        ("[sensor]\nf0 =\n", "line 2"),
        ("# fmafm_format = 1\nz_m\n1\n", "holds no settings"),
    ],
)
def test_bad_settings_name_their_fault(tmp_path, content, message):
    (tmp_path / "a.toml").write_text(content)
    with pytest.raises(InputError, match=message):
        read_settings(tmp_path / "a.toml")
