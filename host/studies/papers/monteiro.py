"""Monteiro, Lisboa and Eisencraft: a chain of our PLLs, from lock to chaos.

Each slave is a run of the PLL block on a sine that has the phase of the slave before it, as that
one streamed it. Nothing acts backwards along the chain, so the slaves can run one after another.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.optimize import brentq

from fmafm.driver.device import Floats
from fmafm.models.papers import monteiro
from fmafm.models.papers.monteiro import OFFSET
from fmafm.studies.papers.reproduction import Result, Study
from fmafm.studies.papers.rig import (
    UNIT,
    Track,
    follow,
    frequency_of,
    growth,
    in_units,
    undelayed,
)

Schedule = Sequence[tuple[float, float]]
"""A slave's values of k, each with how long it lasts."""

MESSAGE = b"FM-AFM"
SYMBOL, KEY = 40, 0.1
"""A bit's length, and the second slave's k for a one."""
_STEP = in_units().samples_per_frame / UNIT
_STARTS = 16
"""A chaotic run of 10 000 units finds the largest exponent to about 0.016, so many are used."""


def slave(device: str, schedule: Schedule, phase: Floats) -> Track:
    filters = [undelayed(in_units(), 1, 1, k, 1) for k, _ in schedule]
    ends = np.cumsum([round(duration * UNIT) for _, duration in schedule]).tolist()
    return follow(device, in_units(), phase, filters[0], [*zip(ends, filters[1:], strict=False)])


def chain(device: str, schedules: Sequence[Schedule], start: float = 0.0) -> list[Track]:
    """A slave for each schedule, behind a master whose phase is Ω·t + `start`."""
    time = np.arange(round(sum(duration for _, duration in schedules[0]) * UNIT)) / UNIT
    phase, tracks = OFFSET * time + start, []
    for schedule in schedules:
        tracks.append(track := slave(device, schedule, phase))
        phase = make_interp_spline(track.time, track.oscillator, k=5)(time)
    return tracks


def hopf(device: str) -> tuple[float, float]:
    """The k at which a nudge of the locked loop neither grows nor dies, and the period there."""
    time = np.arange(300 * UNIT) / UNIT
    phase = OFFSET * np.cumsum(np.minimum(time / 60, 1)) / UNIT + 0.02 * (time > 150)

    def ringing(k: float) -> tuple[Floats, Floats]:
        track = slave(device, [(0.8, 150), (k, 150)], phase)
        return track.time[track.time > 160], track.error[track.time > 160]

    try:
        k = brentq(lambda k: growth(ringing(k)[1]), 0.2, 0.3, xtol=1e-4)
    except ValueError:
        return math.nan, math.nan
    return k, 1 / frequency_of(*ringing(k))


def cascade(device: str, quick: bool) -> dict[float, tuple[Floats, Floats]]:
    """The Poincaré section and the orbit (φ′, φ″) as k falls step by step.

    A chaotic sea surrounds the cycles, and a loop that starts from rest can wander in it for long.
    """
    thousandths = (50, 44, 40, 35, 32, 30) if quick else range(58, 24, -1)
    dampings = [0.1, 0.08, 0.06, *(k / 1000 for k in thousandths)]
    dwell, schedule = 500, []
    for before, k in zip([dampings[0], *dampings], dampings, strict=False):
        schedule += [(between, 5) for between in np.linspace(before, k, 40)] + [(k, dwell - 200)]
    (track,) = chain(device, [schedule])
    found = {}
    for i, k in enumerate(dampings, 1):
        part = (track.time > i * dwell - 130) & (track.time < i * dwell - 1)
        time, error = track.time[part], track.error[part]
        spline, fine = make_interp_spline(time, error, k=5), np.linspace(time[-200], time[-1], 800)
        found[k] = monteiro.section(time, error)[1:-1], np.array([spline(fine, 1), spline(fine, 2)])
    return found


def spectra(device: str, slaves: int, duration: float, start: float) -> list[Floats]:
    """The Lyapunov exponents of each slave of a lossless chain."""
    tracks = chain(device, [[(0.0, duration)]] * slaves, start)
    return [monteiro.lyapunov(_STEP, track.oscillator, track.error) for track in tracks]


def transmit(device: str, message: bytes) -> tuple[Track, Floats]:
    """The second slave's run as its k is keyed, and each bit's k as its phase alone gives it."""
    bits = np.unpackbits(np.frombuffer(message, np.uint8))
    keyed = [(KEY * bit, SYMBOL) for bit in bits]
    _, track = chain(device, [[(0.0, SYMBOL * len(bits))], keyed])
    return track, monteiro.dampings_from(track.time, track.oscillator, SYMBOL)


