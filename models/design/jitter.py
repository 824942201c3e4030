"""The jitter monitor's settings and coefficients, and what it should read with them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fmafm.models.blocks.loop_filter import filter_coefficients, filter_response
from fmafm.models.blocks.pll import open_loop
from fmafm.models.blocks.tracker import TRACKER
from fmafm.models.design.coefficients import pll_coefficients
from fmafm.models.design.defaults import require, resolve_pll, widest_bandwidth
from fmafm.models.papers import vanassche
from fmafm.models.tables.registers import pack
from fmafm.models.tables.settings import Pll, Settings
from fmafm.models.vocabulary.block import Resolved
from fmafm.models.vocabulary.loops import TURN, gain_for, rate
from fmafm.models.vocabulary.profile import Profile
from fmafm.models.vocabulary.sampling import DIVIDER_BITS, LONGEST_WINDOW, ROOT_FRAMES

_PAPER_RATE = 100e3
_FAST_LSBS = 32
FASTEST_TRACKER = 0.2
"""Of the comparison rate. The loop turns unstable at about 0.27."""


def resolve_monitor(
    settings: Settings, profile: Profile, carrier: float, comparisons: int = 25
) -> Resolved:
    """`settings` with the `jitter` section filled in. The default window has `comparisons`."""
    jitter, frames = settings.jitter, profile.frame_rate
    slowest, fastest = carrier / 2 ** (DIVIDER_BITS - 1), min(carrier, frames)
    asked = jitter.rate or min(max(_PAPER_RATE, carrier / 1000), carrier / 4, frames)
    require("jitter.rate", asked, slowest, 1.01 * fastest, profile, " for this carrier")
    compared = carrier / round(carrier / asked)
    if jitter.tracker:
        limits = 1e-5 * profile.step_rate, FASTEST_TRACKER * compared
        require("jitter.tracker", jitter.tracker, *limits, profile, " for this jitter.rate")
    window = jitter.window or min(max(comparisons / compared * frames, ROOT_FRAMES), 2**16) / frames
    require("jitter.window", window, ROOT_FRAMES / frames, LONGEST_WINDOW / frames, profile)
    bandwidth = jitter.bandwidth or float(f"{compared / 20:.2g}")
    coupling = min(bandwidth, frames) / 50 if jitter.coupling is None else jitter.coupling
    require("jitter.coupling", coupling, 0, frames / 50, profile)
    if jitter.threshold:
        require("jitter.threshold", jitter.threshold, 0, 0.45 / TURN / carrier, profile)
    filled = {
        "carrier": carrier,
        "rate": compared,
        "bandwidth": bandwidth,
        "coupling": coupling,
        "window": round(window * frames) / frames,
    }
    return settings.model_copy(update={"jitter": jitter.model_copy(update=filled)})


def resolve_clock(settings: Settings, profile: Profile, carrier: float) -> Resolved:
    """Like `resolve_monitor`, with the `pll` section replaced by the cleaner for a clock."""
    rates = 1e-4 * profile.sample_rate, 0.48 * profile.sample_rate
    require("jitter.carrier", carrier, *rates, profile)
    settings = resolve_monitor(settings, profile, carrier, comparisons=100)
    bandwidth = settings.jitter.bandwidth
    widest = min(widest_bandwidth(carrier, profile), settings.jitter.rate / 2)
    limits = 1e-6 * profile.step_rate, widest
    require("jitter.bandwidth", bandwidth, *limits, profile, " for this carrier and jitter.rate")
    room = min(carrier, profile.sample_rate / 2 - carrier)
    cleaner = Pll.model_construct(
        center=carrier,
        bandwidth=bandwidth,
        range=min(room / 2, 20 * bandwidth),
        dc_cutoff=min(bandwidth, room / 10, profile.step_rate / 100),
    )
    return resolve_pll(settings.model_copy(update={"pll": cleaner}), profile)


def tracker_coefficients(
    carrier: float, compared: float, unity: float | None, dithered: bool, step_rate: float
) -> dict[str, float]:
    """The dither is the widest run of bits that keeps the mean rate of comparisons."""
    cycles = round(carrier / compared)
    dither = 2 ** (cycles.bit_length() - 1) - 1 if dithered else 0
    # An error that lasts one step stands for an impulse as heavy as the time between comparisons.
    terms = vanassche.filter_terms(TURN * unity) if unity else {"kp": compared}
    divider = TRACKER.named(divider=cycles - dither // 2, dither=dither)
    return filter_coefficients(TRACKER, 1 / step_rate, compared, **terms) | divider


def monitor_coefficients(settings: Resolved, profile: Profile) -> dict[str, float]:
    """The monitor's registers."""
    jitter = settings.jitter
    frames, dithered = round(jitter.window * profile.frame_rate), jitter.divider == "dithered"
    k = tracker_coefficients(
        jitter.carrier, jitter.rate, jitter.tracker, dithered, profile.step_rate
    )
    return k | {
        "jitter_coupling": rate(jitter.coupling, profile.step_rate),
        "jitter_window": frames,
        "jitter_weight": (frames * profile.steps_per_frame) ** -0.5,
        "jitter_threshold": TURN * jitter.carrier * jitter.threshold or 1.0,
    }


