"""A 5 Hz loop at the board's real rates: the gateware against the golden model."""

import numpy as np
import pytest

from fmafm.driver.gateware import Gateware
from fmafm.driver.model import Model
from fmafm.models.design.coefficients import pll_coefficients
from fmafm.models.design.defaults import resolve_pll
from fmafm.models.tables.images import profile_for
from fmafm.models.tables.settings import Settings
from fmafm.models.virtual.microscope import Microscope
from fmafm.models.virtual.samples import builtin_sample
from fmafm.models.vocabulary.status import SOURCES
from fmafm.sim.twin import Twin

CENTER, STEP, SECONDS = 98_765.4, 0.01, 2.5


@pytest.mark.slow
def test_a_5_hz_loop_follows_10_mhz_with_no_dead_band_or_limit_cycle():
    """Budget: the output's step is 2⁻³⁰ of the range, or 4 µHz, and the integral gain is rounded
    by 0.1 %, which is 1 µHz of the overshoot. The input's rounding adds about as much.
    """
    profile = profile_for("icebreaker")
    settings = Settings.from_mapping({"pll": {"center": CENTER, "bandwidth": 5}})
    resolved = resolve_pll(settings, profile)
    values = pll_coefficients(resolved, profile, driven=False) | {"pll_mode": 1}
    time = np.arange(round(SECONDS * profile.sample_rate)) / profile.sample_rate
    # The oscillator gets its frequency after the first step, so it starts that much behind.
    turns = CENTER * (time - (profile.slow_delay - 1) / profile.sample_rate) + STEP * time
    codes = np.round(2**14 * np.sin(2 * np.pi * turns)).astype(np.int16)

    microscope = Microscope(settings, profile, builtin_sample("flat"))
    shifts = []
    for device in (
        Gateware(Twin(profile, microscope.state), "rtl", True),
        Model(profile, microscope),
    ):
        device.restart(SOURCES.index("replay"), values)
        device.start_rows(["shift"], 2000)
        device.feed(codes)
        device.poll()
        shifts.append(device.rows().values["shift"][-50:] * resolved.pll.range)
    got, wanted = shifts
    print(f"measured: {np.abs(got - wanted).max():.1e} Hz from the model, end {got[-1] - STEP:.1e}")
    assert got == pytest.approx(wanted, abs=2e-5)
    assert got[-10:] == pytest.approx(STEP, abs=2e-5)
