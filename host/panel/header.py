"""What is always in sight: the device, its state in words, and Retract."""

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QGridLayout, QProgressBar, QSizePolicy, QWidget

from fmafm import Identity, Status
from fmafm.panel.widgets import GREY, Badge, button, label, quantity, row
from fmafm.panel.worker import Link, Worker

_SIMULATIONS = {"rtl": "gateware", "model": "golden model"}
_LIMITS = {"drive": "Drive", "z": "Z"}
_FLAGS = {
    "clipped": "the input clipped",
    "overflowed": "a loop saturated",
    "drive_limited": "the drive was at its limit",
    "z_limited": "Z was at its limit",
    "rows_dropped": "rows were dropped",
    "was_reset": "the device was reset",
    "jitter_alarm": "the jitter alarm went off",
}
_RETRACT_TIP = "Cancel every job, and retract. F12 does so from a dialog too"
_RETRACT_STYLE = """
QPushButton { background: #c62828; color: white; font-size: 13pt; font-weight: bold;
              border-radius: 6px; padding: 4px 22px }
QPushButton:hover { background: #d93636 }
QPushButton:pressed { background: #8e1b1b }
"""


def device_in_words(identity: Identity) -> str:
    name = _SIMULATIONS.get(identity.device, identity.device)
    name = name if len(name) <= 26 else f"…{name[-25:]}"
    kind = "SIMULATED, no real tip" if identity.simulated else "Real board"
    return f"{kind}\n{identity.board}, {name}"


def flags_in_words(status: Status | None) -> str:
    words = [_FLAGS.get(flag, flag) for flag in status.flags] if status else []
    return f"Earlier, {'; '.join(words)}." if words else ""


class Header(QWidget):
    def __init__(self, worker: Worker) -> None:
        super().__init__()
        self._worker = worker
        self.device, self.lock, self.tip, self.limits = Badge(), Badge(), Badge(), Badge()
        metrics = self.fontMetrics()
        for badge in (self.lock, self.tip, self.limits):
            badge.setMinimumWidth(metrics.horizontalAdvance("Drive at its limit") + 20)
            badge.setAlignment(Qt.AlignmentFlag.AlignCenter)

        self.readings, grid = {}, QGridLayout()
        grid.setVerticalSpacing(0)
        for place, name in enumerate(("Δf", "Amplitude", "Drive", "Z")):
            self.readings[name] = label("–", "font-size: 11pt; font-weight: bold")
            self.readings[name].setFixedWidth(metrics.horizontalAdvance("0") * 14)
            grid.addWidget(label(name, f"color: {GREY}"), 0, place)
            grid.addWidget(self.readings[name], 1, place)
        self.travel = QProgressBar(textVisible=False, orientation=Qt.Orientation.Vertical)
        self.travel.setToolTip("How much of Z's range is left below the tip")
        self.travel.setFixedSize(12, 2 * metrics.height() + 12)

        self.retract = button("Retract (Esc)", worker.retract, _RETRACT_TIP)
        self.retract.setStyleSheet(_RETRACT_STYLE)
        self.retract.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.retract.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Preferred)
        badges = row(self.device, self.lock, self.tip, self.limits, None)
        layout = row((badges, 1), grid, self.travel, " ", self.retract)
        layout.setContentsMargins(0, 0, 0, 0)
        self.setLayout(layout)

    def follow(self) -> None:
        worker, identity, status = self._worker, self._worker.identity, self._worker.status
        if identity:
            self.device.say(device_in_words(identity), "warning" if identity.simulated else "plain")
        else:
            self.device.say("No device\n" + "connecting…" * (worker.link is Link.CONNECTING))
        for badge in (self.lock, self.tip, self.limits):
            badge.setVisible(worker.microscope)
        if status is None or not worker.microscope:
            self.lock.say("Lock unknown")
            self.tip.say("Tip unknown", "bad" if identity else "plain")
            self.limits.say("Limits unknown")
            for reading in self.readings.values():
                reading.setText("–")
            self.travel.reset()
            return

        if status.locked:
            self.lock.say("Locked", "good")
        else:
            self.lock.say("Not locked", "plain" if status.parked else "bad")
        if worker.serves:
            self.tip.say(
                *(("Retract pin high", "good") if status.serving else ("Retract pin low", "bad"))
            )
        elif status.parked:
            self.tip.say("Tip retracted", "bad" if status.faults else "plain")
        else:
            self.tip.say("Tip engaged", "good")
        # A retracted Z is at its limit on purpose.
        reached = [_LIMITS[name] for name in status.limits if name != "z" or not status.parked]
        words = "\n".join(f"{name} at its limit" for name in reached)
        self.limits.say(words or "Within limits", "bad" if reached else "plain")
        texts = (
            f"{status.frequency_shift_hz:.2f} Hz",
            quantity(status.amplitude_m, "m"),
            f"{100 * status.drive:.1f} %",
            "–" if worker.serves else quantity(status.z_m, "m"),
        )
        for reading, text in zip(self.readings.values(), texts, strict=True):
            reading.setText(text)
        self.travel.setValue(round(100 * (status.z_m / worker.resolved.scanner.z_range + 0.5)))
