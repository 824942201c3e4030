"""The one thread that talks to the device. It knows nothing of Qt."""

import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import fmafm
from fmafm import Controller, Identity, Settings, Status, Trace

COLUMNS = ("frequency_shift_hz", "phase_rad", "amplitude_m", "drive", "z_m")
ROW_RATE = 2e3
_SLICE = 2e-3
"""Seconds of the device's time between two looks at the queue."""
_REST = 5e-3
_STATUS_INTERVAL = 0.1

Opener = Callable[[Settings], Controller]


class Link(Enum):
    CONNECTING = auto()
    UP = auto()
    DOWN = auto()


@dataclass(frozen=True)
class Job:
    """`run` is called in the worker's thread, and `done` with its result in the window's."""

    name: str
    run: Callable[[Controller], Any]
    done: Callable[[Any], None] = lambda result: None
    keeps_scan: bool = False
    """An unfinished scan can still be resumed after it."""
    quiet: bool = False
    """It is not announced, and the jobs behind it run even if it fails."""


def explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, fmafm.FmafmError | OSError):
        return str(error)
    return f"Internal error, {error!r}. Please report it"


class Worker:
    """Runs jobs in order, and between them keeps rows and status coming.

    The window reads the public attributes, which are replaced whole, and calls `deliver` on a
    timer. So the device never waits for the window, and the watchdog stays fed.
    """

    def __init__(self, opener: Opener, settings: Settings) -> None:
        self.link = Link.CONNECTING
        self.why_down = ""
        self.identity: Identity | None = None
        self.status: Status | None = None
        self.settings, self.resolved = settings, settings
        self.virtual = False
        """Whether the true distance to the surface is known."""
        self.job: Job | None = None
        self.progress: float | None = None
        self.resumable = False
        self.retract_failed = False
        self.on_rows: Callable[[Trace], None] = lambda rows: None
        self.on_notice: Callable[[str, str], None] = lambda text, tone: None

        self._opener = opener
        self._afm: Any = None
        self._jobs: deque[Job] = deque()
        self._posted: deque[tuple[Callable[..., None], tuple[Any, ...]]] = deque()
        self._wake = threading.Condition()
        self._halt: Job | None = None
        self._retract = Job("Retracting", self._retract_now)
        self._stop = Job("Stopping", self._stop_now, keeps_scan=True, quiet=True)
        self._looked_at = 0.0
        self._closing = self._streaming = self._may_stream = False
        self.thread = threading.Thread(target=self._serve, name="fmafm device", daemon=True)

    @property
    def microscope(self) -> bool:
        """False for the image that holds only the jitter monitor."""
        return self.identity is None or self.identity.image != "jitter"

    @property
    def serves(self) -> bool:
        """True for the image that runs the sensor for another controller, which has the tip."""
        return self.identity is not None and self.identity.image == "pll"

    @property
    def pending(self) -> list[str]:
        """The names of the running job and of those that wait, in order."""
        with self._wake:
            return [job.name for job in (self.job, self._halt, *self._jobs) if job]

    def submit(self, job: Job) -> None:
        """It takes the place of a waiting job of the same name."""
        with self._wake:
            if self.link is not Link.DOWN and not self._closing:
                self._jobs = deque([*(j for j in self._jobs if j.name != job.name), job])
                self._wake.notify()

    def retract(self) -> None:
        """Cancel every job and retract. With no link, connect again to do so."""
        with self._wake:
            self._cancel(self._retract)
            self.reconnect()

    def stop_drive(self) -> None:
        """Like `retract`, and then turn the drive off."""

        def done(_: None) -> None:
            if not self.serves:
                self.on_notice("The tip is retracted, and the drive is off.", "plain")

        with self._wake:
            self.retract()
            self.submit(Job("Stopping the drive", Controller.stop_oscillation, done))

    def stop(self) -> None:
        """Cancel every job. A tip that is under feedback stays there."""
        with self._wake:
            self._cancel(self._stop)

    def reconnect(self) -> None:
        with self._wake:
            if self.link is Link.DOWN:
                self.link = Link.CONNECTING
            self._wake.notify()

    def close(self) -> None:
        """Retract, let go of the device, and end the thread."""
        with self._wake:
            self._closing = True
            if self.identity or self.link is not Link.DOWN:
                self.retract()
            self._wake.notify()

    def post(self, receiver: Callable[..., None], *values: Any) -> None:
        """From any thread: have `deliver` make this call."""
        self._posted.append((receiver, values))

    def tell(self, text: str, tone: str = "plain") -> None:
        """From any thread: a message for the user, in its turn."""
        self.post(self.on_notice, text, tone)

    def report(self, fraction: float) -> None:
        self.progress = fraction

    def deliver(self) -> None:
        for _ in range(len(self._posted)):
            receiver, values = self._posted.popleft()
            receiver(*values)

    def _cancel(self, halt: Job) -> None:
        """Under the lock, so that the interrupt is there before `halt` runs and uses it up."""
        self._jobs.clear()
        if self._halt is not self._retract:
            self._halt = halt
        if self._afm:
            self._afm.interrupt(retract=self._halt is self._retract)
        self._wake.notify()

    # All that follows runs in the worker's thread.

    def _serve(self) -> None:
        while True:
            with self._wake:
                if not (self._halt or self._jobs or self._closing or self.link is Link.CONNECTING):
                    rest = _REST if self._streaming or self._may_stream else _STATUS_INTERVAL
                    self._wake.wait(rest)
                link = self.link
                if link is Link.UP:
                    self.job = self._halt or (self._jobs.popleft() if self._jobs else None)
                if link is not Link.CONNECTING:
                    self._halt = None
                if self._closing and not self.job and link is not Link.CONNECTING:
                    break
            if link is Link.CONNECTING:
                self._connect()
            elif self.job:
                self._work(self.job)
            elif link is Link.UP:
                self._idle()
        self._let_go()

    def _connect(self) -> None:
        first = self.identity is None
        self.tell("Connecting…" + " The very first start of a simulation compiles it." * first)
        try:
            self._afm = self._opener(self.settings)
            self.identity, self.virtual = self._afm.identity, self._afm.virtual is not None
            self._look()
        except Exception as error:
            self.tell("Not connected.")
            self._go_down(error)
        else:
            self.tell("Connected." + " Start with Tune." * (first and self.microscope))
            self.link, self._may_stream = Link.UP, self.microscope

    def _let_go(self) -> None:
        with self._wake:
            afm, self._afm = self._afm, None
        if afm:
            with suppress(fmafm.FmafmError, OSError):
                afm.close()

    def _go_down(self, error: Exception) -> None:
        self._let_go()
        with self._wake:
            self.why_down, self.status = explain(error), None
            self.resumable = self._streaming = self._may_stream = False
            self._jobs.clear()
            if self._halt is self._retract and self.link is Link.UP:  # it gets a new connection
                self.link = Link.CONNECTING
                return
            asked = self._halt is self._retract or self.job is self._retract
            self.link, self._halt = Link.DOWN, None
        if asked:
            self.retract_failed = self.microscope
            self.tell("Retract did not reach the device.", "bad")

    def _look(self) -> None:
        afm, self._looked_at = self._afm, time.monotonic()
        self.settings, self.resolved = afm.settings, afm.resolved_settings
        self.status = afm.status()

    def _take_rows(self, rows: Trace) -> None:
        self.post(self.on_rows, rows)
        if self.job and time.monotonic() - self._looked_at > _STATUS_INTERVAL:
            self._look()

    def _start_stream(self) -> None:
        """One try, since settings that the device refuses stay so until a job has changed them."""
        if self._may_stream and not self._streaming:
            self._may_stream = False
            self._afm.monitor(self._take_rows, rate=ROW_RATE, columns=COLUMNS)
            self._streaming = True

    def _idle(self) -> None:
        try:
            with suppress(fmafm.StoppedError):
                self._start_stream()
                if self._streaming:
                    self._afm.wait(_SLICE)
            if time.monotonic() - self._looked_at > _STATUS_INTERVAL:
                self._look()
        except Exception as error:
            self._may_stream, self._streaming = self._streaming, False
            self._recover(error)

    def _work(self, job: Job) -> None:
        failure, result = None, None
        if not job.quiet:
            self.tell(f"{job.name}…")
        try:
            if job is not self._retract:
                with suppress(fmafm.InputError):  # the job may be the one that mends the settings
                    self._start_stream()
            result = job.run(self._afm)
        except Exception as error:
            failure = error
        else:
            self.post(job.done, result)
        if isinstance(result, fmafm.Image):
            self.resumable = not result.completed
        elif not (job.keeps_scan or isinstance(failure, fmafm.InputError)):
            self.resumable = False
        with self._wake:
            ended_early = bool(failure) or bool(getattr(result, "stopped_by", ""))
            if ended_early and not (job.quiet or self._halt):
                self._jobs.clear()
        self._may_stream = self.microscope and not failure
        self._recover(failure)
        self.job = self.progress = None

    def _recover(self, failure: Exception | None) -> None:
        """The link is lost if the status cannot be read. Any other failure is only reported."""
        try:
            self._look()
        except Exception as error:
            if failure:
                self.tell("Not connected.")
            self._go_down(error)
            return
        if isinstance(failure, fmafm.StoppedError):
            self.tell("Stopped.")
        elif isinstance(failure, fmafm.TrippedError):  # the status has the cause
            self.tell("Tip protection ended the job.", "warning")
        elif failure:
            self.tell(explain(failure), "bad")

    def _retract_now(self, afm: Controller) -> None:
        self.retract_failed = True
        if not self.serves:
            afm.retract()
            self.tell("The tip is retracted." if self.microscope else "This image moves no tip.")
        elif not self._closing:  # the other controller may be in the middle of its work
            afm.retract()
            self.tell("The retract pin is low. Tune or Zero Δf raises it again.")
        self.retract_failed = False

    def _stop_now(self, afm: Controller) -> None:
        """Use up an interrupt that came too late for its job, so that it spares the next."""
        if not (self._streaming or self.serves):
            afm.retract()
            return
        with suppress(fmafm.StoppedError):
            afm.wait(_SLICE)
