"""The drive is guarded whenever it is on, and a start or a tune never swings the sensor far."""

import numpy as np
import pytest
from command_line import command  # noqa: F401
from rig import Rig

import fmafm
from fmafm import controller

LEVER = {"sensor": {"f0": 285e3, "stiffness": 42, "quality": 2.2e4, "amplitude": 7e-9}}
FORK = {"sensor": {"f0": 26e3, "stiffness": 1800, "quality": 9e3, "amplitude": 90e-12}}
AIR = {"sensor": {"f0": 71e3, "stiffness": 2.4, "quality": 210, "amplitude": 22e-9}}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


class Swing:
    """The largest true amplitude since it was made, in set amplitudes. The tip is retracted."""

    def __init__(self, afm):
        self._truth, self._amplitude = afm.virtual, afm.settings.sensor.amplitude
        self._truth.reset_closest_approach()

    @property
    def largest(self):
        return (self._truth.rest_gap - self._truth.closest_approach) / self._amplitude


def test_a_start_catches_a_sensor_that_rings_above_the_new_threshold():
    """The gateware's verdict on the swing is a frame old when the drive is switched on."""
    afm = Rig({"sensor.quality": 3e4, "sensor.noise": 100e-15}, sample="flat").afm
    afm.oscillate()
    afm.stop_oscillation()
    afm.configure({"sensor.amplitude": 2.4e-9})
    afm.oscillate()
    assert afm.status().locked and not afm.status().faults


def test_the_gateware_alone_stops_the_drive_of_a_retracted_tip():
    for fault, cause in ((0.0, "amplitude"), (1.7, "swing")):
        rig = Rig(sample="flat")
        rig.afm.oscillate()
        rig.truth.set_detector_gain(fault)
        rig.twin.run(1e-3)
        assert not rig.watch(1e-3)["drive"].any() and rig.truth.amplitude < 5.1e-9
        assert rig.connect().status().faults == (cause,)


def test_the_gateware_alone_ends_a_start_that_sees_nothing():
    rig = Rig(sample="flat")
    rig.truth.lose_signal()

    def die():
        if rig.device.flag("driving"):
            raise SystemExit

    rig.meddle, swing = die, Swing(rig.afm)
    with pytest.raises(SystemExit):
        rig.afm.oscillate()
    rig.twin.run(0.05)
    rig.meddle = None
    assert not rig.watch(1e-3)["drive"].any() and 0.5 < swing.largest < 1.6
    assert rig.connect().status().faults == ("start",)


@pytest.mark.parametrize("sensor", [LEVER, slow(FORK), AIR])
@pytest.mark.parametrize("gain", [0.0, 0.15])
def test_resuming_again_and_again_with_the_signal_still_missing(sensor, gain):
    """A start adds at most 2.5 amplitudes to the one that still rings."""
    afm = fmafm.connect("model", settings=sensor)
    afm.oscillate()
    afm.virtual.set_detector_gain(gain)
    afm.wait(0.05)
    swing = Swing(afm)
    for _ in range(3):
        assert afm.status().faults and afm.resume() is None
        with pytest.raises(fmafm.MeasurementError, match="the drive is off"):
            afm.oscillate()
    assert afm.status().drive == 0 and swing.largest < 3.5
    afm.virtual.set_detector_gain(1)
    afm.approach()
    assert afm.status().locked and not afm.virtual.crashed


def test_a_signal_that_weakens_at_the_end_of_a_start_stops_the_drive():
    afm = fmafm.connect("model", settings=LEVER)
    device, swing = afm._afm.device, Swing(afm)

    def weaken():
        poll()
        if afm.virtual.amplitude > 6.9e-9:
            afm.virtual.set_detector_gain(0.11)

    poll, device.poll = device.poll, weaken
    with pytest.raises(fmafm.MeasurementError, match="the drive is off"):
        afm.oscillate()
    assert swing.largest < 2.6


def test_resume_takes_the_oscillation_up_again():
    afm = fmafm.connect("model", settings=LEVER)
    afm.oscillate()
    afm.virtual.lose_signal()
    afm.wait(0.01)
    with pytest.raises(fmafm.TrippedError, match=r"the drive stopped.*Check the deflection signal"):
        afm.approach()
    afm.resume()
    assert afm.status().faults == ("start",)
    afm.virtual.set_detector_gain(1)
    afm.resume()
    assert afm.status().locked and afm.status().parked


