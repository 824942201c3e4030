"""The arithmetic behind the panel's pictures."""

import numpy as np
import pytest

from fmafm.panel import maps
from fmafm.panel.live import spectrum


def growing(values, pixels):
    values = values.copy()
    values.flat[pixels:] = np.nan
    return values


@pytest.mark.parametrize("pixels", [0, 1, 600, 601, 1500, 300 * 600])
def test_levelling_removes_its_own_shape_from_what_has_been_taken(pixels):
    y, x = np.indices((300, 600))
    shapes = {"Plane": 5 + 0.3 * x - 0.7 * y, "Each line": np.sin(y) * x + y**2.0}
    for how, shape in shapes.items():
        level = maps.levelled(growing(shape, pixels), how)
        np.testing.assert_allclose(level, growing(np.zeros(shape.shape), pixels), atol=1e-8)
        low, high = maps.colour_limits(level)
        assert low < high


def test_levelling_keeps_the_features_and_the_data():
    y, x = np.indices((8, 8))
    bumps = np.cos(np.pi * (x + 0.5) / 2)  # even about the middle, so it holds no line
    tilted = bumps + x + y
    for how in ("Plane", "Each line"):
        np.testing.assert_allclose(maps.levelled(tilted, how), bumps, atol=1e-12)
    assert np.array_equal(maps.levelled(tilted, "None"), bumps + x + y)


def test_a_section_reads_pixel_centres_and_nothing_outside():
    y, x = np.indices((4, 8))
    distance, values = maps.section(10.0 * y + x, (16, 4), 1 + 0.5j, 15 + 3.5j)
    assert distance[-1] == pytest.approx(np.hypot(14, 3))
    np.testing.assert_allclose(values, np.linspace(0, 37, 16))
    assert np.isnan(maps.section(1.0 * x, (16, 4), -8 + 1j, -1 + 1j)[1]).all()


@pytest.mark.parametrize(("width", "bar"), [(4e-9, 1e-9), (3e-9, 1e-9), (2.9e-6, 5e-7), (60, 20)])
def test_the_scale_bar_is_a_round_length(width, bar):
    assert maps.bar_length(width) == pytest.approx(bar, abs=0)


def test_the_spectrum_is_a_one_sided_density_since_the_last_gap():
    noise = np.random.default_rng(0).normal(size=20_000)
    _, density = spectrum(np.concatenate([100 * noise, [np.nan], noise]), 2e3)
    # The mean power of 20 000 samples has a standard error of 1 %.
    assert np.mean(density**2) == pytest.approx(1 / 1e3, rel=0.04)
    assert not len(spectrum(np.ones(100), 2e3)[0])
