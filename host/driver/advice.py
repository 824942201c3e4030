"""The advisor, on coefficients rounded as the registers round them."""

import math
from collections.abc import Callable, Mapping

from fmafm.driver.encoding import representable
from fmafm.models.design.advisor import (
    TITLES,
    Prediction,
    loops,
    pll_loop,
    predict,
    predict_tracker,
)
from fmafm.models.design.coefficients import coefficients, pll_coefficients
from fmafm.models.design.defaults import resolve, resolve_pll
from fmafm.models.design.feedback import Loop
from fmafm.models.design.jitter import monitor_coefficients, resolve_clock, resolve_monitor
from fmafm.models.papers.bueno import SallenKey
from fmafm.models.tables.images import profile_for
from fmafm.models.tables.registers import REGISTERS
from fmafm.models.tables.settings import SPECS, Settings
from fmafm.models.vocabulary.block import Resolved
from fmafm.models.vocabulary.errors import InputError
from fmafm.models.vocabulary.profile import Profile
from fmafm.models.vocabulary.sensor import decay_rate
from fmafm.models.vocabulary.units import format_quantity

Verdict = Callable[[Settings], bool]

_RATIOS = (1.1, 1.25, 1.5, 2, 3, 5, 10, 30, 100, 1e3, 1e4, 1e6)


def rounded(values: Mapping[str, float]) -> dict[str, float]:
    """`values` as the gateware holds them."""
    return {name: REGISTERS[name].decode(REGISTERS[name].encode(v)) for name, v in values.items()}


def _designed(settings: Settings, profile: Profile, driven: bool) -> dict[str, float]:
    if driven:
        return coefficients(resolve(settings, profile), profile, profile.drive_delay)
    return pll_coefficients(resolve_pll(settings, profile), profile, driven=False)


def advise(settings: Settings, profile: Profile, driven: bool = True) -> dict[str, Prediction]:
    """Each loop of a microscope; or, unless `driven`, the PLL alone as it follows a signal."""
    values = representable(settings, lambda changed: _designed(changed, profile, driven))
    return predict(
        rounded(values), (resolve if driven else resolve_pll)(settings, profile), profile
    )


def advise_tracker(settings: Settings, board: str) -> Prediction:
    """The jitter tracker: on a clock at `jitter.carrier`, or else on the sensor's oscillation."""
    profile = profile_for(board, "jitter")
    if settings.jitter.carrier:
        resolved = resolve_clock(settings, profile, settings.jitter.carrier)
    else:
        resolved = resolve_monitor(settings, profile, settings.pll.center or settings.sensor.f0)
    return predict_tracker(rounded(monitor_coefficients(resolved, profile)), resolved, profile)


def highest_gain(settings: Settings, shift: float, profile: Profile) -> float:
    """Bueno's Gmax with the board's delay and rounding, for a signal `shift` Hz off centre."""
    design = SallenKey(settings.pll.cutoff, settings.pll.mu, shift)
    gain = float(design.gain_max) / 2 or 1.0
    values = _designed(settings.updated({"pll.gain": gain}), profile, driven=False)
    critical = pll_loop(rounded(values), profile).critical_gains
    return float(design.hopf(gain * min(critical, default=0.0)))


def require_stable(
    settings: Settings, resolved: Resolved, profile: Profile, values: Mapping[str, float]
) -> None:
    """Refuse register `values` that make a loop unstable, unless `protection.allow_unstable`."""
    if not settings.protection.allow_unstable and (
        reason := instability(settings, resolved, profile, values)
    ):
        raise InputError(f"{reason}. To run it anyway, set protection.allow_unstable=true")


def explain(settings: Settings, profile: Profile, driven: bool = True) -> str | None:
    """Why these settings are unstable and what would mend them, or None if they are stable."""
    resolved = (resolve if driven else resolve_pll)(settings, profile)
    return instability(settings, resolved, profile, _designed(settings, profile, driven))


