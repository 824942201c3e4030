"""AGC, distance control, raster and tip protection, once a frame."""

import math

from numba import njit

from fmafm.models.golden.pll import limit
from fmafm.models.golden.records import Record
from fmafm.models.vocabulary.profile import BRAKE_RELEASE, START_CLOCKS, WATCHDOG_CLOCKS
from fmafm.models.vocabulary.status import FAULTS, SIGNAL_FAULTS, pack

IDLE, FORWARD, BACK, ACROSS = range(4)
CODE = 2.0**-15
"""One LSB of X, Y, Z and the bias."""
HALTING = pack("protect", *SIGNAL_FAULTS)

_RUN, _MANUAL, _RECTIFIER = (pack("agc_mode", name) for name in ("run", "manual", "rectifier"))
_LOCK, _AMPLITUDE, _LOW, _HIGH, _FLIP, _CLIPPING, _HOST, _SWING, _START = (
    pack("protect", name) for name in FAULTS
)
_APPROACHING, _DRIVE = pack("protect", "approaching"), pack("protect", "drive")


@njit(cache=True)
def agc(k: Record, s: Record, off: bool) -> None:
    """drive' = ki·(set point − A) − kp·A', within ±drive_limit."""
    measured = s.rectified if k.agc_mode & _RECTIFIER else s.amplitude
    drive = s.drive
    if k.agc_mode & _RUN:
        drive += k.agc_ki * (k.amplitude_setpoint - measured)
        drive -= k.agc_kp * (measured - s.agc_previous)
    if k.agc_mode & _MANUAL:
        drive = k.drive_manual
    if off:
        drive = 0.0
    s.agc_previous = measured
    s.drive_at_limit = abs(drive) > k.drive_limit
    s.drive = limit(drive, -k.drive_limit, k.drive_limit)
    s.next_phase_out = k.drive_phase + k.drive_lead * s.shift


@njit(cache=True)
def distance_error(k: Record, s: Record) -> float:
    """Positive when the tip is too close."""
    s.shift_filtered += k.distance_rate * limit(s.shift - s.shift_filtered)
    return limit(k.shift_setpoint - s.shift_filtered)


@njit(cache=True)
def distance(k: Record, s: Record, error: float, moved: float, parked: bool, lagging: bool) -> None:
    """z' = ki·max(error, −approach_error) − kp·Δf' + the raster's motion, from z_min to 1."""
    z = s.z + moved
    if k.z_mode:
        z += 0.0 if lagging else k.distance_ki * max(error, -k.approach_error)
        z -= k.distance_kp * (s.shift_filtered - s.distance_previous)
    s.distance_previous = s.shift_filtered
    s.z_at_limit = k.z_mode and not parked and (z < k.z_min or z >= 1)
    s.z = 1.0 if parked else limit(z, k.z_min)


@njit(cache=True)
def raster(k: Record, s: Record, error: float, paused: bool) -> tuple[float, bool, float]:
    """Move on; return the part of a pixel covered, whether the pixel ends, and the change of Z."""
    if s.leg == IDLE:
        s.progress = s.brake = s.raster_bias = s.raster_sweep = 0.0
        s.pixel = s.legs_done = 0
        return 0.0, False, 0.0
    released = s.brake - BRAKE_RELEASE * k.distance_rate
    s.brake = limit((k.raster_gate * error) ** 2, released, 1.0)
    covered = 0.0 if paused else k.raster_pace * (1 - s.brake)
    ends = covered >= 1 - s.progress - 1e-12
    if ends:
        covered = 1 - s.progress
    s.progress = 0.0 if ends else s.progress + covered

    leg = s.leg
    along = covered if leg == FORWARD else -covered if leg == BACK else 0.0
    across = covered if leg == ACROSS else 0.0
    s.x = limit(s.x + along * k.along_x + across * k.across_x)
    s.y = limit(s.y + along * k.along_y + across * k.across_y)
    s.raster_bias = limit(s.raster_bias + along * k.along_bias)
    s.raster_sweep = limit(s.raster_sweep + along * k.along_sweep)

    s.pixel += ends
    if ends and (leg == ACROSS or s.pixel >= k.raster_pixels):
        s.pixel = 0
        s.legs_done += 1
        s.leg = IDLE if s.legs_done >= k.raster_legs else leg % ACROSS + 1
    return abs(along), ends and leg != ACROSS, along * k.along_z + across * k.across_z


