"""The golden model against closed forms, and against its equations solved in continuous time."""

import math

import numpy as np
import pytest
from scipy import integrate, signal

from fmafm.models.blocks import agc, distance, loop_filter
from fmafm.models.blocks.loop_filter import filter_coefficients
from fmafm.models.blocks.pll import PLL
from fmafm.models.golden.model import GoldenModel
from fmafm.models.tables.channels import ROW_CHANNELS
from fmafm.models.tables.images import profile_for
from fmafm.models.tables.registers import pack
from fmafm.models.vocabulary.loops import TURN, rate

CENTER, RANGE, LEVEL, DETECTOR = 200e3, 20e3, 0.5, 5e3
QUIET = 1
"""Frames of silence, in which the detector has no gain yet."""


@pytest.fixture(params=["icebreaker", "ulx3s"])
def profile(request):
    return profile_for(request.param)


def loop(profile, fast=0.0, **terms):
    """A model whose loop is (`fast` + the filter's terms)/s, with a fixed level."""
    model = GoldenModel(profile)
    terms["kp"] = terms.get("kp", fast)
    model.write(filter_coefficients(PLL, 1 / profile.step_rate, TURN * RANGE, **terms))
    model.write(
        {
            "pll_share": float(terms["kp"] != fast),
            "fast_gain": fast / TURN / profile.sample_rate,
            "center": CENTER / profile.sample_rate,
            "range": RANGE / profile.sample_rate,
            "level": LEVEL,
            "amplitude_gain": 2 * rate(DETECTOR, profile.step_rate),
            "detector_mode": pack("detector_mode", "cancel"),
            "pll_mode": 1,
            "signal_min": LEVEL / 4,
            "lock_rate": 0.1,
            "lock_phase": 0.5,
            "lock_frames": 50,
            "row_channels": 1,
        }
    )
    model.replay(np.zeros(QUIET * profile.samples_per_frame))
    return model


def play(model, duration, phase, level=LEVEL, offset=0.0):
    """Each channel, and the middle of each frame, for a tone that leads the centre by phase(t)."""
    profile = model.profile
    start = model.signals["pll"]["angle"]
    time = np.arange(round(duration * profile.sample_rate)) / profile.sample_rate
    model.rows.clear()
    model.replay(offset + level * np.sin(TURN * (start + CENTER * time) + phase(time)))
    rows = np.concatenate(model.rows)[1:]  # a row tells of the frame before it
    channels = dict(zip(ROW_CHANNELS, rows[:, 1:].T, strict=True))
    middle = (np.arange(len(rows)) + 0.5) / profile.frame_rate - 0.5 / profile.sample_rate
    return channels | {"shift": channels["shift"] * RANGE, "time": middle}


@pytest.mark.parametrize(
    "terms",
    [
        {"fast": 3e3, "ki": 2e6},
        {"kp": 3e3, "ki": 2e6},
        {"b0": 1.5e3 * 6e3**2, "a1": 1.4 * 6e3, "a0": 6e3**2},
        {"kp": 1e3, "ki": 1e5, "b1": 4e6, "b0": 2e10, "a1": 5e3, "a0": 4e7},
    ],
    ids=["fast", "slow", "sallen-key", "all-terms"],
)
def test_a_large_step_follows_the_nonlinear_equation(profile, terms):
    """θ' = Δω − F(s)·sin θ. The loop's delay of 2 µs is under 1 % of its time constant."""
    k = dict.fromkeys(("kp", "ki", "b1", "b0", "a1", "a0"), 0.0) | terms
    step = 180.0

    def shift(state):
        theta, integral, x, v = state
        return (k["kp"] + k.get("fast", 0)) * np.sin(theta) + integral + k["b0"] * x + k["b1"] * v

    def slopes(_, state):
        theta, _, x, v = state
        error = math.sin(theta)
        return [TURN * step - shift(state), k["ki"] * error, v, error - k["a1"] * v - k["a0"] * x]

    model = loop(profile, **terms)
    play(model, 1e-3, lambda t: 0 * t)
    got = play(model, 4e-3, lambda t: TURN * step * t)
    solution = integrate.solve_ivp(
        slopes, (0, 4e-3), np.zeros(4), t_eval=got["time"], rtol=1e-8, atol=1e-16
    )
    assert got["phase"] == pytest.approx(np.sin(solution.y[0]), abs=0.01 * got["phase"].max())
    assert got["shift"] == pytest.approx(shift(solution.y) / TURN, abs=0.01 * step)


