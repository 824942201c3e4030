"""Files as a release wrote them open whole. Never regenerate these; a new format adds a folder."""

from pathlib import Path

import pytest

import fmafm
from fmafm.files.heightmaps import read_height_map
from fmafm.files.settings import read_settings

STORED = Path(__file__).parents[1] / "stored" / "format-1"


@pytest.mark.parametrize("name", ["settings.toml", "scan.gwy", "curve.csv"])
def test_the_settings_in_each_file_still_run(name):
    with fmafm.connect("model", settings=STORED / name) as afm:
        assert afm.settings.sensor.f0 == pytest.approx(101e3, abs=0.5)  # a twentieth of its width
        afm.oscillate()
        assert afm.status().locked


def test_the_scan_has_its_size_and_the_lattices_step():
    image = read_height_map(STORED / "scan.gwy")
    assert image.height.shape == (4, 4) and image.width_m == pytest.approx(4e-9)
    assert image.height[:, -1].mean() - image.height[:, 0].mean() > 50e-12


def test_the_curve_gives_an_attractive_force():
    curve = fmafm.force_from_file(STORED / "curve.csv").curve
    assert len(curve.z) == 16 and curve.force[0] < curve.force[8] < 0


def test_the_jitter_log_gives_a_stability_and_its_settings():
    assert fmafm.stability_of_file(STORED / "jitter.csv").deviations.tau[0] == pytest.approx(1e-3)
    settings = fmafm.Settings.from_mapping(read_settings(STORED / "jitter.csv"))
    assert settings.jitter.window == pytest.approx(1e-3)
