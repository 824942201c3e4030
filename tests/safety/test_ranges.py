"""From physical units to the gateware's response, over the whole range of the settings.

Settings are either refused, or act with the right sign and size. The draws are seeded.
"""

import math

import numpy as np
import pytest
from scipy import signal

from fmafm.driver import encoding
from fmafm.driver.advice import rounded
from fmafm.driver.opening import open_instrument
from fmafm.measurements.replay import replayed, to_codes
from fmafm.models.design.coefficients import pll_coefficients
from fmafm.models.design.defaults import resolve_pll, widest_bandwidth
from fmafm.models.tables.images import profile_for
from fmafm.models.tables.settings import SPECS, Settings
from fmafm.models.vocabulary.errors import InputError

PROFILE = profile_for("icebreaker")
TURN = 2 * math.pi


def seeds(every_time, total):
    return [pytest.param(n, marks=[pytest.mark.slow] * (n >= every_time)) for n in range(total)]


def draw(random, low, high):
    """Even in the logarithm, and at one of the ends a quarter of the time."""
    return low * (high / low) ** np.clip(random.uniform(-1 / 6, 7 / 6), 1e-6, 1 - 1e-6)


@pytest.fixture(scope="module")
def afm():
    return open_instrument("rtl", PROFILE, Settings())


def shift_hz(afm, profile, pll, phase, prompt=False):
    """The PLL's Δf for an input that is `phase` ahead of the centre frequency."""
    settings = resolve_pll(Settings().updated({"pll": pll, "pll.output_order": 0}), profile)
    values = encoding.representable(settings, lambda s: pll_coefficients(s, profile, False, prompt))
    afm.replay(values | {"pll_mode": 1})
    turns = pll["center"] / profile.sample_rate * np.arange(-1, len(phase) - 1)  # it starts late
    codes = to_codes(0.5 * np.sin(TURN * turns + phase))
    rows = replayed(afm.device, [codes], ["shift"], 1)
    return np.concatenate([part.values["shift"] for part in rows]) * settings.pll.range