@pytest.mark.parametrize(
    "truth", [{"phase": 3.0}, {"f0": 291e3}, {"drive_gain": 1e-13}, {"drive_gain": 2.5e-9}]
)
def test_a_failed_start_leaves_the_drive_off_and_tune_may_follow(truth):
    """The input clips at two amplitudes. The model sees that up to two frames late, and a drive
    1000 times too strong adds nearly one amplitude in each."""
    afm = fmafm.connect("model", settings=LEVER | {"virtual": truth})
    swing = Swing(afm)
    with pytest.raises(fmafm.MeasurementError, match="the drive is off"):
        afm.oscillate()
    afm.wait(0.01)
    assert afm.status().faults and afm.status().drive == 0 and swing.largest < 4
    assert afm.tune().fit.f0 == pytest.approx(afm.virtual.sensor.f0, abs=13 / 10)
    assert not afm.status().faults


@pytest.mark.parametrize(("sensor", "promised"), [(LEVER, 1.8), (FORK, 4.5), (AIR, 1.8)])
@pytest.mark.parametrize("stronger", [30, 1000])
def test_tune_with_a_much_stronger_drive(sensor, promised, stronger):
    """The sweeps aim for 75 % of the usual input range, and are cut at 90 %."""
    told = fmafm.Settings.from_mapping(sensor).sensor
    truth = {"drive_gain": stronger * told.drive_scale, "f0": 1.011 * told.f0}
    afm = fmafm.connect("model", settings=sensor | {"virtual": truth})
    swing = Swing(afm)
    assert afm.tune().fit.gain == pytest.approx(truth["drive_gain"], rel=0.06)
    assert swing.largest < promised


@pytest.mark.parametrize("pause", range(6))
def test_a_start_takes_up_a_sensor_that_still_rings_at_any_phase(pause):
    afm = fmafm.connect("model", settings=LEVER)
    afm.oscillate()
    afm.stop_oscillation()
    afm.configure({"sensor.amplitude": 2.5e-9, "pll.center": 285e3 + 40 * pause})
    afm.wait(1e-3 * pause)
    afm.oscillate()
    assert afm.status().locked and afm.virtual.amplitude == pytest.approx(2.5e-9, rel=0.02)


def test_a_wide_input_range_does_not_make_tune_swing_further():
    afm = fmafm.connect("model", settings=LEVER | {"sensor.input_range": 200e-9})
    swing = Swing(afm)
    afm.tune()
    assert swing.largest < 1.8


@pytest.mark.parametrize("when", [0.0, 0.27, 0.3, 0.36, 0.42])
def test_tune_does_not_answer_a_lost_signal_with_more_drive(when):
    afm = fmafm.connect("model", settings=AIR)
    swing, poll = Swing(afm), afm._afm.device.poll
    afm._afm.device.poll = lambda: (afm.virtual.time >= when and afm.virtual.lose_signal(), poll())
    with pytest.raises(fmafm.MeasurementError, match=r"no resonance|faded"):
        afm.tune()
    assert swing.largest < 2.1 and afm.status().drive == 0


def test_a_sweep_that_nobody_ends_is_ended_by_the_gateware():
    afm = fmafm.connect("model")
    device = afm._afm.device

    def die():
        if device.read("drive")["drive"]:
            device.write = lambda values: None
            raise SystemExit
        poll()

    poll, device.poll = device.poll, die
    with pytest.raises(SystemExit):
        afm.tune()
    device.golden.run(afm.virtual, 1_100_000)
    poll()
    assert afm.status().faults == ("start",) and afm.status().drive == 0


@pytest.mark.parametrize("device", ["model", slow("rtl")])
def test_stop_oscillation(device):
    afm = fmafm.connect(device, settings={"scanner.z_range": 12e-9})
    afm.approach()
    afm.stop_oscillation()
    afm.wait(0.035)  # 1.1 decay times
    now = afm.status()
    assert now.parked and now.drive == 0 and not now.faults and not now.locked
    assert afm.virtual.amplitude == pytest.approx(5e-9 / np.e**1.1, rel=0.15)
    afm.approach()
    assert afm.status().locked and not afm.virtual.crashed


def test_the_stop_command_stops_another_programs_oscillation(command, monkeypatch):  # noqa: F811
    rig = Rig(LEVER | {"scanner.z_range": 12e-9})
    rig.afm.approach()
    rig.settings = fmafm.Settings()
    monkeypatch.setattr(controller, "connect", lambda *_, **__: rig.connect())
    assert command("stop") == {"parked": True, "drive": 0, "faults": [], "warnings": []}
    assert not rig.watch(1e-3)["drive"].any() and rig.truth.gap > 5e-9