def test_the_shift_is_the_oscillators_own_frequency(profile):
    """So it adds up to the oscillator's phase, but for the turns that are still on their way."""
    model, frames = loop(profile, fast=1.5e5, ki=4e9), 30
    start, count = model.signals["pll"]["angle"], frames * profile.samples_per_frame
    time = np.arange(count + profile.samples_per_frame) / profile.sample_rate
    x = LEVEL * np.sin(TURN * (start + CENTER * time) + 0.3 * np.sin(TURN * 13e3 * time))
    model.replay(x[: profile.fast_delay - 1])
    first = model.signals["pll"]["angle"]
    model.replay(x[profile.fast_delay - 1 :][:count])
    turned = model.signals["pll"]["angle"] - first - CENTER * frames / profile.frame_rate
    model.replay(x[-1:])
    shifts = np.concatenate(model.rows)[QUIET + 1 :, 1 + ROW_CHANNELS.index("shift")]
    assert len(shifts) == frames and abs(turned - round(turned)) > 0.01
    assert shifts.sum() * RANGE / profile.frame_rate == pytest.approx(turned - round(turned))


def test_static_errors(profile):
    """Type 1 has sin θ = Δω/K and reads A·cos θ. Type 2 has none, and R/Ki on a ramp."""
    got = play(loop(profile, kp=1e4), 4e-3, lambda t: 6e3 * t)
    assert got["phase"][-100:].mean() == pytest.approx(0.6, abs=2e-3)
    assert got["amplitude"][-100:].mean() == pytest.approx(0.8 * LEVEL, rel=0.01)
    assert not got["locked"][-1]
    got = play(loop(profile, fast=1e4, ki=2.5e7), 5e-3, lambda t: 6e3 * t + 2e6 * t**2 / 2)
    # The error has a double-frequency ripple as large as itself, of which 1/450 is left in a mean.
    assert got["phase"][-50:].mean() == pytest.approx(2e6 / 2.5e7, rel=1 / 450)
    assert got["locked"][-1]


def test_slips_come_at_the_beat_frequency(profile):
    """Beyond its hold range, a first-order loop slips at √(Δω² − K²)."""
    model = loop(profile, kp=3e3)
    got = play(model, 20e-3, lambda t: 5e3 * t)
    assert model.read("slips") == pytest.approx(4e3 * 20e-3 / TURN, abs=1)
    assert not got["locked"][100:].all()


def test_the_detectors_are_first_order_and_read_the_amplitude(profile):
    model = loop(profile)
    corners = {"rectifier_rate": rate(500, profile.frame_rate)}
    model.write(corners | {"amplitude_gain": 2 * rate(1e3, profile.step_rate)})
    got = play(model, 3e-3, lambda t: 0 * t + 0.3)
    end = got["time"] + 0.5 / profile.frame_rate
    # The ripple is the corner over twice the frequency; five samples a cycle rectify to 3.3 %.
    rise = LEVEL * math.cos(0.3) * -np.expm1(-TURN * 1e3 * end)
    assert got["amplitude"] == pytest.approx(rise, abs=LEVEL * 1e3 / CENTER)
    rise = LEVEL * -np.expm1(-TURN * 500 * end)
    assert got["rectified"] == pytest.approx(rise, abs=0.033 * LEVEL)


def test_the_offset_decays_at_its_corner(profile):
    model = loop(profile)
    model.write({"dc_rate": rate(200, profile.step_rate), "amplitude_gain": 0})
    play(model, 1e-3, lambda t: 0 * t, level=0.0, offset=-0.3)
    assert model.read("dc") == pytest.approx(0.3 * math.expm1(-TURN * 0.2), rel=2e-3)


