import numpy as np
import pytest

from fmafm.models.analysis.stability import stability
from fmafm.models.vocabulary.errors import InputError

NIST = {
    "oadev": [0.2922319, 0.09159953, 0.03241343],
    "mdev": [0.2922319, 0.06172376, 0.02170921],
    "tdev": [0.1687202, 0.3563623, 1.253382],
}


def assert_nist(result):
    rows = np.isin(result.tau, [1, 10, 100])
    for name, expected in NIST.items():
        assert getattr(result, name)[rows] == pytest.approx(expected, rel=5e-7), name


def test_the_frequency_series_of_nist_sp_1065():
    frequency = [1234567890 * pow(16807, n, 2**31 - 1) % (2**31 - 1) for n in range(1000)]
    assert_nist(stability(np.array(frequency) / (2**31 - 1), kind="frequency"))


def test_the_same_series_as_phase(reference_data):
    assert_nist(stability(np.loadtxt(reference_data / "nist_phase.dat")))


def test_a_counters_noise_agrees_with_stable32(reference_data):
    result = stability(np.loadtxt(reference_data / "counter_phase.txt"))
    tau, oadev = np.loadtxt(reference_data / "counter_oadev.txt", usecols=(1, 5)).T
    assert result.oadev[np.isin(result.tau, tau)] / oadev == pytest.approx(1, rel=5e-5)


@pytest.mark.parametrize("rate", [0.1, 3.0, 50.0])
def test_a_linear_drift_gives_its_closed_form_at_any_rate(rate):
    t = np.arange(2000) / rate
    for result in (stability(1e-9 * t**2 / 2, rate), stability(1e-9 * t, rate, "frequency")):
        assert result.oadev / 1e-9 == pytest.approx(result.tau / 2**0.5)
        assert result.tdev / 1e-9 == pytest.approx(result.tau**2 / 6**0.5)
        assert np.isclose(result.tau, 10).any()


@pytest.mark.parametrize("size", range(5, 13))
def test_the_shortest_records_work_and_print_nothing(size, capsys):
    result = stability(np.arange(size) ** 2)
    assert result.mdev == pytest.approx(result.tau * 2**0.5)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(4),), "more than 4"),
        ((np.ones((9, 2)),), "one column"),
        (([1, 2, np.nan, 4, 5, 6],), "first number 3"),
        ((np.ones(9), 0), "rate"),
        ((np.ones(9), 1, "time"), "phase, frequency"),
    ],
)
def test_bad_records_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        stability(*arguments)
