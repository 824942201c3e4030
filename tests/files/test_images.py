"""Height maps come in, and images go out, the way up that Gwyddion shows them."""

import shutil
import subprocess

import gsffile
import gwyfile
import numpy as np
import pytest
from matplotlib.image import imread

from fmafm.files.gwy import write_gwy
from fmafm.files.heightmaps import read_height_map
from fmafm.models.vocabulary.errors import InputError

HEIGHT = np.arange(24.0).reshape(4, 6) ** 2 * 2.0**-40
needs_gwyddion = pytest.mark.skipif(not shutil.which("gwyddion"), reason="Gwyddion is missing")


def write_sxm(path, direction, height=HEIGHT):
    header = (
        ":NANONIS_VERSION:\n2\n:SCANIT_TYPE:\n FLOAT MSBFIRST\n:SCAN_PIXELS:\n 6 4\n"
        f":SCAN_RANGE:\n 3E-9 2E-9\n:SCAN_OFFSET:\n 0 0\n:SCAN_DIR:\n{direction}\n:DATA_INFO:\n"
        "\tChannel\tName\tUnit\tDirection\tCalibration\tOffset\n"
        "\t0\tCurrent\tA\tboth\t1E-9\t0\n\t14\tZ\tm\tboth\t1E-8\t0\n\n:SCANIT_END:\n\n\n\x1a\x04"
    )
    met = height[::-1] if direction == "up" else height
    images = np.array([met * 0, met * 0, met, 2 * met[:, ::-1]], ">f4")
    path.write_bytes(header.encode() + images.tobytes())
    return path


def through_gwyddion(path):
    converted = path.with_name("converted.gwy")
    subprocess.run(["gwyddion", f"--convert-to-gwy={converted}", path], check=True, timeout=120)
    return gwyfile.load(str(converted))


def test_every_format_gives_the_same_sample(tmp_path):
    channels = {"Amplitude": (HEIGHT * 0, "m"), "Topography": (HEIGHT, "m")}
    write_gwy(tmp_path / "a.gwy", channels, 3e-9, 2e-9)
    header = {"XReal": 3e-9, "YReal": 2e-9, "XYUnits": "m", "ZUnits": "m"}
    gsffile.write_gsf(tmp_path / "a.gsf", HEIGHT.astype(np.float32), header)
    np.save(tmp_path / "rows.npy", HEIGHT)
    np.save(tmp_path / "columns.npy", np.asfortranarray(HEIGHT))
    write_sxm(tmp_path / "up.sxm", "up")
    write_sxm(tmp_path / "down.sxm", "down")
    for path in tmp_path.iterdir():
        sample = read_height_map(path, size=3e-9 if path.suffix == ".npy" else None)
        np.testing.assert_array_equal(sample.height, HEIGHT, path.name)
        assert (sample.width_m * 1e9, sample.length_m * 1e9) == pytest.approx((3, 2))


@needs_gwyddion
@pytest.mark.parametrize("direction", ["up", "down"])
def test_sxm_is_the_way_up_that_gwyddion_reads_it(tmp_path, direction):
    path = write_sxm(tmp_path / "a.sxm", direction)
    theirs = gwyfile.util.get_datafields(through_gwyddion(path))
    for title, channel in (("Z (Forward)", None), ("Z (Backward)", "z (backward)")):
        ours = read_height_map(path, channel=channel)
        np.testing.assert_array_equal(ours.height, theirs[title].data)


def test_a_stopped_scan_gives_the_lines_that_it_finished(tmp_path):
    height = HEIGHT.copy()
    height[0] = np.nan
    sample = read_height_map(write_sxm(tmp_path / "a.sxm", "up", height))
    np.testing.assert_array_equal(sample.height, HEIGHT[1:])
    assert sample.length_m * 1e9 == pytest.approx(1.5)


def test_refusals(tmp_path):
    np.save(tmp_path / "a.npy", HEIGHT)
    np.save(tmp_path / "nm.npy", HEIGHT * 1e9)
    write_sxm(tmp_path / "a.sxm", "up")
    (tmp_path / "huge.sxm").write_bytes(
        (tmp_path / "a.sxm").read_bytes().replace(b" 6 4\n", b" 90000 90000\n")
    )
    for name, options, message in [
        ("a.npy", {}, "--size"),
        ("nm.npy", {"size": 1e-9}, "in metres"),
        ("a.sxm", {"channel": "current"}, "not a height"),
        ("a.sxm", {"channel": "phase"}, "3 'Z'"),
        ("huge.sxm", {}, "pixels"),
        ("absent.gwy", {}, "No such file"),
    ]:
        with pytest.raises(InputError, match=message):
            read_height_map(tmp_path / name, **options)


@needs_gwyddion
def test_gwyddion_opens_our_image_with_its_sizes_units_mask_and_orientation(tmp_path):
    image = np.zeros((32, 64))
    image[:8, :16] = 1e-9
    image[24:] = np.nan
    path = tmp_path / "a.gwy"
    write_gwy(path, {"Z": (image, "m"), "Shift": (image, "Hz")}, 4e-9, 2e-9, (1e-9, -3e-9))
    container = through_gwyddion(path)
    field = container["/1/data"]
    assert (field.xreal, field.yreal, field.xoff, field.yoff) == (4e-9, 2e-9, 1e-9, -3e-9)
    assert (field.si_unit_xy.unitstr, field.si_unit_z.unitstr) == ("m", "Hz")
    assert (container["/0/data/title"], container["/0/meta"]["fmafm_format"]) == ("Z", "1")
    assert np.isfinite(field.data).all()
    np.testing.assert_array_equal(container["/1/mask"].data, np.isnan(image))

    shown = tmp_path / "shown.png"
    subprocess.run(["gwyddion-thumbnailer", "gnome2", "64", path, shown], check=True, timeout=120)
    green = imread(shown)[..., 1]
    assert green.shape == (32, 64)
    assert green[4, 8] > 0.9 and max(green[4, -8], green[-4, 8], green[-4, -8]) < 0.5


def test_reference_images(reference_data):
    molecules = read_height_map(reference_data / "molecules.sxm")
    assert np.ptp(molecules.height) * 1e12 == pytest.approx(343.8, abs=0.05)
    assert molecules.width_m * 1e9 == pytest.approx(3.1295, abs=5e-5)
    oxide = read_height_map(reference_data / "oxide_film.gwy")
    assert np.ptp(oxide.height) * 1e9 == pytest.approx(125.1, abs=0.05)
    assert oxide.width_m * 1e6 == pytest.approx(10.04, abs=0.005)