@pytest.mark.parametrize("seed", seeds(12, 100))
def test_a_wide_pll_follows_an_offset_and_is_3_db_down_at_its_bandwidth(afm, seed):
    """Allowed: 5 % for the 2f ripple, which the design leaves out, and 2 % on the offset."""
    random = np.random.default_rng([3, seed])
    rate = draw(random, 1e3, 2e7)
    profile = PROFILE.at_rate(rate)
    center = draw(random, 2e-3, 0.48) * rate
    bandwidth = draw(random, 3e-4 * rate, min(widest_bandwidth(center, profile), 0.04 * rate))
    offset = random.choice([-0.1, 0.1]) * bandwidth
    t = np.arange(max(4000, round(20 * rate / bandwidth))) / rate
    phase = TURN * offset * t + 0.05 * np.sin(TURN * bandwidth * t)
    shift = shift_hz(afm, profile, {"center": center, "bandwidth": bandwidth}, phase)

    angle = TURN * bandwidth * np.arange(len(shift)) / profile.frame_rate
    basis, settled = np.c_[angle**0, np.cos(angle), np.sin(angle)], slice(len(shift) // 2, None)
    mean, *wave = np.linalg.lstsq(basis[settled], shift[settled])[0]
    averaging = np.sinc(bandwidth / profile.frame_rate)
    assert mean == pytest.approx(offset, rel=0.02)
    assert math.hypot(*wave) / (0.05 * bandwidth * averaging) == pytest.approx(0.5**0.5, rel=0.05)


@pytest.mark.parametrize("seed", seeds(8, 60))
def test_a_narrow_pll_answers_a_phase_step_as_its_equation_does(afm, seed):
    """H = (g·s + g²/10)/(s² + g·s + g²/10) is 3 dB down at 1.099·g. It has no roll-off pole.

    Allowed: 2 % for rounding the gains, and 2 % for the sine's curvature and the ripple.
    """
    random = np.random.default_rng([4, seed])
    rate = draw(random, 1e4, 2e7)
    bandwidth = draw(random, 1e-6, 3e-4) * rate
    center = draw(random, 200 * bandwidth, 0.48 * rate)
    step = 0.2
    cycles = math.ceil(min(0.1 / bandwidth, 2e4 / rate) * center)
    frames = round(cycles / center * rate / 10)
    pll = {"center": center, "bandwidth": bandwidth, "normalise": False}
    pll |= {"cancel": False, "dc_cutoff": 0}
    phase = np.repeat([0, step], [100, 10 * frames])  # the loop's gain comes up in the first frames
    up, down = (shift_hz(afm, PROFILE.at_rate(rate), pll, sign * phase, True) for sign in (1, -1))
    shift = (up - down)[10:] / 2  # most of the 2f ripple is the same in both

    duration, g = 10 * frames / rate, TURN * bandwidth / 1.099
    followed = signal.step(([1, 0.1], [1, 1, 0.1]), T=[0, g * duration])[1][-1]
    assert TURN * shift.mean() * duration == pytest.approx(step * followed, rel=0.04)


def accepted_settings(afm, random):
    """Each key is drawn from all that its own check allows, until the driver takes the draw."""
    keys = ("sensor.f0", "sensor.stiffness", "sensor.quality", "sensor.amplitude")
    keys += ("distance.setpoint", "distance.slope", "distance.bandwidth", "agc.bandwidth")
    keys += ("distance.approach_speed", "scanner.z_range")
    afm.replay({})
    afm.adopt(afm.design(Settings().updated({"protection.allow_unstable": True}), {}))
    for key in random.permutation(keys):
        spec, sign = SPECS[key], -1 if key == "distance.setpoint" else 1
        for _ in range(6):
            try:
                value = sign * draw(random, max(spec.low, 1e-15 * spec.high), spec.high)
                afm.adopt(afm.design(afm.settings.updated({key: value}), {}))
                break
            except InputError:
                continue
    return afm.resolved


@pytest.mark.parametrize("seed", seeds(6, 100))
def test_the_agc_and_the_distance_loop_act_in_the_right_direction_and_size(afm, seed, monkeypatch):
    """With no signal, the drive ramps up, and Z falls at the speed that the settings give.

    The gains, and what they multiply, are each held to 2 % of their design.
    A loop's bandwidth is 1 to 3 times its crossover or natural frequency.
    """
    monkeypatch.setattr(encoding, "_allowed", lambda *_: [])  # no time spent on advice
    settings = accepted_settings(afm, np.random.default_rng([5, seed]))
    sensor, distance, device = settings.sensor, settings.distance, afm.device
    k = dict(afm.adopted.values)
    for gain, keys in (
        ("distance_ki", ("distance.slope", "distance.bandwidth")),
        ("agc_ki", ("agc.bandwidth",)),
    ):
        if not any(map(afm.settings.given, keys)):  # on auto it may be rounded by a quarter
            assert rounded(k)[gain] == pytest.approx(k[gain], rel=0.25)
            k[gain] = rounded(k)[gain]
    frame = np.zeros(PROFILE.samples_per_frame, np.int16)

    def change_in_a_frame(name, expected, **changes):
        """Over enough frames to show in the register, which is read to 2⁻³⁰."""
        frames = int(np.clip(1e-6 / abs(expected), 1, 500))
        device.write(changes)
        device.feed(np.tile(frame, 2))
        before = device.read(name)[name]
        device.feed(np.tile(frame, frames))
        change = (device.read(name)[name] - before) / frames
        assert change == pytest.approx(expected, rel=0.04, abs=2**-30 / frames), name
        return change

    afm.replay(k | {"z_mode": 1, "drive_enable": 1})
    device.feed(np.tile(frame, 2))
    device.command("release")
    one = settings.scanner.z_range / 2 * PROFILE.frame_rate  # m/s, of a full scale each frame
    crossover = k["distance_ki"] * one * distance.slope / settings.pll.range
    assert 1 <= TURN * distance.bandwidth / crossover <= 3
    speed = min(distance.approach_speed, crossover * -distance.setpoint / distance.slope)
    if speed / one < 0.3:  # otherwise Z is at its end already
        change_in_a_frame("z_out", -speed / one)
    lowered = device.read("z_out")["z_out"]
    device.write({"shift_setpoint": -k["shift_setpoint"]})
    device.feed(np.tile(frame, 500))
    if 500 * speed / one > 2**-30:  # a slower Z has not left the top by a step of the register
        assert device.read("z_out")["z_out"] > lowered

    designed = k["agc_ki"] * k["amplitude_setpoint"]
    if designed < 0.2:
        ramp = change_in_a_frame("drive", designed, agc_mode=1) * PROFILE.frame_rate
        pace = ramp * sensor.quality * sensor.drive_scale / sensor.amplitude
        natural = math.sqrt(pace * math.pi * sensor.f0 / sensor.quality) if k["agc_kp"] else pace
        assert 0.5 <= TURN * settings.agc.bandwidth / natural <= 3
