import math

import numpy as np
import pytest
from scipy.integrate import quad

from fmafm.models.tables.settings import Settings
from fmafm.models.vocabulary import forces
from fmafm.models.vocabulary.errors import InputError

SILICON = Settings()


@pytest.mark.parametrize(
    ("preset", "expected"),
    [("silicon", [-46.18, -15.228, -4.725]), ("qplus", [-16.09, -2.344, -0.318])],
)
def test_van_der_waals_shift_matches_its_closed_form(preset, expected, monkeypatch):
    monkeypatch.setattr(forces, "SIGMA", 0.0)
    settings, d = Settings.preset(preset), np.array([0.5e-9, 1e-9, 2e-9])
    sensor, virtual = settings.sensor, settings.virtual
    shift = forces.frequency_shift(d, sensor, virtual)
    strength = sensor.f0 * virtual.hamaker * virtual.tip_radius / (6 * sensor.stiffness)
    assert shift == pytest.approx(-strength / (d * (d + 2 * sensor.amplitude)) ** 1.5, rel=1e-9)
    assert shift == pytest.approx(expected, rel=6e-4)  # half a unit of the last figure


@pytest.mark.parametrize("d", [0.16e-9, 0.5e-9, 20e-9])
def test_shift_with_repulsion_and_bias_matches_quadrature(d):
    def integrand(u):
        z = d + 5e-9 * (1 + math.cos(u))
        surface = -1e-27 / (6 * z**2) * (1 - (0.3e-9 / z) ** 6 / 30)
        return 1e9 * (surface - math.pi * 8.854188e-12 * 10e-9 * 0.7**2 / z) * math.cos(u)

    expected = -100e3 / (math.pi * 30 * 5e-9) * 1e-9 * quad(integrand, 0, math.pi)[0]
    virtual = SILICON.updated({"virtual.contact_potential": 0.3}).virtual
    assert forces.frequency_shift(d, SILICON.sensor, virtual, 1) == pytest.approx(expected, 1e-6)


def test_no_hamaker_constant_means_no_force():
    assert forces.tip_force(0.1e-9, SILICON.updated({"virtual.hamaker": 0}).virtual) == 0


def test_a_tip_inside_the_sample_is_refused():
    with pytest.raises(InputError, match="above zero"):
        forces.frequency_shift([1e-9, 0], SILICON.sensor, SILICON.virtual)


def test_energy_loss_is_the_stated_one_at_half_a_nanometre_and_falls_with_distance():
    settings = SILICON.updated({"sensor.amplitude": "1pm", "virtual.energy_loss": 1e-21})
    loss = forces.energy_loss([0.5e-9, 1e-9], settings.sensor, settings.virtual)
    assert loss / 1e-21 == pytest.approx([1, (501 / 1001) ** 4], rel=1e-4)


@pytest.mark.parametrize(
    ("silent", "expected"), [("detector_noise", 73e-3), ("temperature", 85e-3)]
)
def test_noise_of_the_silicon_sensor_in_300_hz(silent, expected):
    virtual = SILICON.updated({f"virtual.{silent}": 0}).virtual
    assert forces.shift_noise(300, SILICON.sensor, virtual) == pytest.approx(expected, abs=5e-4)
