"""The open PLL as a swept lock-in amplifier, with the tip retracted."""

import contextlib
from collections.abc import Iterator

from fmafm.models.design.coefficients import lock_in_coefficients
from fmafm.models.tables.registers import pack
from fmafm.models.vocabulary.errors import DeviceError
from fmafm.tip.drive import start_timeout
from fmafm.tip.paths import Path, start_path
from fmafm.tip.registers import Registers, State

_PIECES = 16
_OVERLOADS = {"clipping", "swing"}


class LockIn:
    """The gateware stops a sweep's drive if it outlasts its time or swings above `loudest`."""

    def __init__(self, registers: Registers, loudest: float) -> None:
        self._registers, self.afm, self.loudest = registers, registers.afm, loudest

    @contextlib.contextmanager
    def listening(self, low: float, reach: float, detector: float) -> Iterator[None]:
        """The oscillator stands at `low` hertz, and Δf's full scale is `reach`."""
        registers, afm = self._registers, self.afm
        values = lock_in_coefficients(afm.profile, low, reach, detector, afm.drive_delay)
        try:
            with registers.overriding(values | {"amplitude_max": self.loudest}):
                registers.enter(State.TUNING, "clear_flags")
                yield
        finally:
            with contextlib.suppress(DeviceError):
                self.silence()

    def sweep(self, drive: float, duration: float, legs: int) -> None:
        """Start through half of the reach in `duration`, and back again with two `legs`."""
        registers, afm = self._registers, self.afm
        registers.modes |= {
            "agc_mode": pack("agc_mode", "manual"),
            "drive_manual": drive,
            "start_timeout": start_timeout(1.1 * legs * duration + 1.0, afm.profile),
            "drive_enable": 1,
        }
        registers.write()
        along = {"sweep": afm.resolved.pll.range / 2 / _PIECES}
        start_path(afm, Path(_PIECES, legs, duration / _PIECES, along, recorded=False))

    @property
    def sweeping(self) -> bool:
        return self.afm.device.flag("busy")

    @property
    def overloaded(self) -> bool:
        return bool(self.afm.faults) or self.afm.device.flag("clipped")

    def silence(self) -> None:
        """Stop the drive and the sweep. An overload was the sweep's own doing, and is no trip."""
        self._registers.switch_off("stop")
        if self.afm.faults and set(self.afm.faults) <= _OVERLOADS:
            self.afm.device.command("clear_faults")
