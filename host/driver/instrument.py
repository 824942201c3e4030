"""A device together with its settings: what every measurement stands on."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter

import numpy as np

from fmafm.driver.advice import require_stable
from fmafm.driver.device import Device
from fmafm.driver.encoding import representable
from fmafm.driver.results import Status, StoppedError, Trace, TrippedError
from fmafm.driver.rows import RowStream, row_frames, scales
from fmafm.hdl.blocks.emulator import emulator_delay
from fmafm.hdl.registers import REGISTERS
from fmafm.models import emulator
from fmafm.models.channels import FAULTS, SOURCES, STICKY_FLAGS, TIP_FAULTS, pack
from fmafm.models.coefficients import coefficients
from fmafm.models.defaults import Resolved, resolve
from fmafm.models.errors import DeviceError, InputError, MeasurementError
from fmafm.models.jitter import monitor_coefficients, resolve_monitor
from fmafm.models.microscope import Microscope
from fmafm.models.samples import Sample
from fmafm.models.settings import Settings

Progress = Callable[[float], None]
Listener = Callable[[Trace], None]

_CALIBRATIONS = (
    *("pll.center", "pll.range", "pll.loop"),
    *("scanner.xy_range", "scanner.z_range", "sensor.full_scale"),
)
"""A change of these changes what the running loops' states mean, so the tip retracts first."""
_STANDING = 100
"""The samples have stopped if the device's time stands still in this many readings."""


