"""The real window, worked with mouse and keyboard, and a check of its geometry."""

import gc
import itertools
import threading
import time

import pyqtgraph as pg
import pytest
from PySide6.QtCore import QEvent, Qt
from PySide6.QtWidgets import (
    QAbstractButton,
    QAbstractScrollArea,
    QApplication,
    QComboBox,
    QFileDialog,
    QLabel,
    QLineEdit,
    QMessageBox,
    QScrollArea,
    QWidget,
)

import fmafm
from fmafm.panel.window import Window
from fmafm.panel.worker import Job, Link

PATIENCE = 240
"""Seconds. The first start compiles the twin."""


class Desk:
    def __init__(self, qtbot):
        self.qtbot, self.window, self.afm, self.notices = qtbot, None, None, []
        self.gates = []

    def open(self, device="model", changes=None, gate=None, coarse_step=None, **options):
        """With a `gate`, connecting lasts until it is set."""

        def opener(settings):
            if gate:
                gate.wait(PATIENCE)
            self.afm = fmafm.connect(device, settings=settings, sample="lattice", **options)
            return self.afm

        self.window = window = Window(opener, fmafm.Settings().updated(changes or {}), coarse_step)
        self.worker, say = window.worker, window.notice.say
        window.notice.say = lambda text, tone: (self.notices.append((text, tone)), say(text, tone))
        window.resize(1366, 768)
        window.show()
        self.focus(window)
        if not gate:
            self.settle()
        return window

    def gate(self):
        self.gates.append(threading.Event())
        return self.gates[-1]

    def until(self, condition):
        end = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < end, self.notices
            QApplication.processEvents()
            QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
            time.sleep(0.005)

    def settle(self):
        """Until no job is left, and the window shows what there is."""
        window, worker = self.window, self.worker
        for _ in range(2):
            self.until(lambda: worker.link is not Link.CONNECTING and not worker.pending)
            window.tick()
            page = window.tabs.currentWidget()
            if page.stale:
                page.stale = False
                page.draw()
            QApplication.processEvents()

    def on_device(self, action):
        """The result of `action(afm)`, from the thread that owns the device."""
        results = []
        self.worker.submit(Job("Testing", action, results.append, keeps_scan=True, quiet=True))
        self.settle()
        assert results, self.notices
        return results[0]

    def hold(self):
        """Keep the worker in a job that cannot be interrupted, until the result is set."""
        gate = self.gate()
        self.worker.submit(Job("Holding", lambda afm: gate.wait(PATIENCE), keeps_scan=True))
        self.until(lambda: self.worker.job and self.worker.job.name == "Holding")
        return gate

    def at_line(self, line, action):
        """Call `action` in the device's thread, once, when a scan has taken `line` lines."""
        report, waiting = self.worker.report, [action]

        def watch(fraction):
            report(fraction)
            scanning = self.worker.job.name == "Scanning"
            if scanning and waiting and round(fraction * self.window.steps.pixels.value()) >= line:
                waiting.pop()()

        self.worker.report = watch

    def click(self, *buttons):
        for button in buttons:
            self.window.tick()
            assert button.isVisible() and button.isEnabled(), button.text()
            self.qtbot.mouseClick(button, Qt.MouseButton.LeftButton)

    def focus(self, widget):
        widget.window().activateWindow()
        self.until(lambda: QApplication.activeWindow() is widget.window())
        widget.setFocus()

    def type(self, field, text):
        self.focus(field)
        field.selectAll()
        field.insert(text)
        self.qtbot.keyClick(field, Qt.Key.Key_Return)

    def dialog(self, kind):
        return next((d for d in self.window.findChildren(kind) if d.isVisible()), None)

    def answer(self, text):
        box = self.dialog(QMessageBox)
        self.click(next(b for b in box.buttons() if b.text().replace("&", "") == text))

    def save(self, path, answer=None):
        self.click(self.window.steps.save)
        self.type(self.dialog(QFileDialog).findChild(QLineEdit, "fileNameEdit"), str(path))
        if answer:
            self.answer(answer)
        self.until(lambda: not self.window.saver.busy)
        self.settle()

    @property
    def complaints(self):
        return {text for text, tone in self.notices if tone == "bad"}

    def close(self):
        for gate in self.gates:
            gate.set()
        if self.window:
            self.window.leave()
            self.until(lambda: not (self.window.isVisible() or self.worker.thread.is_alive()))
            self.window.deleteLater()
            QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)


@pytest.fixture
def desk(qtbot, monkeypatch):
    """As in the application, only the window's thread collects garbage."""
    monkeypatch.setattr("fmafm.panel.worker._REST", 0.2)  # an idle simulation only costs time
    gc.disable()
    made = Desk(qtbot)
    yield made
    made.close()
    made.__dict__.clear()
    gc.collect(0)
    gc.freeze()  # or a later test's thread would collect what is left of Qt's objects
    gc.enable()


def _name(widget):
    return f"{type(widget).__name__} {widget.text() if hasattr(widget, 'text') else ''!r}"


def flaws(widget):
    """What is clipped or overlaps among the widgets that show, and in their plots."""
    if isinstance(widget, pg.GraphicsView):
        yield from _plot_flaws(widget)
    elif isinstance(widget, QScrollArea):
        if widget.widget().width() > widget.viewport().width():
            yield "a form is wider than its frame"
        yield from flaws(widget.widget())
    elif isinstance(widget, QLineEdit):
        text = widget.text() or widget.placeholderText()
        if widget.fontMetrics().horizontalAdvance(text) > widget.width() - 6:
            yield f"{text!r} does not fit its field"
    elif not isinstance(widget, QAbstractScrollArea):
        shown = [c for c in widget.children() if isinstance(c, QWidget) and c.isVisible()]
        shown = [child for child in shown if not child.isWindow()]
        for child in shown:
            wraps = isinstance(child, QLabel) and child.wordWrap()
            least = child.minimumSizeHint()
            if not widget.rect().contains(child.geometry()):
                yield f"{_name(child)} sticks out"
            if wraps and child.heightForWidth(child.width()) > child.height():
                yield f"{_name(child)} is cut off"
            worded = isinstance(child, QAbstractButton | QComboBox | QLabel)
            if worded and not wraps and child.width() < least.width():
                yield f"{_name(child)} is too narrow"
            yield from flaws(child)
        if widget.layout():
            for a, b in itertools.combinations(shown, 2):
                if a.geometry().intersects(b.geometry()):
                    yield f"{_name(a)} overlaps {_name(b)}"


def _plot_flaws(view):
    boxes = []
    for item in view.scene().items():
        if isinstance(item, pg.AxisItem) and item.isVisible() and item.label.isVisible():
            margin = item.label.document().documentMargin()
            ink = item.label.sceneBoundingRect().adjusted(margin, margin, -margin, -margin)
            boxes.append((item.label.toPlainText(), ink))
        elif isinstance(item, pg.ViewBox):
            boxes.append(("a plot", item.sceneBoundingRect()))
    for name, box in boxes:
        if not view.sceneRect().contains(box):
            yield f"{name} sticks out of the canvas"
    for (a, first), (b, second) in itertools.combinations(boxes, 2):
        if first.intersects(second):
            yield f"{a} overlaps {b}"