def instability(
    settings: Settings, resolved: Resolved, profile: Profile, values: Mapping[str, float]
) -> str | None:
    """Like `explain`, for `values` that have been designed already."""
    found = loops(rounded(values), resolved, profile)
    name = next((name for name, loop in found.items() if not loop.stable), None)
    if name is None:
        return None
    driven = "agc" in found

    def pll_stable(changed: Settings) -> bool:
        filled = (resolve if driven else resolve_pll)(changed, profile)
        k = rounded(pll_coefficients(filled, profile, driven))
        loop = pll_loop(k, profile, decay_rate(changed.sensor) if driven else 0.0)
        return loop.stable and loop.final_value > 0.5  # a loop that is off is no remedy

    def all_stable(changed: Settings) -> bool:
        filled = (resolve if driven else resolve_pll)(changed, profile)
        k = rounded(_designed(changed, profile, driven))
        return all(loop.stable for loop in loops(k, filled, profile).values())

    text = f"the {TITLES[name]} would be unstable on {profile.board}: {_reason(found[name])}"
    remedy = _remedy(settings, resolved, name, pll_stable if name == "pll" else all_stable)
    if remedy is None:
        return f"{text}. No change of a single setting makes it stable"
    key, value = remedy
    text += f". The nearest stable value is {key} = {format_quantity(value, SPECS[key].unit)}"
    mended = settings.updated({key: value})
    if not _holds(all_stable, mended) and (safer := _nearest(settings, key, value, all_stable)):
        text += f", or {format_quantity(safer, SPECS[key].unit)} for the loops around it too"
    return text


def _reason(loop: Loop) -> str:
    crossover, margin = loop.crossover
    if loop.unstable_poles % 2 or math.isnan(margin):
        return "its feedback is positive, so it runs away"
    where = format_quantity(crossover, "Hz", 3)
    return f"its phase margin is {margin:.3g}°, so it oscillates near {where}"


def _holds(verdict: Verdict, settings: Settings, change: Mapping[str, float] | None = None) -> bool:
    try:
        return verdict(settings.updated(change or {}))
    except InputError:
        return False


def _remedy(
    settings: Settings, resolved: Resolved, name: str, verdict: Verdict
) -> tuple[str, float] | None:
    """The setting to change and its new value: the first that helps, or the least changed term."""
    pll = resolved.pll
    if name != "pll" or pll.loop == "tracking":
        starts = {f"{name}.bandwidth": getattr(resolved, name).bandwidth}
    elif pll.loop == "sallen-key":
        first = "gain" if pll.gain else "bandwidth"
        starts = {f"pll.{key}": getattr(pll, key) for key in (first, "mu")}
    else:
        terms = {f"pll.{key}": getattr(pll, key) for key in ("kp", "ki", "b1", "b0", "a1", "a0")}
        remedies = [
            (abs(math.log(value / start)), key, value)
            for key, start in terms.items()
            if start and (value := _nearest(settings, key, start, verdict))
        ]
        if remedies:
            return min(remedies)[1:]
        # What is missing may be damping, or the right sign.
        little = 1e-3 * pll.detector_bandwidth
        starts = {"pll.b0": -pll.b0} if pll.b0 < 0 else {}
        starts |= {key: little for key in ("pll.a1", "pll.kp") if not terms[key]}
    for key, start in starts.items():
        if value := _nearest(settings, key, start, verdict):
            return key, value
    return None


def _nearest(settings: Settings, key: str, start: float, verdict: Verdict) -> float | None:
    """The value of `key` with three digits that is nearest to `start` by ratio, and passes."""

    def short(value: float) -> float:
        return float(f"{value:.3g}")

    trials = (short(start * ratio**sign) for ratio in (1, *_RATIOS) for sign in (-1, 1))
    good = next((value for value in trials if _holds(verdict, settings, {key: value})), None)
    if good is None:
        return None
    bad = start
    while (middle := short(good * math.sqrt(bad / good))) not in (good, bad):
        good, bad = (middle, bad) if _holds(verdict, settings, {key: middle}) else (good, middle)
    return good
