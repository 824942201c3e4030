"""Starting the oscillation, and changing its amplitude or the bias, with the tip far away."""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from fmafm.driver.instrument import Design
from fmafm.driver.results import TrippedError, explain_faults
from fmafm.models.design.noise import broadband_noise
from fmafm.models.tables.registers import REGISTERS, pack
from fmafm.models.vocabulary.errors import DeviceError, MeasurementError
from fmafm.models.vocabulary.profile import START_CLOCKS, Profile
from fmafm.models.vocabulary.sensor import decay_rate
from fmafm.models.vocabulary.units import format_quantity
from fmafm.tip.registers import Registers, State

_BLIND_SWING = 1.6
"""In set amplitudes: what a start adds to the swing if the detector shows nothing."""
_WEAK_SWING = 2.5
"""The same for a signal that is weaker than it was when the drive's strength was measured."""
_RAMP_STEPS = 8


def start_timeout(seconds: float, profile: Profile) -> int:
    periods = math.ceil(seconds * profile.clock_hz / START_CLOCKS)
    return min(periods, round(REGISTERS["start_timeout"].limits[1]))


class Drive:
    def __init__(self, registers: Registers) -> None:
        self._registers, self._afm = registers, registers.afm
        self.failed = False
        """Whether the last start failed, so that any latched cause is that start's."""
        self.quiet_at = 0.0
        """The device's time at which the swing of a failed start, perhaps unseen, has died down."""

    @contextlib.contextmanager
    def starting(self, free_drive: float | None = None) -> Iterator[None]:
        """From off, bring the sensor to its amplitude, or stop the drive and raise.

        `free_drive` is that for each metre of amplitude, if an earlier start has measured it.
        The block runs with the guard still wide, so that it can measure the noise.
        """
        registers, afm = self._registers, self._afm
        try:
            afm.wait(self.quiet_at - afm.device.time())
            self.failed = True
            with registers.overriding({}) as guard:
                steady = self._steady_drive(free_drive)
                ends = self._catch(guard, steady)
                known = free_drive or registers.design.settings.sensor.drive_gain
                self._rise(guard, ends, _WEAK_SWING * steady if known else 1.0)
                yield
            registers.enter(State.OSCILLATING, "clear_flags")
            self.failed = False
        except BaseException as error:
            with contextlib.suppress(DeviceError):  # with no link, the gateware's guard remains
                registers.switch_off()
                if isinstance(error, TrippedError):
                    ring_down = 1 / decay_rate(registers.settings.sensor)
                    self.quiet_at = afm.device.time() + ring_down
            if isinstance(error, TrippedError):
                raise MeasurementError(self._failure(explain_faults(error.faults))) from error
            raise

    def _failure(self, cause: str) -> str:
        settings = self._registers.settings
        amplitude = format_quantity(settings.sensor.amplitude, "m")
        center = format_quantity(settings.pll.center, "Hz")
        return (
            f"the sensor does not reach {amplitude} in lock near {center}, so the drive is off: "
            f"{cause}"
        )

    def _steady_drive(self, free_drive: float | None) -> float:
        sensor = self._registers.settings.sensor
        return sensor.amplitude * (free_drive or 1 / (sensor.quality * sensor.drive_scale))

    def _catch(self, guard: dict[str, float], steady: float) -> float:
        """Drive until the gateware sees a signal in lock, too gently and briefly to do harm.

        The result is the device's time at which that drive has added `_BLIND_SWING`.
        """
        registers, afm, settings = self._registers, self._afm, self._registers.settings
        k, pll = registers.design.values, settings.pll
        level = k["amplitude_setpoint"]
        began = afm.device.time()
        afm.poll()
        latency = afm.device.time() - began
        # The proportional term alone brings the oscillator into phase with a sensor that rings.
        afm.wait(3 / pll.detector_bandwidth)
        now, sensor = afm.device.read("amplitude", "rectified"), settings.sensor
        hiss = 1.6 * broadband_noise(sensor, afm.profile.sample_rate) / sensor.full_scale
        ringing = max(abs(now["amplitude"]), math.sqrt(max(now["rectified"] ** 2 - hiss**2, 0.0)))
        # From rest the PLL would see only the feed-through, a quarter turn ahead, and run after it.
        tuned = registers.design.settings.sensor.drive_gain and not afm.emulated
        ring_up = tuned and ringing < 0.4 * level

        decay = decay_rate(settings.sensor)
        duration = 2 / settings.agc.bandwidth + 3 * pll.lock_time
        duration += (2 / settings.agc.bandwidth + 12 * latency) * bool(ring_up)
        needed = min(_BLIND_SWING * steady / max(k["drive_limit"], 1e-9), 0.95)
        duration = max(duration, -math.log1p(-needed) / decay)
        gentle = _BLIND_SWING * steady / -math.expm1(-decay * duration)
        guard |= {
            "drive_limit": min(gentle, k["drive_limit"]),
            "start_timeout": start_timeout(duration, afm.profile),
            "amplitude_min": min(k["amplitude_min"], level / 12),
            "amplitude_max": min(max(k["amplitude_max"], 1.9 * level, ringing + level), 0.999),
        }
        rectifier = settings.agc.detector == "rectifier"
        registers.modes |= {"agc_mode": pack("agc_mode", "run", rectifier=rectifier)}
        registers.modes |= {"drive_enable": 1}
        ends = afm.device.time() + duration
        if ring_up:
            with registers.overriding({"fast_gain": 0, "pll_gain": 0}):
                registers.enter(State.STARTING)
                afm.until(
                    lambda: afm.device.read("amplitude")["amplitude"] > 0.8 * level,
                    0.75 * duration - 2 * pll.lock_time - 6 * latency,
                )
        registers.modes |= {"pll_mode": pack("pll_mode", "closed")}
        registers.enter(State.STARTING)
        failure = self._failure(explain_faults(("start",)))  # if protection is off
        afm.until(lambda: afm.oscillating or bool(afm.faults), 2 * duration, failure)
        afm.check()
        return ends

    def _rise(self, guard: dict[str, float], ends: float, most: float) -> None:
        """The gateware now stops the drive if the signal goes. One that is only weak would make
        the AGC swing the sensor unseen, so after `ends` the drive is no more than `most`."""
        registers, afm = self._registers, self._afm
        amplitude = registers.settings.sensor.amplitude
        k = registers.design.values

        def follow(seen: float) -> None:
            least = min(seen / amplitude, 1.0) * k["amplitude_setpoint"] / 2.5
            guard["amplitude_min"] = min(max(guard["amplitude_min"], least), k["amplitude_min"])
            registers.write()

        brisk = guard["drive_limit"] > most
        if not (brisk and self._reaches(amplitude, ends - afm.device.time(), follow)):
            guard["drive_limit"] = min(most, k["drive_limit"])
            registers.write()
            if not self._reaches(amplitude, None, follow):
                del guard["amplitude_min"]
                registers.write()  # the gateware latches what is wrong
                afm.sample(0.0, least=1)
                cure = "run `fmafm tune` to measure the drive's strength and phase"
                raise MeasurementError(self._failure(cure))
        del guard["drive_limit"]
        registers.write()
        self._settle()

    def _reaches(
        self,
        amplitude: float,
        timeout: float | None = None,
        follow: Callable[[float], object] = float,
    ) -> bool:
        afm, settings = self._afm, self._registers.settings
        settling = 1 / settings.agc.bandwidth

        def there() -> bool:
            seen = afm.sample(0.2 * settling, least=1)["amplitude"]
            follow(seen)
            return afm.device.flag("tracking") and abs(seen / amplitude - 1) < 0.1

        longest = 20 * settling + 3 / decay_rate(settings.sensor) + 5 * settings.pll.lock_time
        return afm.until(there, longest if timeout is None else timeout)

    def _settle(self) -> None:
        """From within a tenth of the amplitude, for which the drive may be at its limit."""
        afm, settings = self._afm, self._registers.settings
        afm.until(lambda: not afm.device.flag("drive_at_limit"), 0.3 / decay_rate(settings.sensor))
        afm.wait(1.5 / settings.agc.bandwidth)
        afm.check()

    def ramp_amplitude(self, new: Design) -> None:
        """The loops of the smaller amplitude run meanwhile: its noise is the greater."""
        registers, old = self._registers, self._registers.design
        start, end = (design.values["amplitude_setpoint"] for design in (old, new))
        highest = max(design.values["amplitude_max"] for design in (old, new))
        with registers.overriding({"amplitude_setpoint": start, "amplitude_max": highest}) as ramp:
            if end < start:
                registers.run(new)
            for level in np.linspace(start, end, _RAMP_STEPS + 1)[1:]:
                ramp["amplitude_setpoint"] = level
                registers.write()
                self._afm.wait(1 / (_RAMP_STEPS * registers.settings.agc.bandwidth))
            if not self._reaches(new.resolved.sensor.amplitude):
                wanted = format_quantity(new.resolved.sensor.amplitude, "m")
                raise MeasurementError(f"the drive is too weak for an amplitude of {wanted}")
            self._settle()
        registers.run(new)
