"""The virtual microscope in open loop, against closed forms and scipy.integrate."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import welch

from fmafm.models.tables.images import profile_for
from fmafm.models.tables.settings import Settings
from fmafm.models.virtual.dynamics import advance
from fmafm.models.virtual.microscope import Microscope
from fmafm.models.virtual.samples import Sample, builtin_sample
from fmafm.models.vocabulary import forces
from fmafm.models.vocabulary.errors import InputError

QUIET = {"virtual.temperature": 0, "virtual.detector_noise": 0}
FLAT = builtin_sample("flat")
RATES = {"icebreaker": 1e6, "ulx3s": 25e6}


def build(changes=(), preset="silicon", board="icebreaker", sample=FLAT, delay=0.0):
    """Without noise, and with converters so wide that their rounding does not matter."""
    settings = Settings.preset(preset).updated(QUIET | dict(changes))
    return Microscope(
        settings, replace(profile_for(board), adc_bits=40, dac_bits=40), sample, delay
    )


def release(microscope, d, phase=0.0):
    """Set the tip swinging at its amplitude with closest approach `d`, while Z stays retracted."""
    amplitude = microscope.sensor.amplitude
    microscope.move_coarse(d + amplitude - microscope.rest_gap)
    microscope.physics.q = amplitude * math.cos(phase)
    microscope.physics.p = -amplitude * math.sin(phase)
    microscope.reset_closest_approach()


def shift_of(signal, rate, f0):
    """The frequency above `f0`, from the phase advance between two windowed halves."""
    baseband = (signal * np.exp(-2j * np.pi * f0 / rate * np.arange(signal.size))).reshape(2, -1)
    first, second = baseband @ np.kaiser(signal.size // 2, 20)
    return np.angle(second / first) / (2 * np.pi) * rate / (signal.size // 2)


def free_shift(microscope, rate, cycles=40, **inputs):
    f0 = microscope.sensor.f0
    return shift_of(microscope.run(np.zeros(2 * round(cycles * rate / f0 / 2)), **inputs), rate, f0)


def response(microscope, rate, f, samples=20_000):
    """The settled reading over the drive, each at its own instant."""
    phase = 2 * np.pi * f / rate * np.arange(samples + 1)
    readings = microscope.run(0.1 * np.cos(phase[:-1]))
    window = np.kaiser(samples // 2, 20)
    return (readings * np.exp(-1j * phase[1:]))[samples // 2 :] @ window / window.sum() / 0.05


@pytest.mark.parametrize("board", RATES)
@pytest.mark.parametrize("delay", [0, 0.1, 1, 1.5, 2.889, 63.99, 64])
def test_response_is_the_oscillators_behind_a_hold_and_the_delay(board, delay):
    rate, f = RATES[board], 143e3
    microscope = build({"virtual.hamaker": 0}, "liquid", board, delay=delay / rate)
    images = f + rate * np.arange(-2000, 2001)  # the hold's images alias back onto f
    hold = np.sinc(images / rate) * np.exp(-2j * np.pi * images / rate * (delay + 0.5))
    oscillator = 1 / (1 - (images / 150e3) ** 2 + 1j * images / 150e3 / 8)
    expected = np.sum(hold * oscillator) * microscope.sensor.drive_scale / 1.5e-9
    assert response(microscope, rate, f) == pytest.approx(expected, rel=1e-7)


def test_true_values_phase_and_feedthrough_change_the_response():
    rate, f, delay = 25e6, 140e3, 0.41e-6
    truth = {"f0": f, "quality": 12, "drive_gain": 0.1e-9, "phase": 0.4, "feedthrough": 0.3}
    changes = {f"virtual.{key}": value for key, value in truth.items()}
    microscope = build(changes, "liquid", "ulx3s", delay=delay)
    late = np.exp(-2j * np.pi * f * (delay + 0.5 / rate))
    expected = 12 * 0.1 / 1.5 * (-1j * np.exp(-0.4j) + 0.3) * late
    # The hold and the interpolation of the leak each droop by less than (π·f/rate)²/2 = 1.6e-4.
    assert response(microscope, rate, f, 40_000) == pytest.approx(expected, rel=3e-4)


def integrated_shift(sensor, virtual, d, rate):
    def motion(_, y):
        force = forces.tip_force(d + sensor.amplitude * (1 + y[0]), virtual)
        return y[1], -y[0] - y[1] / sensor.quality + force / sensor.stiffness / sensor.amplitude

    angles = 2 * np.pi * sensor.f0 / rate * np.arange(1, 2 * round(20 * rate / sensor.f0) + 1)
    path = solve_ivp(motion, (0, angles[-1]), [1, 0], "DOP853", angles, rtol=1e-11, atol=1e-12)
    return shift_of(path.y[0], rate, sensor.f0)


@pytest.mark.parametrize(
    ("preset", "board"),
    [("silicon", "icebreaker"), ("silicon", "ulx3s"), ("qplus", "icebreaker"), ("qplus", "ulx3s")],
)
def test_shift_matches_the_equation_of_motion(preset, board):
    microscope = build({"virtual.quality": 1e7}, preset, board)
    release(microscope, 0.5e-9)
    expected = integrated_shift(microscope.sensor, microscope.virtual, 0.5e-9, RATES[board])
    assert free_shift(microscope, RATES[board]) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("phase", np.linspace(0, 2 * np.pi / 40, 5, endpoint=False))
def test_kicks_in_step_with_the_carrier_give_the_integral_and_no_loss(phase):
    # A stiff sensor keeps the carrier at ten samples a cycle, and makes the integral exact.
    microscope = build({"virtual.quality": 1e7, "sensor.stiffness": 3000})
    release(microscope, 0.5e-9, phase)
    expected = forces.frequency_shift(0.5e-9, microscope.sensor, microscope.virtual)
    assert free_shift(microscope, 1e6) == pytest.approx(expected, rel=1e-3)
    assert -math.log(microscope.amplitude / 5e-9) == pytest.approx(40 * math.pi / 1e7, rel=0.01)


@pytest.mark.parametrize(
    ("preset", "board"),
    [("silicon", "icebreaker"), ("qplus", "icebreaker"), ("length-extension", "ulx3s")],
)
@pytest.mark.parametrize("d", [0.5e-9, 1e-9, 2e-9])
def test_shift_matches_the_first_order_integral(preset, board, d):
    # The force bends the path by up to 0.6 pm, which the integral ignores; Δf is no steeper
    # than 1/d³.
    microscope = build({"virtual.quality": 1e7}, preset, board)
    release(microscope, d, phase=math.pi)
    expected = forces.frequency_shift(d, microscope.sensor, microscope.virtual)
    assert free_shift(microscope, RATES[board]) == pytest.approx(expected, rel=3 * 0.6e-12 / d)


def test_bias_acts_through_the_contact_potential():
    changes = {"virtual.contact_potential": 0.25, "virtual.quality": 1e7, "sensor.stiffness": 3000}
    microscope = build(changes)
    release(microscope, 1e-9)
    expected = forces.frequency_shift(1e-9, microscope.sensor, microscope.virtual, bias=-1.25)
    assert free_shift(microscope, 1e6, bias=-0.25) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("board", RATES)
@pytest.mark.parametrize(("everywhere", "local"), [(3e-22, 0), (0, 0.8), (3e-22, 0.8)])
@pytest.mark.parametrize("d", [0.5e-9, 0.8e-9])
def test_the_tip_loses_the_expected_energy(board, everywhere, local, d):
    sample = Sample("lossy", np.zeros((1, 1)), 1e-9, 1e-9, np.full((1, 1), local))
    changes = {"virtual.hamaker": 0, "virtual.quality": 1e7, "virtual.energy_loss": everywhere}
    microscope = build(changes, board=board, sample=sample)
    release(microscope, d)
    microscope.run(np.zeros(round(70 * RATES[board] / 100e3)))
    sensor = microscope.sensor
    lost = 30 / 2 * (sensor.amplitude**2 - microscope.amplitude**2) / 70
    expected = forces.energy_loss(d, sensor, microscope.virtual, local)
    # The amplitude falls by 0.3 pm meanwhile, which lowers the loss by 0.1 %; kicks add as much.
    assert (lost - forces.intrinsic_loss(sensor)) / expected == pytest.approx(1, rel=3e-3)


@pytest.mark.parametrize("board", RATES)
def test_thermal_motion_obeys_equipartition(board):
    microscope = build({"virtual.temperature": 300}, "liquid", board)
    q = microscope.run(np.zeros(2_000_000)) * microscope.sensor.full_scale
    independent = microscope.time * math.pi * 150e3 / 8
    ratio = q.var() / (1.380649e-23 * 300 / 30)
    assert ratio == pytest.approx(1, abs=4 / math.sqrt(independent))


@pytest.mark.parametrize("board", RATES)
def test_detector_noise_has_its_density_at_f0_and_a_limited_band(board):
    microscope = build({"virtual.detector_noise": 100e-15}, "liquid", board)
    noise = microscope.run(np.zeros(2_000_000)) * microscope.sensor.full_scale
    f, density = welch(noise, RATES[board], nperseg=5000)
    near = np.abs(f - 150e3) <= 20e3
    tolerance = 4 / math.sqrt(40e3 * microscope.time) + 0.003  # scatter, and the filter's curvature
    assert density[near].mean() / 100e-15**2 == pytest.approx(1, abs=tolerance)
    assert noise.var() < 100e-15**2 * 4.5 * 150e3


def test_the_seed_decides_the_noise_and_the_state_holds_everything():
    noisy = {"virtual.temperature": 300, "virtual.detector_noise": 1e-13}
    first, same, other = (build(noisy | {"virtual.seed": seed}) for seed in (1, 1, 2))
    readings = first.run(np.zeros(10_000))
    same.run(np.zeros(9_999))
    assert advance(same.state.copy(), 0.0, 0.0, 0.0, 1.0, 0.0) == readings[-1]
    assert abs(np.corrcoef(np.diff(readings), np.diff(other.run(np.zeros(10_000))))[0, 1]) < 0.1


def test_it_starts_at_rest_and_retracted_and_the_piezo_lags():
    microscope = build({"virtual.hamaker": 0})
    assert not microscope.run(np.zeros(10)).any()
    retracted = 50e-9 * 32767 / 32768
    assert microscope.rest_gap / (retracted + 5e-9) == pytest.approx(1)
    microscope.run(np.zeros(32), x=0.5, y=-0.25, z=0)
    left = math.exp(-2 * math.pi * 5e3 * 32e-6)
    expected = np.array([250e-9 * (1 - left), -125e-9 * (1 - left), retracted * left])
    assert microscope.position / expected == pytest.approx(1)
    assert microscope.time == pytest.approx(42e-6)


def test_row_0_is_up_and_the_surface_is_interpolated_and_clamped():
    microscope = build(sample=Sample("ramp", np.array([[1, 2, 9], [3, 4, 5]]) * 1e-9, 60e-9, 20e-9))
    points = {(-20, 5): -4, (20, 5): 4, (-20, -5): -2, (-10, 0): -2.5, (99, 99): 4, (10, -99): -0.5}
    for (x, y), height in points.items():
        assert microscope.surface_height(x * 1e-9, y * 1e-9) / 1e-9 == pytest.approx(height)
    microscope.run(np.zeros(1000), x=0.5, y=0.5, z=0.5)
    assert microscope.gap / 1e-9 == pytest.approx(25 + 5 - 4, abs=1e-3)
    assert microscope.closest_approach / microscope.gap == pytest.approx(1, abs=1e-5)


def test_converters_round_and_clip():
    settings = Settings.from_mapping(QUIET | {"virtual.hamaker": 0, "virtual.offset": 0.1})
    microscope = Microscope(settings, profile_for("ulx3s"), FLAT)
    assert set(microscope.run(np.full(500, 0.49 / 2**13))) == {205 / 2048}
    assert microscope.amplitude == 0
    microscope.run(np.full(50, 0.51 / 2**13))
    assert microscope.amplitude > 0
    release(microscope, 10e-9)
    microscope.set_detector_gain(5)
    readings = microscope.run(np.zeros(500))
    assert (readings.min(), readings.max()) == (-1, 2047 / 2048)


@pytest.mark.parametrize("preset", ["silicon", "qplus", "liquid"])
def test_a_crash_is_latched_and_the_simulation_stays_finite(preset):
    microscope = build({"virtual.energy_loss": 1e-17}, preset, sample=builtin_sample("lattice"))
    microscope.run(np.zeros(2000), z=0.1)
    assert not microscope.crashed
    microscope.run(np.ones(20_000), z=-1, bias=1)
    microscope.run(np.full(10, np.nan), np.nan, np.inf, np.nan, -np.inf)
    microscope.run(np.zeros(2000))
    assert microscope.crashed and microscope.gap > 30e-9
    assert np.isfinite(microscope.state).all()


def test_faults_act_while_it_runs():
    microscope = build({"virtual.hamaker": 0})
    release(microscope, 10e-9)
    microscope.jump_frequency(-200)
    assert shift_of(microscope.run(np.zeros(400)), 1e6, 100e3) == pytest.approx(-200, abs=1e-3)
    microscope.lose_signal()
    microscope.spike(-0.5, 3e-6)
    assert microscope.run(np.zeros(5)).tolist() == [-0.5, -0.5, -0.5, 0, 0]
    microscope.set_detector_gain(1)
    assert microscope.run(np.zeros(100)).max() > 0.45


@pytest.mark.parametrize("delay", [-1e-9, 65e-6, math.nan])
def test_a_delay_beyond_the_line_is_refused(delay):
    with pytest.raises(InputError, match="0 to 64"):
        build(delay=delay)
