import numpy as np
import pytest
from scipy.signal import welch

from fmafm.files.curves import read_sweep
from fmafm.models.analysis.resonance import fit_resonance, fit_thermal
from fmafm.models.tables.images import profile_for
from fmafm.models.tables.settings import Settings
from fmafm.models.virtual.microscope import Microscope
from fmafm.models.virtual.samples import builtin_sample
from fmafm.models.vocabulary.errors import InputError, MeasurementError


def sweep(f0, quality, leak=0.0, noise=0.0, span=(-2, 3), points=81, seed=0):
    """A static gain of 2 pm and a lag of 0.7 rad, over `span` linewidths."""
    f = f0 * (1 + np.linspace(*span, points) / quality)
    clean = f0**2 / (f0**2 - f**2 + 1j * f * f0 / quality) + leak * quality
    scatter = np.random.default_rng(seed).normal(0, noise * quality, (points, 2)) @ [1, 1j]
    return f, 2e-12 * np.exp(-0.7j) * (clean + scatter)


@pytest.mark.parametrize(("f0", "quality"), [(150e3, 3), (150e3, 8), (30e3, 3e4), (1e6, 1e6)])
@pytest.mark.parametrize("leak", [0, 0.3, -1.5])
@pytest.mark.parametrize("form", [np.asarray, np.conj, np.abs])
def test_a_clean_sweep_gives_back_its_parameters(f0, quality, leak, form):
    f, response = sweep(f0, quality, leak)
    fit = fit_resonance(f[::-1], form(response)[::-1])
    assert (fit.f0 - f0) * quality / f0 == pytest.approx(0, abs=1e-5)
    assert (fit.quality, fit.gain / 1e-12) == pytest.approx((quality, 2), rel=1e-5)
    assert fit.feedthrough == pytest.approx(leak, abs=1e-5)
    assert fit.phase == (None if form is np.abs else pytest.approx(0.7, abs=1e-5))
    drawn = np.abs(fit.response(f)) if form is np.abs else fit.response(f)
    assert drawn / fit.peak == pytest.approx(form(response) / fit.peak, abs=1e-4)
    assert not fit.warnings


def test_the_stated_errors_match_the_scatter():
    fits = [fit_resonance(*sweep(30e3, 3e4, 0.3, 0.05, seed=seed)) for seed in range(32)]
    scores = [((x.f0 - 30e3) / x.f0_error, (x.quality - 3e4) / x.quality_error) for x in fits]
    assert np.sqrt(np.mean(np.square(scores), axis=0)) == pytest.approx(1, abs=3 / 8)  # 3/√(2·32)


def test_a_poorly_resolved_peak_gets_a_warning():
    coarse = fit_resonance(*sweep(30e3, 3e4, noise=1e-3, span=(-150, 201)))
    assert "too narrow" in coarse.warnings[0]
    assert coarse.f0 == pytest.approx(30e3, abs=0.1)
    assert "wider" in fit_resonance(*sweep(30e3, 3e4, span=(-0.2, 0.3))).warnings[0]


@pytest.mark.parametrize("seed", range(3))
def test_noise_alone_is_no_resonance(seed):
    f, noise = sweep(30e3, 3e4, leak=1, noise=0.1, span=(1e3, 2e3), seed=seed)
    exponential = np.random.default_rng(seed).exponential(size=f.size)
    cases = [(fit_resonance, noise), (fit_resonance, np.abs(noise)), (fit_thermal, exponential)]
    for fit, values in [*cases, (fit_resonance, 0 * f)]:
        with pytest.raises(MeasurementError, match="no resonance"):
            fit(f, values)


def test_a_peak_beyond_the_sweep_is_not_reported():
    with pytest.raises(MeasurementError, match="between"):
        fit_resonance(*sweep(30e3, 3e4, span=(2, 9)))


def test_shifts_and_decibels_are_refused():
    f, response = sweep(30e3, 3e4)
    with pytest.raises(InputError, match="absolute"):
        fit_resonance(f - 30e3, response)
    for fit in (fit_resonance, fit_thermal):
        with pytest.raises(InputError, match="decibels"):
            fit(f, 20 * np.log10(np.abs(response)))


def test_a_thermal_spectrum_gives_the_virtual_sensor():
    settings = Settings.from_mapping({"sensor.quality": 100, "sensor.amplitude": "100pm"})
    microscope = Microscope(settings, profile_for("icebreaker"), builtin_sample("flat"))
    deflection = microscope.run(np.zeros(2_000_000)) * settings.sensor.full_scale
    f, density = welch(deflection, 1e6, nperseg=20_000)
    near = np.abs(f - 100e3) < 15e3
    fit = fit_thermal(f[near], density[near])
    # Two seconds hold 6300 ring-down times: the power scatters by 1.3 % and the width by 2 %.
    assert fit.f0 == pytest.approx(100e3, abs=40)
    assert fit.quality == pytest.approx(100, rel=0.08)
    assert fit.stiffness(300) == pytest.approx(30, rel=0.05)
    assert fit.floor**0.5 / 100e-15 == pytest.approx(1, rel=0.03)
    assert np.mean(density[near] / fit.density(f[near])) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("with_phase", [False, True])
def test_a_measured_sweep_agrees_with_the_instruments_own_fit(reference_data, with_phase):
    measured = read_sweep(reference_data / "resonance_sweep.dat")
    turn = np.exp(1j * measured.phase_rad) if with_phase else 1
    fit = fit_resonance(measured.frequency_hz, measured.response * turn)
    assert fit.f0 == pytest.approx(30902.3, abs=0.3)
    assert fit.quality == pytest.approx(2800, rel=0.05)
