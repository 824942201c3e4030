"""The parts that every page is made of. Text is always plain, so a user's `<b>` stays `<b>`."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import pyqtgraph as pg
from PySide6.QtCore import Qt
from PySide6.QtGui import QWheelEvent
from PySide6.QtWidgets import (
    QBoxLayout,
    QComboBox,
    QHBoxLayout,
    QLabel,
    QLayout,
    QLineEdit,
    QPushButton,
    QVBoxLayout,
    QWidget,
)

BLUE, ORANGE, GREY = "#1565c0", "#e06c00", "#6b7280"
_TONES = {
    "plain": ("#1f2937", "#e2e6ec"),
    "good": ("#14532d", "#cdeed6"),
    "warning": ("#5c3a00", "#ffe19c"),
    "bad": ("#7f1010", "#ffd6d6"),
}
_PREFIXED = ("Hz", "m", "s", "V", "eV", "N/m", "m/s", "Hz/m", "Hz/V", "m/V")


def quantity(value: float | None, unit: str, digits: int = 4) -> str:
    """As the settings read it back; a dash for a figure that does not apply."""
    if value is None or not math.isfinite(value):
        return "–"
    if unit in _PREFIXED and 1e-18 <= abs(value) < 1e12:
        return str(pg.siFormat(float(f"{value:.{digits}g}"), max(digits, 3), unit))
    return f"{value:.{digits}g} {unit}".rstrip()


def sentence(text: str) -> str:
    """With a full stop, and a capital unless it starts with a setting's or a file's name."""
    if text.partition(" ")[0].isalpha():
        text = text[0].upper() + text[1:]
    return text if text.endswith((".", "?", "…")) else text + "."


def label(text: str = "", style: str = "", *, wrap: bool = False) -> QLabel:
    widget = QLabel(text, textFormat=Qt.TextFormat.PlainText, wordWrap=wrap)
    widget.setStyleSheet(style)
    return widget


def hint(text: str = "") -> QLabel:
    return label(text, f"color: {GREY}", wrap=True)


class Badge(QLabel):
    """Words on a colour that repeats them."""

    def __init__(self, *, wrap: bool = False) -> None:
        super().__init__(textFormat=Qt.TextFormat.PlainText, wordWrap=wrap, margin=5, indent=3)
        self.tone = ""

    def say(self, text: str, tone: str = "plain") -> None:
        self.setText(text)
        if tone != self.tone:
            self.tone, (ink, paper) = tone, _TONES[tone]
            self.setStyleSheet(f"color: {ink}; background: {paper}; border-radius: 4px")


def button(text: str, action: Callable[[], object], tip: str = "") -> QPushButton:
    widget = QPushButton(text)
    widget.setToolTip(tip)
    widget.clicked.connect(lambda: action())
    return widget


class _Choice(QComboBox):
    def wheelEvent(self, event: QWheelEvent) -> None:
        """Scrolling past a list must not change it: it may be the one that arms protection."""
        event.ignore()


def choice(items: Iterable[str], changed: Callable[[], object] | None = None) -> QComboBox:
    widget = _Choice(sizeAdjustPolicy=QComboBox.SizeAdjustPolicy.AdjustToContents)
    widget.addItems(list(items))
    if changed:
        widget.currentIndexChanged.connect(lambda: changed())
    return widget


class Field(QLineEdit):
    """A quantity with its unit. `empty` says what no text means."""

    def __init__(self, empty: str = "", tip: str = "", text: str = "") -> None:
        super().__init__(text, placeholderText=empty, maxLength=80)
        self.setToolTip(tip)
        self.setMinimumWidth(self.fontMetrics().horizontalAdvance("-100.5 nm") + 14)

    @property
    def value(self) -> str | None:
        return self.text().strip() or None


def _filled(layout: QBoxLayout, parts: Iterable[Any]) -> Any:
    """A text becomes a label, None a stretch, and (part, n) a part that takes n shares of room."""
    layout.setSpacing(6)
    for entry in parts:
        part, share = entry if isinstance(entry, tuple) else (entry, 0)
        if part is None:
            layout.addStretch(1)
        elif isinstance(part, QLayout):
            layout.addLayout(part, share)
        else:
            layout.addWidget(label(part) if isinstance(part, str) else part, share)
    return layout


def row(*parts: Any) -> QHBoxLayout:
    return _filled(QHBoxLayout(), parts)


def column(*parts: Any) -> QVBoxLayout:
    return _filled(QVBoxLayout(), parts)


def boxed(layout: QLayout) -> QWidget:
    widget = QWidget()
    layout.setContentsMargins(0, 0, 0, 0)
    widget.setLayout(layout)
    return widget