def _chaos(study: Study) -> Iterator[Result]:
    """The quick run is too short for the exponents themselves, but not for their sum."""
    starts = 1e-3 * np.arange(1 if study.quick else _STARTS)
    duration = 1000 if study.quick else 10_000
    one = np.mean(study.on_both(spectra, [(1, duration, start) for start in starts]), axis=0)[:, 0]
    yield Result.of("one slave, k = 0: sum of exponents", 0, one.sum(axis=1), absolute=1e-3)
    if study.quick:
        return
    yield Result.of("one slave, k = 0: largest exponent", 0.05, one[:, 0], absolute=0.02)
    yield Result.of("one slave, k = 0: middle exponent", 0, one[:, 1], absolute=0.005)
    two = np.mean(study.on_both(spectra, [(2, 5000, start) for start in starts[:8]]), axis=0)
    # The paper's values may be one run's each, and such runs scatter by 0.02; our mean by 0.007.
    yield Result.of("two slaves: the first's exponent", 0.06, two[:, 0, 0], absolute=0.03)
    yield Result.of("two slaves: the second's exponent", 0.02, two[:, 1, 0], absolute=0.03)
    yield Result.of("two slaves: exponents above 0.005", 2, (two > 0.005).sum(axis=(1, 2)))
    yield Result.of("two slaves: sum of exponents", 0, two.sum(axis=(1, 2)), absolute=1e-3)


def reproduce(study: Study) -> Iterator[Result]:
    k, period = zip(*study.on_both(hopf, [()])[0], strict=True)
    yield Result.of("k of the Hopf bifurcation", monteiro.hopf()[0], k, absolute=0.005)
    yield Result.of("period there", monteiro.hopf()[1], period, relative=0.01)

    (cascades,) = study.on_both(cascade, [(study.quick,)])
    periods = [{k: monteiro.period(points) for k, (points, _) in c.items()} for c in cascades]
    for damping, expected in ((0.06, 1), (0.04, 2)):
        yield Result.of(f"period at k = {damping}", expected, [p[damping] for p in periods])
    fours = [min((k for k in p if p[k] == 4), default=math.nan) for p in periods]
    yield Result.of("lowest k with period 4", 0.03, fours, absolute=0.005)
    yield from _chaos(study)

    message = MESSAGE[:2] if study.quick else MESSAGE
    (sent,) = study.on_both(transmit, [(message,)])
    bits = np.unpackbits(np.frombuffer(message, np.uint8))
    wrong = [np.sum((dampings > KEY / 2) != bits) for _, dampings in sent]
    yield Result.of(f"wrong bits of {len(bits)} sent by chaos shift keying", 0, wrong)
    if study.folder:
        _draw_cascade(study, cascades[1])
        _draw_chaos(study, *sent[1])


def _draw_cascade(study: Study, found: dict[float, tuple[Floats, Floats]]) -> None:
    with study.figure("monteiro-doubling", (10, 6)) as canvas:
        axes = canvas.subplot_mosaic("abc;ddd")
        canvas.suptitle("Period doubling on the simulated gateware")
        for name, k in zip("abc", (0.06, 0.04, 0.03), strict=True):
            axes[name].plot(*found[k][1], lw=0.6)
            axes[name].set(title=f"k = {k}", xlabel="φ′", ylabel="φ″")
        for k, (points, _) in found.items():
            axes["d"].plot(np.full(len(points), k), points, "C0.", ms=3)
        for k, label in ((0.0475, "the paper's doublings"), (0.0315, "")):
            axes["d"].axvline(k, color="0.5", ls=":", label=label)
        axes["d"].set(xlim=(0.061, 0.024), ylim=(2.7, 3.3), xlabel="k", ylabel="φ″ where φ′ = 0")
        axes["d"].legend(loc="upper left")


def _draw_chaos(study: Study, sent: Track, dampings: Floats) -> None:
    starts = (0.0, 0.05)
    twins = study.sweep(chain, [("rtl", [[(0.0, 400)]], start) for start in starts])
    with study.figure("monteiro-chaos", (10, 6.5)) as canvas:
        apart, signal, decoded = canvas.subplots(3)
        for start, (track,) in zip(starts, twins, strict=True):
            apart.plot(track.time, math.tau * track.shift, lw=0.7, label=f"φ(0) = {start:g}")
        apart.set(title="k = 0 on the simulated gateware: two starts part", ylabel="ψ₁′")
        apart.legend(loc="lower left", ncols=2, fontsize=8)
        signal.plot(sent.time, math.tau * sent.shift, lw=0.4)
        signal.set(title="Chaos shift keying: the signal that is sent", ylabel="ψ₂′")
        decoded.stairs(dampings, SYMBOL * np.arange(len(dampings) + 1), baseline=None)
        text = np.packbits(dampings > KEY / 2).tobytes().decode("ascii", "replace")
        decoded.set_title(f"Decoded from it: {text!r}", parse_math=False)
        decoded.set(xlabel="Time", ylabel="k₂, or −Σ exponents", xlim=signal.get_xlim())
