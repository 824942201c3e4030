"""How quiet the PLL is: ripple, rounding noise, and the closed loop's noise spectrum."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import signal

from fmafm.driver.device import Floats
from fmafm.driver.opening import open_instrument
from fmafm.driver.results import Trace
from fmafm.driver.rows import fastest_rate
from fmafm.models.blocks.pll import open_loop
from fmafm.models.blocks.readout import readout_response
from fmafm.models.design.coefficients import pll_coefficients
from fmafm.models.design.defaults import resolve
from fmafm.models.tables.images import profile_for
from fmafm.models.tables.registers import pack
from fmafm.models.tables.settings import Settings
from fmafm.models.vocabulary.forces import shift_noise_density
from fmafm.models.vocabulary.loops import TURN
from fmafm.models.vocabulary.profile import Profile
from fmafm.models.vocabulary.sensor import decay_rate
from fmafm.studies.benchmark.rig import CARRIERS, PLAIN, Loop, Tone
from fmafm.studies.benchmark.table import BOARD, Row, Table, fixed, si
from fmafm.tip.owner import Tip

_RIPPLE_CASES = (
    ("icebreaker", "tracking", 121.3e3, 1e3),
    ("icebreaker", "tracking", 121.3e3, 25e3),
    ("icebreaker", "sallen-key", 31.3e3, 2e3),
    ("ulx3s", "tracking", 3.1213e6, 100e3),
    ("ulx3s", "sallen-key", 31.3e3, 2e3),
)
"""At a round carrier, the mean over a frame would hide the ripple of either detector."""
_SPECTRA = {"silicon": (3.0, 0.1), "qplus": (12.0, 1.0)}
"""Seconds recorded, and seconds in one segment of the spectrum."""


def ripple_hz(loop: Loop, seconds: float) -> float:
    """The amplitude of the line at twice the carrier in Δf, streamed once a frame."""
    profile = loop.profile
    tone = Tone(profile, loop.values["center"] * profile.sample_rate, level=0.9)
    shifts = loop.shifts(tone, round(seconds * profile.frame_rate), 1)
    window = signal.windows.blackmanharris(len(shifts))
    line = np.exp(-2j * TURN * tone.frequency / profile.frame_rate * np.arange(len(shifts)))
    return float(2 * abs((shifts * window) @ line) / window.sum())


def ripple_row(board: str, kind: str, carrier: float, bandwidth: float, seconds: float) -> Row:
    loop = Loop.of("rtl", profile_for(board), carrier, bandwidth, plain=kind == "sallen-key")

    def detector(cancel: bool) -> Loop:
        mode = pack("detector_mode", "normalise", cancel=cancel)
        leak = 0.0 if cancel else loop.values["amplitude_gain"] / 2
        changes = {"detector_mode": mode, "amplitude_leak": leak, "level": 0.05}
        return replace(loop, values=loop.values | changes)

    loops = {"gateware": detector(True), "plain": detector(False)}
    loops["model"] = replace(loops["gateware"], device="model")
    row: Row = {"board": board, "loop": kind, "carrier_hz": carrier, "bandwidth_hz": bandwidth}
    row |= {f"{name}_hz": ripple_hz(loop, seconds) for name, loop in loops.items()}
    row["below_db"] = 20 * math.log10(row["plain_hz"] / row["gateware_hz"])
    return row | {"passed": row["below_db"] >= 60}


def ripple(boards: Sequence[str], quick: bool) -> Table:
    cases = [case for case in _RIPPLE_CASES if case[0] in boards]
    rows = [ripple_row(*case, 0.02 if quick else 0.1) for case in cases]
    columns = BOARD | {
        "loop": ("Filter", str),
        "carrier_hz": ("Carrier", si("Hz", 5)),
        "bandwidth_hz": ("Bandwidth", si("Hz")),
        "gateware_hz": ("Gateware", si("Hz", 2)),
        "model_hz": ("Float model", si("Hz", 2)),
        "plain_hz": ("Plain multiplier", si("Hz", 2)),
        "below_db": ("Below it", fixed("{:.0f} dB")),
    }
    return Table("at least 60 dB below the plain multiplier's ripple.", columns, rows)


def rounding_row(profile: Profile, bandwidth: float, seconds: float) -> Row:
    carrier = CARRIERS[profile.board] * 1.00137  # so that the codes do not repeat
    frames = max(1, round(profile.frame_rate / bandwidth / 10))
    rows, tone = round(seconds * profile.frame_rate / frames), Tone(profile, carrier)
    loops = {"gateware": Loop.of("rtl", profile, carrier, bandwidth)}
    loops["model"] = replace(loops["gateware"], device="model")
    if bandwidth <= profile.step_rate / 100:
        loops["plain"] = Loop.of("rtl", profile, carrier, bandwidth, plain=True)
    shifts = {name: loop.shifts(tone, rows, frames)[rows // 5 :] for name, loop in loops.items()}
    row: Row = {"board": profile.board, "bandwidth_hz": bandwidth}
    row |= {f"{name}_hz": float(values.std()) for name, values in shifts.items()}
    row["difference_hz"] = float((shifts["gateware"] - shifts["model"]).std())
    # In a short record the difference may happen to cancel noise; it never counts in favour.
    total = max(row["gateware_hz"], math.hypot(row["model_hz"], row["difference_hz"]))
    row["added"] = total / row["model_hz"] - 1
    return row | {"passed": row["added"] < 0.02}


def rounding(boards: Sequence[str], quick: bool) -> Table:
    cases = {1e3: 0.02, 20e3: 0.01} if quick else {10.0: 0.6, 1e3: 0.1, 20e3: 0.05}
    rows = [rounding_row(profile_for(board), *case) for board in boards for case in cases.items()]
    columns = BOARD | {
        "bandwidth_hz": ("Bandwidth", si("Hz")),
        "gateware_hz": ("Gateware", si("Hz", 4)),
        "model_hz": ("Float model", si("Hz", 4)),
        "difference_hz": ("Difference", si("Hz", 2)),
        "added": ("Added", fixed("{:.2%}")),
        "plain_hz": ("Plain multiplier", si("Hz")),
    }
    return Table("under 2 % added to the float model's rms noise of Δf.", columns, rows)


def noise_spectrum(
    device: str, settings: Settings, seconds: float, segment: float
) -> tuple[Floats, Floats]:
    """The free sensor's S_Δf in Hz²/Hz, with the response of the whole path divided out."""
    afm = open_instrument(device, profile_for("icebreaker"), settings)
    Tip(afm).oscillate()
    rate = min(20 * afm.resolved.pll.bandwidth, fastest_rate(afm.device, 1))
    rows = Trace.joined(list(afm.record(["frequency_shift_hz"], rate, seconds)))
    rate = rows.details["rate_hz"]
    f, density = signal.welch(rows["frequency_shift_hz"], rate, nperseg=round(segment * rate))
    f, density = f[2:], density[2:]  # removing each segment's mean takes from the first two
    values = pll_coefficients(afm.resolved, afm.profile, driven=True)
    gain = open_loop(values, afm.profile, f, decay_rate(settings.sensor))
    reported = gain / (1 + gain) * readout_response(values, afm.profile, f)
    return f, density / np.abs(reported * np.sinc(f / rate)) ** 2


