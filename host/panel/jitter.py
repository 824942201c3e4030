"""The jitter meter."""

import math

from PySide6.QtWidgets import QCheckBox

from fmafm import Controller, Jitter, Trace
from fmafm.panel.plots import Canvas, Page, Writer, curve
from fmafm.panel.widgets import BLUE, ORANGE, Field, button, choice, column, label, quantity, row
from fmafm.panel.worker import Job, Link, Worker

_JOB = "Measuring jitter"
_SHOWN = 2000
_EMPTY = "No measurement yet. On a simulation, the clock is a built-in one."
_ABSENT = (
    "This image has no jitter monitor.\n"
    "Open the panel with --image jitter, or with --board ulx3s, which has room for both."
)


class JitterPage(Page):
    title, content = "Jitter", "jitter"

    def __init__(self, worker: Worker) -> None:
        super().__init__()
        self._worker = worker
        self._log: list[Trace] = []
        self._restart = False
        self.result: Jitter | None = None
        self.source = choice(["Clock on the input (retracts the tip)", "The sensor's oscillation"])
        self.duration = Field("30 windows", "How long to measure, as in 2 s")
        self.endless = QCheckBox("Until stopped")
        self.endless.toggled.connect(self.duration.setDisabled)
        self.go = button("Measure", self._measure)
        self.reading = label(style="font-size: 18pt; font-weight: bold")
        self.details = label(wrap=True)
        self._meter = row(self.reading, (self.details, 1))
        self._meter.setSpacing(20)
        self.canvas = Canvas(_EMPTY)
        log = self.canvas.plot((0, 0), ("Time", "s"), ("Rms in each window", "s"))
        noise = self.canvas.plot((1, 0), ("Offset", "Hz"), ("Phase noise", "dBc/Hz"), log="x")
        self.rms, self._floor = curve(log, BLUE, "Jitter"), curve(log, ORANGE, "Floor")
        self.noise = curve(noise)
        controls = row(self.source, "Duration", self.duration, self.endless, self.go, None)
        self.setLayout(column(controls, self._meter, (self.canvas, 1)))

    def follow(self) -> None:
        worker, identity = self._worker, self._worker.identity
        small = identity is not None and identity.board == "icebreaker"
        absent = worker.serves or (small and worker.microscope)
        self.canvas.empty.setText(_ABSENT if absent else _EMPTY)
        self.go.setEnabled(worker.link is Link.UP and not absent and _JOB not in worker.pending)
        self.source.setEnabled(worker.microscope and not absent)

    def _measure(self) -> None:
        worker, oscillation = self._worker, bool(self.source.currentIndex())
        duration = math.inf if self.endless.isChecked() else self.duration.value
        self._restart = True

        def run(afm: Controller) -> Jitter:
            return afm.jitter(
                duration=duration,
                oscillation=oscillation,
                on_rows=lambda rows: worker.post(self._take, rows),
                progress=None if duration == math.inf else worker.report,
            )

        worker.submit(Job(_JOB, run, self._finish, keeps_scan=oscillation))

    def _take(self, rows: Trace) -> None:
        if self._restart:
            self._log, self.result, self._restart = [], None, False
        self._log.append(rows)
        self.stale = True

    def _finish(self, result: Jitter) -> None:
        self.result, self.stale = result, True
        doubts = [*result.warnings, *["the jitter passed jitter.threshold"] * result.alarm]
        tone = "bad" if result.alarm or not result.locked else "warning" if doubts else "good"
        self._worker.on_notice("; ".join(doubts) or "The jitter is measured.", tone)

    def draw(self) -> None:
        if not self._log:
            return
        log = Trace.joined(self._log[-_SHOWN:])
        time, rms, floor = (log[name][-_SHOWN:] for name in ("time_s", "jitter_rms_s", "floor_s"))
        self.rms.setData(time, rms)
        self._floor.setData(time, floor)
        if result := self.result:
            locked, alarm = result.locked, result.alarm
            figures = result.jitter_rms_s, result.floor_s, result.peak_to_peak_s
            over = f"over {quantity(result.measured_s, 's', 3)}"
            self.noise.setData(*result.spectrum())
        else:
            locked, alarm = bool(log["locked"][-1]), bool(log["alarm"][-1])
            figures, over = (rms[-1], floor[-1], log["peak_to_peak_s"][-1]), "in the newest window"
            self.noise.setData([], [])
        jitter, removed, span = (quantity(figure, "s", 3) for figure in figures)
        self.reading.setText(f"{jitter} rms" + ", alarm" * alarm if locked else "No lock")
        self.details.setText(f"{over}. Floor {removed}, removed. Peak to peak {span}." * locked)
        self.canvas.reveal()

    @property
    def filled(self) -> bool:
        return bool(self._log)

    def writers(self) -> dict[str, Writer]:
        return {"Log (*.csv)": Trace.joined(self._log).save} if self._log else {}
