"""Lock is shown only when it is true, and no integrator winds up. All on the gateware."""

import numpy as np
import pytest
from rig import Rig

from fmafm.measurements.replay import replayed, to_codes
from fmafm.models.design.coefficients import pll_coefficients
from fmafm.models.design.defaults import resolve_pll
from fmafm.models.tables.registers import pack
from fmafm.models.tables.settings import Settings

RATE, CENTER, RANGE = 1e6, 100e3, 10e3
CHANNELS = ("shift", "locked", "drive", "z", "amplitude")


@pytest.fixture(scope="module")
def rig():
    return Rig()


def tone(shift, amplitude=0.5):
    """In phase with the oscillator at first, which stands still for one sample after a restart."""
    return amplitude * np.sin(2 * np.pi * (np.cumsum(CENTER + shift) - 2 * CENTER) / RATE)


def steps(*pieces):
    """(value, frames) pairs as a value for each sample."""
    return np.concatenate([np.full(10 * frames, float(value)) for value, frames in pieces])


def replay(rig, signal, pll=None, release=False, **registers):
    """One row a frame."""
    pll = pll or {"bandwidth": 10e3, "range": RANGE}
    settings = resolve_pll(Settings().updated({"pll": pll}), rig.profile)
    rest = {"pll_mode": 1, "drive_limit": 0.5, "z_min": -1, "drive_enable": 1}
    rig.instrument.replay(pll_coefficients(settings, rig.profile, True) | rest | registers)
    rig.device.command("clear_flags")
    codes = to_codes(signal)

    def chunks():
        yield codes[:100]
        if release:
            rig.device.command("release")
        yield codes[100:]

    parts = list(replayed(rig.device, chunks(), CHANNELS, 1))
    return {name: np.concatenate([part.values[name] for part in parts]) for name in CHANNELS}


def flags(rig):
    return set(rig.afm.status().flags)


def test_a_clean_tone_locks_and_sets_no_flag(rig):
    assert replay(rig, tone(steps((500, 300))))["locked"][100:].all()
    assert not flags(rig) and rig.afm.status().slips == 0


@pytest.mark.parametrize(
    "signal",
    [
        np.zeros(20_000),
        np.full(20_000, 0.3),
        np.random.default_rng(0).normal(0, 0.01, 20_000),
        np.random.default_rng(1).normal(0, 0.3, 20_000),
        tone(steps((0, 2000)), 0.01),
        tone(steps((100e3, 2000))),
    ],
    ids=["silence", "DC", "weak noise", "strong noise", "faint tone", "second harmonic"],
)
def test_there_is_no_lock_without_a_signal(rig, signal):
    assert not replay(rig, signal)["locked"].any()


def test_lock_ends_with_the_signal(rig):
    """The amplitude estimate falls to the threshold, an eighth, in 2.1 of its time constants."""
    locked = replay(rig, tone(steps((0, 400)), steps((0.5, 200), (0, 200))))["locked"]
    assert locked[100:199].all() and not locked[205:].any()


def test_there_is_no_lock_at_the_end_of_the_range(rig):
    """The proportional term still holds the phase there, within the lock detector's limit."""
    shift = np.interp(np.arange(9000), [0, 2000, 5000, 6000], [0, 1.1 * RANGE, 1.1 * RANGE, 0])
    locked = replay(rig, tone(shift))["locked"]
    assert locked[60:150].all() and not locked[250:500].any() and locked[700:].all()
    assert flags(rig) == {"overflowed"} and rig.afm.status().slips == 0
    rig.afm.clear_flags()
    assert not flags(rig)


@pytest.mark.parametrize("sign", [1, -1])
def test_every_slip_is_counted(rig, sign):
    """The loop is too weak to follow, so it slips once for each turn that the input gains."""
    shift = steps((0, 200), (sign * 1000, 700), (0, 200))
    weak = {"loop": "custom", "kp": 1.0, "detector_bandwidth": 10e3, "lock_time": 1e-3}
    locked = replay(rig, tone(shift), weak)["locked"]
    assert rig.afm.status().slips == 7
    assert locked[190] and not locked[220:900].any()


def test_one_clipped_sample_leaves_a_flag(rig):
    signal = tone(steps((0, 300)))
    signal[1000] = -1
    assert replay(rig, signal)["locked"][-1]
    assert "clipped" in flags(rig)


@pytest.mark.parametrize("cancel", [True, False])
@pytest.mark.parametrize(("m", "omega"), [(0.2, 1.6), (0.4, 1.8)])
def test_a_frequency_locked_rotation_reads_as_unlocked(rig, m, omega, cancel):
    """φ'' + βφ' + sin φ = βσ + m·√(β² + Ω²)·cos Ωt (Susuki and Ueda, 2007), with β = 0.56."""
    unit, beta = 2 * np.pi * 500, 0.56
    t = unit * np.arange(30_000) / RATE
    pll = {"loop": "custom", "b1": unit**2, "a1": beta * unit, "cancel": cancel}
    rows = replay(rig, tone(500 * (1.7 + m * np.cos(omega * t))), pll)
    assert not rows["locked"].any()
    assert rig.afm.status().slips == pytest.approx(omega * t[-1] / (2 * np.pi), abs=2)
    settled = rows["shift"][1000:] - rows["shift"][1000:].mean()
    peak = np.abs(np.fft.rfft(settled, 60_000)).argmax() * 1e5 / 60_000
    assert peak == pytest.approx(500 * omega, rel=0.01)  # and yet the output looks healthy
    assert replay(rig, tone(np.full(len(t), 50.0)), pll)["locked"][-1]


def leaves_after(values, turn):
    assert values[turn - 50] == values[turn - 1]
    return np.argmax(values[turn:] != values[turn - 1])


@pytest.mark.parametrize("sign", [1, -1])
def test_no_integrator_winds_up(rig, sign):
    """Each leaves its limit as soon after 1400 frames there as after 200, and is not in lock."""
    agc = {"agc_mode": pack("agc_mode", "run"), "amplitude_setpoint": 0.5, "agc_ki": 0.1}
    z = {"z_mode": 1, "shift_setpoint": 0, "approach_error": 0.9, "distance_rate": 1, "z_min": 0}
    z |= {"distance_ki": 0.2, "distance_kp": 0}
    delays = []
    for frames in (300, 1500):

        def turning(before, after, frames=frames):
            return steps((before, frames), (after, 100))

        amplitude = turning(0.5 - sign * 0.1, 0.5 + sign * 0.1)
        drive = replay(rig, tone(0 * amplitude, amplitude), agc_kp=0, **agc)
        assert drive["drive"][frames - 1] == pytest.approx(sign * 0.5)
        assert "drive_limited" in flags(rig) and not drive["locked"][100:frames].any()

        height = replay(rig, tone(turning(sign * 2e3, -sign * 2e3)), release=True, **z)
        assert height["z"][frames - 1] == pytest.approx(float(sign < 0))
        assert "z_limited" in flags(rig) and not height["locked"][100:frames].any()

        shift = replay(rig, tone(turning(sign * 1.1 * RANGE, sign * 0.5 * RANGE)))["shift"]
        assert shift[frames - 1] == pytest.approx(sign)
        delays.append([leaves_after(v, frames) for v in (drive["drive"], height["z"], shift)])
    assert delays[0] == delays[1]
    assert max(delays[0]) <= 5  # frames, for the detector and the PLL to see the change