class Instrument:
    """Nothing is written to the device until a job calls `take_over`.

    `microscope` and `sample` are the truth behind a simulated device.
    """

    def __init__(
        self,
        device: Device,
        settings: Settings,
        microscope: Microscope | None = None,
        sample: Sample | None = None,
    ) -> None:
        self.device, self.profile, self.settings = device, device.profile, settings
        self.microscope, self.sample = microscope, sample
        self.emulated = sample is not None and sample.name == emulator.NAME
        self.free_drive: float | None = None
        """The drive that holds the amplitude far from the surface, once it has been measured."""
        self._resolved: Resolved = None
        self._taken_at: int | None = None  # the device's `resets` when the settings went in
        self._approaching = False
        self._interrupted: str | None = None
        self._monitor: tuple[Listener, Sequence[str], float] | None = None
        self._stream: RowStream | None = None
        self._recording = False  # the stream is `record`'s, and not the monitor's

    @property
    def _in_charge(self) -> bool:
        return self._taken_at == self.device.resets

    @property
    def resolved(self) -> Resolved:
        """The settings with every auto filled in."""
        if self._resolved is None:
            self._resolved = self._resolve(self.settings)
        return self._resolved

    def _resolve(self, settings: Settings) -> Resolved:
        if self.emulated and not settings.distance.slope:
            setpoint = resolve(settings, self.profile).distance.setpoint
            slope = emulator.slope(setpoint, settings.sensor.amplitude)
            settings = settings.updated({"distance.slope": slope})
        return resolve(settings, self.profile)

    def _design(self, settings: Settings) -> dict[str, float]:
        resolved, profile = self._resolve(settings), self.profile
        delay = emulator_delay(profile) if self.emulated else profile.drive_delay
        values = coefficients(resolved, profile, delay)
        if self.emulated:
            values |= emulator.emulator_coefficients(resolved, profile)
        if "jitter" in profile.features:
            monitor = resolve_monitor(resolved, profile, resolved.pll.center)
            values |= monitor_coefficients(monitor, profile)
        return values

    def _checked(self, settings: Settings) -> tuple[dict[str, float], Resolved]:
        """Register values that the gateware can hold and that are stable, or an InputError."""
        values, resolved = representable(settings, self._design), self._resolve(settings)
        require_stable(settings, resolved, self.profile, values)
        return values, resolved

    def configure(self, settings: Settings) -> None:
        """Change the settings, or refuse and change nothing. Running loops take them at once."""
        running = self._in_charge and self.device.read("pll_mode")["pll_mode"]
        pinned = settings
        center = settings.pll.center or settings.sensor.f0
        if running and settings.pll.range is None and center == self.resolved.pll.center:
            # The loop's state is in units of its range.
            pinned = settings.updated({"pll.range": self.resolved.pll.range})
        values, resolved = self._checked(pinned)
        if self._in_charge:
            old = self.resolved
            if any(attrgetter(key)(resolved) != attrgetter(key)(old) for key in _CALIBRATIONS):
                self.retract()
                values |= {"pll_mode": 0, "agc_mode": 0, "drive_enable": 0}
            if resolved.sensor != old.sensor:
                self.free_drive = None
            self.device.write(values | self._protection(settings))
        self.settings, self._resolved = settings, resolved
        if self._stream:
            self._stream.settings = resolved

    def take_over(self) -> None:
        """Put the settings in force. Loops that an earlier client left running carry on."""
        if self._in_charge:
            return
        device, source = self.device, SOURCES.index("emulator" if self.emulated else "converter")
        values, self._resolved = self._checked(self.settings)
        self._approaching, self._recording, self._stream, self.free_drive = False, False, None, None
        values |= self._protection(self.settings)
        found = device.read("source", "pll_mode", "center", "range")
        same = all(abs(found[n] - values[n]) <= REGISTERS[n].step for n in ("center", "range"))
        # A reset leaves the modes in their memory, but stops the loops.
        was_reset = device.flag("was_reset") or self._taken_at is not None
        if same and found["source"] == source and found["pll_mode"] and not was_reset:
            device.write(values | {"row_channels": 0, "command": pack("command", "stop")})
            device.poll()
            device.discard()
        else:
            device.restart(source, values)
            device.command("clear_flags")
        self._taken_at = device.resets
        self._start_monitor()

    def replay(self, values: dict[str, float]) -> None:
        """Retract, and hand the signal processing over to samples that the host will feed."""
        self._taken_at, self._stream, self.free_drive = None, None, None
        self.device.restart(SOURCES.index("replay"), values)

    def _protection(self, settings: Settings) -> dict[str, float]:
        limits = settings.protection
        armed = dict.fromkeys(TIP_FAULTS, limits.enabled)
        armed["flip"] &= self._approaching
        armed["host"] &= limits.host_timeout > 0
        return {"protect": pack("protect", **armed, approaching=self._approaching)}

    def protect(self, approaching: bool = False) -> None:
        """Arm tip protection. The flip of Δf's slope is a fault only while `approaching`."""
        self._approaching = approaching
        self.device.write(self._protection(self.settings))

    def require_z_polarity(self) -> None:
        """On a board, Z moves only once the user has confirmed which way retracts."""
        built, told = self.device.identity.z_retract, self.settings.scanner.z_retract
        if built is not None and not self.emulated and told != built:
            raise InputError(
                f"this bitstream retracts the tip at the {built} end of Z's codes. If your scanner "
                f"does so, set scanner.z_retract={built}; if not, flash one built with --z-retract"
            )

    def interrupt(self, retract: bool) -> None:
        """From any thread: make the job in progress stop at its next poll."""
        self._interrupted = "retract" if retract or self._interrupted == "retract" else "stop"

    def forget_interrupt(self) -> None:
        self._interrupted = None

    def poll(self) -> None:
        """Fetch records and status. Every wait goes through here, and feeds the watchdog."""
        interrupted, self._interrupted = self._interrupted, None
        if interrupted:
            # An approach that nobody follows would have no watchdog, so it cannot just stop.
            retract = interrupted == "retract" or self._approaching
            self.device.command("stop", *(["retract"] if retract else []))
            raise StoppedError("stopped on request")
        self.device.poll()
        if self._monitor and self._stream and not self._recording and self.device.has_rows():
            self._monitor[0](self._stream.take())

    def wait(self, seconds: float) -> None:
        """Let the device's own time pass."""
        self.until(lambda: False, seconds)

    def until(self, condition: Callable[[], bool], timeout: float, failure: str = "") -> bool:
        """Poll until `condition` holds. After `timeout` of device time, raise any `failure`."""
        held = self._until(self.poll, condition, timeout)
        if failure and not held:
            raise MeasurementError(failure)
        return held

    def _until(
        self, poll: Callable[[], None], condition: Callable[[], bool], timeout: float
    ) -> bool:
        start = now = self.device.time()
        standing = 0
        while now - start < timeout:
            for _ in range(4):
                poll()
                if condition():
                    return True
            previous, now = now, self.device.time()
            standing = standing + 1 if now == previous else 0
            if standing > _STANDING:
                raise DeviceError("the device takes no samples: is its converter clock running?")
        return False

    @property
    def faults(self) -> tuple[str, ...]:
        return tuple(name for name in FAULTS if self.device.flag(f"fault_{name}"))

    def check(self) -> None:
        """Raise if protection has tripped."""
        if self.faults:
            raise TrippedError(self.faults)

    def retract(self) -> None:
        """Stop the raster, and wait until Z is at the top. The oscillation goes on.

        An `interrupt` does not stop this, and stays pending for the job that retracts.
        """
        self.device.command("retract", "stop")
        slew = self.device.read("z_slew")["z_slew"]
        longest = 2**33 / (slew + 1) / self.profile.clock_hz
        retracted = functools.partial(self.device.flag, "retracted")
        if not (retracted() or self._until(self.device.poll, retracted, 2 * longest)):
            raise MeasurementError("Z does not retract")

    @contextlib.contextmanager
    def retracting_on_error(self) -> Iterator[None]:
        """Whatever goes wrong in the block, Ctrl-C too, the tip does not stay unattended."""
        try:
            yield
        except (TrippedError, StoppedError):
            raise
        except BaseException:
            with contextlib.suppress(DeviceError):  # with no link, the watchdog does it
                self.retract()
            raise

    def status(self) -> Status:
        device, scale = self.device, scales(self.resolved)
        names = ("frames", "slips", "shift_filtered", "phase_filtered", "amplitude", "drive")
        now = device.read(*names, "x", "y", "z_out")
        lateral = self.settings.scanner.xy_range / 2
        return Status(
            time_s=now["frames"] / self.profile.frame_rate,
            locked=device.flag("locked"),
            parked=device.flag("parked"),
            busy=device.flag("busy"),
            faults=self.faults,
            limits=tuple(name for name in ("drive", "z") if device.flag(f"{name}_at_limit")),
            flags=tuple(name for name in STICKY_FLAGS if device.flag(name)),
            slips=round(now["slips"]),
            frequency_shift_hz=now["shift_filtered"] * scale["shift"],
            phase_rad=math.asin(min(max(now["phase_filtered"], -1), 1)),
            amplitude_m=now["amplitude"] * scale["amplitude"],
            drive=now["drive"],
            x_m=now["x"] * lateral,
            y_m=now["y"] * lateral,
            z_m=now["z_out"] * scale["z"],
        )

    def monitor(self, listener: Listener | None, columns: Sequence[str], rate: float) -> None:
        """Pass rows to `listener` during every poll, except while `record` has the stream."""
        self.take_over()
        if listener:
            row_frames(self.device, columns, rate)
        self._monitor = (listener, columns, rate) if listener else None
        if not self._recording:
            self._start_monitor()

    def _start_monitor(self) -> None:
        streaming, self._stream, self._recording = self._stream, None, False
        if self._monitor:
            self._stream = RowStream(self.device, self.resolved, *self._monitor[1:])
        elif streaming:
            self.device.stop_rows()

    @contextlib.contextmanager
    def lending_rows(self) -> Iterator[None]:
        """For a job that takes rows straight from the device. The monitor pauses meanwhile."""
        self._stream, self._recording = None, True
        try:
            yield
        finally:
            with contextlib.suppress(DeviceError):
                self.device.stop_rows()
                if self._in_charge:
                    self._start_monitor()

    def record(self, columns: Sequence[str], rate: float, duration: float) -> Iterator[Trace]:
        """Rows for `duration` seconds, in pieces as they come. A later recording ends this one."""
        if not duration > 0:
            raise InputError(f"a recording's duration must be above zero, not {duration:g} s")
        self.take_over()
        stream = RowStream(self.device, self.resolved, columns, rate)
        self._stream, self._recording = stream, True
        total = max(1, round(duration * stream.rate)) if math.isfinite(duration) else None
        try:
            while total is None or stream.count < total:
                if self._stream is not stream:
                    raise StoppedError("another job has taken over the stream")
                self.poll()
                if not self.device.has_rows():
                    self.until(self.device.has_rows, math.inf)
                yield stream.take(total)
        finally:
            if self._stream is stream:
                with contextlib.suppress(DeviceError):
                    self._start_monitor()

    def average(self, columns: Sequence[str], duration: float) -> dict[str, float]:
        """The means of `columns` over the next `duration` seconds."""
        rate = min(max(4 / duration, 1.0), 2e3)
        rows = Trace.joined(list(self.record(columns, rate, duration)))
        return {name: float(np.nanmean(rows[name])) for name in columns}
