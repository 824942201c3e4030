"""The figures of `bueno`. Its runs come in pairs: the golden model's, then the gateware's."""

from collections.abc import Mapping, Sequence

import numpy as np

from fmafm.driver.device import Floats
from fmafm.models.papers.bueno import SallenKey
from fmafm.studies.papers.reproduction import Study
from fmafm.studies.papers.rig import LABELS, Track

_STYLES = ({"color": "C1", "lw": 2.0}, {"color": "C0", "lw": 0.8})


def lock_in(study: Study, paper: SallenKey, lowest: float, highest: float) -> None:
    mu, cutoff = np.meshgrid(np.linspace(1, 3, 21), np.linspace(100, 2000, 20))
    surfaces = SallenKey(cutoff, mu, paper.shift)
    section = SallenKey(paper.cutoff, np.linspace(1, 3, 200), paper.shift)
    with study.figure("bueno-lock-in", (10, 4.2)) as canvas:
        box, cut = canvas.add_subplot(121, projection="3d"), canvas.add_subplot(122)
        for color, name, label in (("C3", "gain_max", "Hopf"), ("C2", "gain_min", "saddle-node")):
            height = np.log10(getattr(surfaces, name))
            box.plot_wireframe(mu, cutoff / 1e3, height, color=color, lw=0.5)  # type: ignore[attr-defined]
            cut.semilogy(section.mu, getattr(section, name), color, label=label)
        box.set(xlabel="μ", ylabel="Cut-off (kHz)", zlabel="log₁₀ G", xticks=[1, 2, 3])
        box.set(title="Lock-in range for a shift of 100 Hz", yticks=[0, 1, 2])
        cut.fill_between(section.mu, section.gain_min, section.gain_max, color="0.93")
        cut.plot([paper.mu] * 2, [lowest, highest], "ko", label="found on the simulated gateware")
        cut.set(title="At a cut-off of 1 kHz", xlabel="μ", ylabel="G (1/s)")
        cut.legend()


def steps(study: Study, theory: Mapping[str, Track], runs: Mapping[str, Sequence[Track]]) -> None:
    with study.figure("bueno-steps", (10, 5.5)) as canvas:
        axes = canvas.subplots(2, 3)
        for axis, (name, pair) in zip(axes.flat, runs.items(), strict=True):
            for track, label, style in zip(pair, LABELS, _STYLES, strict=True):
                axis.plot(1e3 * track.time, track.error, label=label, **style)
            axis.plot(1e3 * theory[name].time, theory[name].error, "k:", lw=0.8, label="Eq. 24")
            axis.set(title=f"G = {name}", xlim=(0, min(1e3 * track.time[-1], 60)))
        axes[0, 0].legend()
        canvas.supxlabel("Time (ms)")
        canvas.supylabel("Simulated phase error (rad)")


def keying(
    study: Study, sent: Floats, bit_time: float, runs: Mapping[str, Sequence[Track]]
) -> None:
    with study.figure("bueno-keying", (10, 5)) as canvas:
        axes = canvas.subplots(len(runs) // 2, 2, sharex=True).flat
        for axis, (name, (_, track)) in zip(axes, runs.items(), strict=True):
            edges = 1e3 * bit_time * np.arange(len(sent) + 1)
            axis.stairs(sent, edges, baseline=None, color="0.6", label="sent")
            axis.plot(1e3 * track.time, track.shift, label=LABELS[1], **_STYLES[1])
            axis.set_title(f"G = {name}")
        canvas.legend(*axis.get_legend_handles_labels(), loc="outside right upper")
        canvas.supxlabel("Time (ms)")
        canvas.supylabel("Simulated shift (Hz)")


def microscope(study: Study, run: Mapping[str, Floats]) -> None:
    with study.figure("bueno-microscope", (8, 5)) as canvas:
        shift, lengths = canvas.subplots(2, sharex=True)
        shift.plot(run["time"], run["true"], "0.5", lw=0.8, label="true")
        shift.plot(run["time"], run["read"], "C0", lw=0.8, label="read by the Sallen-Key PLL")
        shift.set(title="The five equations on the simulated gateware", ylabel="Shift (Hz)")
        lengths.plot(run["time"], 1e9 * run["gap"], label="closest approach")
        lengths.plot(run["time"], 1e9 * run["amplitude"], label="amplitude")
        lengths.set(xlabel="Time (s)", ylabel="Length (nm)")
        for axis in (shift, lengths):
            axis.legend()
            axis.grid(alpha=0.3)