def _prompt(k: dict[str, float], profile: Profile, bandwidth: float) -> dict[str, float]:
    """The same loop with its proportional term in the fast path, even if that rounds it by 3 %.

    The slow path's delay would make a 5 kHz cleaner on the ULX3S add 0.4 dB around 50 kHz.
    """
    fast = k["pll_gain"] * k["range"]
    if k["fast_gain"] or fast * 2**profile.multiplier_bits < _FAST_LSBS:
        return k

    def scaled(gain: float) -> dict[str, float]:
        ratio = gain / (TURN * bandwidth)
        terms = {name: ratio * k[name] for name in ("pll_gain", "pll_integral_rate")}
        return k | terms | {"fast_gain": ratio * fast, "pll_share": 0.0}

    return scaled(gain_for(bandwidth, lambda gain, f: open_loop(scaled(gain), profile, f)))


def clock_coefficients(settings: Resolved, profile: Profile) -> dict[str, float]:
    """All that measuring a clock needs, from the settings of `resolve_clock`."""
    cleaner = pll_coefficients(settings, profile, driven=False, prompt=True)
    cleaner = _prompt(cleaner, profile, settings.jitter.bandwidth)
    cleaner["pll_mode"] = pack("pll_mode", "closed")
    return cleaner | monitor_coefficients(settings, profile)


def tracker_gain(k: Mapping[str, float], profile: Profile, compared: float, f: Any) -> Any:
    """The tracker's A at `f` hertz, from its registers, for `compared` comparisons a second."""
    back = np.exp(-1j * TURN * np.asarray(f, dtype=np.float64) / profile.step_rate)
    return compared / profile.step_rate * filter_response(k, TRACKER, back) * back / (1 - back)


def tracker_effective_gain(
    k: Mapping[str, float], profile: Profile, compared: float, f: Any
) -> Any:
    """Its λ: A summed over the aliases that one step rate holds. Stability follows 1 + λ."""
    steps = max(1, round(profile.step_rate / compared))
    stepping = profile.at_rate(steps * compared * profile.samples_per_step)
    aliases = np.asarray(f, dtype=np.float64)[..., np.newaxis] + compared * np.arange(steps)
    return tracker_gain(k, stepping, compared, aliases).sum(axis=-1)


def noise_gain(k: Mapping[str, float], profile: Profile, compared: float) -> float:
    """The tracker's mean square for white errors of variance one, seen at the comparisons."""
    f = np.geomspace(1e-7, 0.5, 600) * compared
    gain = tracker_effective_gain(k, profile, compared, f)
    return float(np.trapezoid(np.abs(gain / (1 + gain)) ** 2, f) * 2 / compared)


def cleaner_rejection(k: Mapping[str, float], profile: Profile, f: Any) -> Any:
    """The part of a phase modulation at `f` hertz that the cleaner does not follow."""
    return np.abs(1 / (1 + open_loop(k, profile, f)))


def quantisation_floor(step: float, amplitude: float, carrier: float) -> float:
    """The rms time error that rounding to `step` puts on one sample at a zero crossing."""
    return step / math.sqrt(12) / amplitude / (TURN * carrier)