def _draw_spectra(
    title: str, spectra: dict[str, tuple[Floats, Floats]], limit: Floats, axis: Any
) -> None:
    labels = {"plain": "plain multiplier", "model": "float model", "gateware": "gateware"}
    for (name, label), colour in zip(labels.items(), ("0.7", "C1", "C0"), strict=True):
        f, density = spectra[name]
        axis.plot(f, 1e3 * np.sqrt(density), color=colour, lw=1, label=label)
    axis.plot(f, 1e3 * np.sqrt(limit), "k--", lw=1, label="thermal and detector limit")
    axis.set(title=title, xlabel="Frequency (Hz)", ylabel="Noise of Δf (mHz/√Hz)", ylim=0)
    axis.legend(fontsize="small")


def spectrum(boards: Sequence[str], quick: bool) -> Table:
    rows, panels = [], []
    for sensor, (seconds, segment) in ({"silicon": (0.5, 0.05)} if quick else _SPECTRA).items():
        settings = Settings.preset(sensor)
        widest = resolve(settings, profile_for("icebreaker")).pll.bandwidth
        plain = settings.updated({**PLAIN, "pll.bandwidth": widest})
        runs = {
            "gateware": noise_spectrum("rtl", settings, seconds, segment),
            "model": noise_spectrum("model", settings, seconds, segment),
            "plain": noise_spectrum("rtl", plain, seconds / 2, segment),
        }
        spectra = {name: (f[f <= widest], s[f <= widest]) for name, (f, s) in runs.items()}
        f = spectra["gateware"][0]
        limit = shift_noise_density(f, settings.sensor, settings.virtual)
        edges = [0, widest] if quick else [0, widest / 4, widest / 2, widest]
        for low, high in itertools.pairwise(edges):
            band = (f > low) & (f <= high)
            row: Row = {"sensor": sensor, "band_hz": [f[band][0], f[band][-1]]}
            row["limit_hz_per_root_hz"] = math.sqrt(limit[band].mean())
            row |= {n: math.sqrt((s / limit)[band].mean()) for n, (_, s) in spectra.items()}
            row["scatter"] = 0.5 / math.sqrt(seconds * band.sum() / segment)
            rows.append(row | {"passed": abs(row["gateware"] - 1) <= 0.1})
        panels.append(functools.partial(_draw_spectra, f"{sensor} (simulated)", spectra, limit))
    columns = {
        "sensor": ("Sensor", str),
        "band_hz": ("Band", si("Hz")),
        "limit_hz_per_root_hz": ("Limit", lambda value: f"{1e3 * value:.3g} mHz/√Hz"),
        "gateware": ("Gateware/limit", fixed("{:.2f}")),
        "scatter": ("Its σ", fixed("{:.2f}")),
        "model": ("Float model/limit", fixed("{:.2f}")),
        "plain": ("Plain multiplier/limit", fixed("{:.2f}")),
    }
    target = "within 10 % of the thermal and detector limit, inside the loop's bandwidth."
    return Table(target, columns, rows, panels)