@njit(cache=True)
def faults(k: Record, s: Record, closing: bool) -> int:
    """The faults that are present, as the bits of `protect`."""
    shift = s.shift_filtered
    s.shift_lowest = min(s.shift_lowest, shift) if closing else shift
    return (
        _LOCK * (not s.tracking)
        | _AMPLITUDE * (s.amplitude < k.amplitude_min)
        | _LOW * (shift < k.shift_min)
        | _HIGH * (shift > k.shift_max)
        | _FLIP * (shift - s.shift_lowest > k.flip_margin)
        | _CLIPPING * (s.clipping != 0)
        | _SWING * (abs(s.amplitude) > k.amplitude_max)
    )


@njit(cache=True)
def linger(k: Record, s: Record) -> None:
    """An output counts as at its limit for `limit_frames` after it has touched it."""
    frames = max(k.limit_frames, 0) + 1
    s.drive_lingers = frames if s.drive_at_limit else max(s.drive_lingers - 1, 0)
    s.z_lingers = frames if s.z_at_limit else max(s.z_lingers - 1, 0)


@njit(cache=True)
def _tripping(k: Record, s: Record, g: Record, present: int) -> int:
    """Run the two timers for a frame, and give the faults that count now."""
    driven = k.drive_enable != 0 and k.source == 0 and not g.causes & HALTING
    g.oscillating = driven and (g.oscillating != 0 or not present & (_LOCK | _AMPLITUDE))
    g.starting = g.starting + k.clocks_per_frame if driven and not g.oscillating else 0
    g.silent = g.silent + k.clocks_per_frame if k.protect & _APPROACHING or s.leg != IDLE else 0
    g.late = g.starting > 0 and (g.late != 0 or g.starting // START_CLOCKS > k.start_timeout)
    present |= _START * g.late
    present |= _HOST * (g.silent // WATCHDOG_CLOCKS > k.host_timeout)
    if not g.parked:
        return present & k.protect
    if not (driven and k.protect & _DRIVE):
        return 0
    return present & k.protect & (HALTING if g.oscillating else _CLIPPING | _SWING | _START)


@njit(cache=True)
def _towards(output: float, target: float, slew: int, clocks: int) -> float:
    reach = CODE * clocks * (slew + 1) / 2**17
    return limit(
        math.floor(limit(target, -1.0, 1 - CODE) / CODE) * CODE, output - reach, output + reach
    )


@njit(cache=True)
def guard(k: Record, s: Record, g: Record, present: int) -> None:
    """Latch the armed faults, and move the outputs for one frame within their slew limits."""
    tripping = _tripping(k, s, g, present)
    if tripping:
        g.causes |= tripping
        g.parked = True
    if tripping & HALTING:
        g.oscillating = g.starting = g.late = 0
    isolated = k.source != 0
    target = 1.0 if g.parked or isolated else s.z
    g.z = _towards(g.z, target, k.z_slew, k.clocks_per_frame)
    g.lagging = not isolated and abs(g.z - target) > 2 * CODE
    if not isolated and not (g.parked and g.lagging):
        g.x = _towards(g.x, s.x, k.xy_slew, k.clocks_per_frame)
        g.y = _towards(g.y, s.y, k.xy_slew, k.clocks_per_frame)
        g.bias = _towards(g.bias, k.bias + s.raster_bias, k.xy_slew, k.clocks_per_frame)