@pytest.mark.parametrize("cancel", [False, True])
def test_cancellation_removes_the_double_frequency(cancel):
    """Without it the oscillator's phase ripples by K/(2ω), here as a sum over samples."""
    model, count = loop(profile_for("icebreaker"), fast=5e3), 5000
    leak = 0 if cancel else rate(DETECTOR, 1e6)
    model.write({"detector_mode": pack("detector_mode", cancel=cancel), "amplitude_leak": leak})
    model.write({"agc_mode": pack("agc_mode", "manual"), "drive_manual": 1, "drive_limit": 1})
    model.write({"drive_enable": 1})
    drive = model.replay(LEVEL * np.sin(TURN * 0.2 * np.arange(count)))[-1000:]
    carrier, third = np.abs(np.fft.rfft(drive))[[200, 400]] / 500
    ripple = 5e-3 / (2 * math.sin(TURN * 0.2))
    assert carrier == pytest.approx(1, abs=ripple)
    assert third == pytest.approx(0 if cancel else ripple / 2, abs=ripple / 50)


def test_the_filter_is_its_transfer_function():
    """Matched poles leave an error of order (ω·T)², and the integrator lags by half a step."""
    terms = {"kp": 0.1, "ki": 1e-4, "b1": 2e-3, "b0": -1e-5, "a1": 4e-3, "a0": 1e-4}
    model = GoldenModel(profile_for("icebreaker"))
    model.write(filter_coefficients(PLL, 1.0, 1.0, **terms))
    k, s = model.coefficients["pll"], model.signals["pll"]
    got = [loop_filter.step(k, s, 1.0)[0] for _ in range(2000)]
    time = np.arange(2000.0)
    _, section = signal.step(([terms["b1"], terms["b0"]], [1, terms["a1"], terms["a0"]]), T=time)
    assert got == pytest.approx(terms["kp"] + terms["ki"] * time + section, abs=1.1 * terms["b1"])


def test_the_agc_follows_its_differential_equation():
    """A' = γ·(g·drive − A) and drive' = ki·(1/2 − A) − kp·A'. A frame is 1 % of 1/ω."""
    decay, gain, kp, ki = 2e-3, 4.0, 1.5, 0.0125
    model = GoldenModel(profile_for("icebreaker"))
    model.write({"agc_mode": 1, "agc_kp": kp, "agc_ki": ki, "amplitude_setpoint": 0.5})
    model.write({"drive_limit": 1})
    k, s, amplitude, got = model.coefficients["agc"], model.signals["agc"], 0.0, []
    for _ in range(1000):
        agc.update(k, s, amplitude, 0.0, False)
        amplitude += -math.expm1(-decay) * (gain * s["drive"] - amplitude)
        got.append(amplitude)

    def slopes(_, state):
        growth = decay * (gain * state[1] - state[0])
        return [growth, ki * (0.5 - state[0]) - kp * growth]

    wanted = integrate.solve_ivp(slopes, (0, 1000), [0, 0], t_eval=np.arange(1, 1001), rtol=1e-9)
    assert got == pytest.approx(wanted.y[0], abs=0.01 * 0.5)


def test_the_distance_loop_follows_its_differential_equation():
    """Δf = slope·(z − 0.1) − 0.2 is low-passed to y, and z' = ki·(−0.2 − y) − kp·y'."""
    slope, corner, kp, ki = 2.0, 0.02, 0.1, 0.004
    model = GoldenModel(profile_for("icebreaker"))
    model.write({"z_mode": 1, "distance_kp": kp, "distance_ki": ki, "shift_setpoint": -0.2})
    model.write({"distance_rate": -math.expm1(-corner), "approach_error": 1})
    k, s, got = model.coefficients["distance"], model.signals["distance"], []
    for _ in range(1000):
        distance.update(k, s, slope * (s["z"] - 0.1) - 0.2, 0.0, -1.0, False, False)
        got.append(s["z"])

    def slopes(_, state):
        rise = corner * (slope * (state[0] - 0.1) - 0.2 - state[1])
        return [ki * (-0.2 - state[1]) - kp * rise, rise]

    wanted = integrate.solve_ivp(slopes, (0, 1000), [0, 0], t_eval=np.arange(1, 1001), rtol=1e-9)
    assert got == pytest.approx(wanted.y[0], abs=corner * 0.1)
    assert got[-1] == pytest.approx(0.1, abs=1e-4)
