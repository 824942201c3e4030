"""Settings that change from a job's callback, and what a job says when it stops early."""

import pytest
from test_reach import BLUNT, SOFT

import fmafm


def connect(settings):
    return fmafm.connect("model", sample="flat", settings=settings)


def run(afm, job, change):
    """A job whose callback asks for `change`. Returns what it says went wrong, and its changes."""
    afm.approach()
    if job == "curve":
        curve = afm.spectroscopy("0.5nm", "3nm", points=3, progress=lambda _: afm.configure(change))
        assert curve.completed
        return curve.details["spectroscopy"]["afterwards"], curve.details["changes"]
    height = "0.17nm" if job == "height" else None
    image = afm.scan("2nm", pixels=4, height=height, on_line=lambda _: afm.configure(change))
    return image.stopped_by, image.details["changes"]


@pytest.mark.parametrize("job", ["curve", "scan", "height"])
def test_a_set_point_out_of_reach_is_undone(job):
    afm = connect(SOFT)
    before = afm.settings
    message, changes = run(afm, job, {"distance.setpoint": -231})
    assert "out of this tip's reach" in message and afm.status().parked
    assert afm.settings == before and changes[-1]["value"] == "auto"
    afm.approach()


def test_a_set_point_out_of_reach_that_comes_during_the_search_is_undone():
    afm = connect(SOFT)
    before, changes = afm.settings, [{"distance.setpoint": -231}]
    afm.monitor(lambda _: afm.status().parked or (changes and afm.configure(changes.pop())))
    with pytest.raises(fmafm.MeasurementError, match="out of this tip's reach"):
        afm.approach()
    assert afm.settings == before and afm.status().parked


@pytest.mark.parametrize("job", ["curve", "scan", "height"])
def test_a_new_range_retracts_and_stops_the_drive(job):
    afm = connect(SOFT)
    message, _ = run(afm, job, {"pll.range": 1500})
    assert "a new pll.range retracted the tip and stopped the drive" in message
    assert afm.status().parked and not afm.status().drive and afm.settings.pll.range == 1500
    assert job == "curve" or afm.resume().completed


@pytest.mark.parametrize(("first", "second"), [(0.0, 0.83), (1.37, 0.0)])
def test_the_plane_follows_a_new_bias(first, second):
    """The later lines are as if that bias had been set beforehand: within 5 %, or 0.1 nm."""
    frame = {"size": "3.1nm", "pixels": 8, "lines": 4, "height": "0.17nm"}
    afm = connect(BLUNT | {"scanner.bias": first})
    image = afm.scan(**frame, on_line=lambda _: afm.configure({"scanner.bias": second}))
    usual = connect(BLUNT | {"scanner.bias": second}).scan(**frame)
    assert image.completed
    for name, tolerance in (("Frequency shift", {"rel": 0.05}), ("Topography", {"abs": 1e-10})):
        assert image[name][1:].mean() == pytest.approx(usual[name].mean(), **tolerance)


@pytest.mark.parametrize(
    ("settings", "limit", "cure"),
    [
        ({}, 61.2345, "±61.2 Hz: stay higher, or widen limit="),
        ({"protection.shift_min": -70}, None, "widen protection.shift_min"),
        pytest.param(
            {"pll.range": 100, "pll.bandwidth": 30, "scanner.bias": 2},
            None,
            "widen pll.range",
            marks=pytest.mark.slow,
        ),
        ({}, None, "limit of contact: stay higher"),
    ],
)
def test_a_curve_that_turns_back_names_the_cure(settings, limit, cure):
    curve = connect(SOFT | settings).spectroscopy("0.16nm", "5nm", points=3, limit=limit)
    assert cure in curve.stopped_by
