"""The PLL: detector, loop filter, oscillator and lock."""

import math

from numba import njit

from fmafm.models.golden.records import QUEUE, Record
from fmafm.models.vocabulary.status import pack

_CANCEL, _NORMALISE = pack("detector_mode", "cancel"), pack("detector_mode", "normalise")
_FREQUENCY, _AMPLITUDE, _DC = range(3)


@njit(cache=True, inline="always")
def limit(value: float, low: float = -1.0, high: float = 1.0) -> float:
    return min(max(value, low), high)


@njit(cache=True, inline="always")
def sample(k: Record, s: Record, x: float) -> float:
    """Mix one sample with the oscillator, advance the oscillator, and return the drive.

    e = x − dc − Â·sin φ;  φ' = frequency + fast_gain·2·e·cos φ/level, after the loop's delays.
    """
    now = s.samples % QUEUE
    sin, cos = math.sin(2 * math.pi * s.angle), math.cos(2 * math.pi * s.angle)
    centred = x - s.updates[now, _DC]
    e = limit(centred - (s.updates[now, _AMPLITUDE] * sin if k.detector_mode & _CANCEL else 0.0))
    s.residual = e
    s.sum_e += e
    s.sum_q += e * cos
    s.sum_i += e * sin
    s.sum_rectified += limit(centred, 0.0)
    s.clipping |= abs(x) >= 127 / 128

    gain = limit(2 * k.fast_gain / s.divisor) if s.divisor else 0.0
    s.corrections[(now + k.fast_delay - 1) % QUEUE] = gain * e * cos
    s.angle += s.updates[now, _FREQUENCY] + s.corrections[now]
    s.angle -= math.floor(s.angle)
    s.samples += 1
    if s.drive_out == 0:
        return 0.0
    return s.drive_out * math.sin(2 * math.pi * (s.angle + s.phase_out))


@njit(cache=True, inline="always")
def loop_filter(k: Record, s: Record, error: float) -> tuple[float, bool]:
    """One step of Kp + Ki/s + (b1·s + b0)/(s² + a1·s + a0): the output, and whether it limits."""
    scaled = limit(k.gain * error)
    band = s.band + k.drive * error - k.damping * s.band - k.omega * s.low
    s.band = limit(band)
    u = s.integral + k.share * scaled + k.band_out * s.band + k.low_out * s.low
    integral, low = s.integral + k.integral_rate * scaled, s.low + k.omega * s.band
    s.integral, s.low = limit(integral), limit(low)
    return limit(u), max(abs(band), abs(u), abs(integral), abs(low)) > 1


@njit(cache=True, inline="always")
def step(k: Record, s: Record) -> None:
    """The slow path, on the means of the last step's samples."""
    count = k.samples_per_step
    error = limit(2 * s.sum_q / count / s.divisor, -4.0, 4.0) if s.divisor else 0.0
    s.dc = limit(s.dc + k.dc_rate * s.sum_e / count)
    s.estimate += k.amplitude_gain * s.sum_i / count - k.amplitude_leak * s.estimate
    s.estimate = limit(s.estimate)
    u, saturated = loop_filter(k.pll, s.pll, error)
    s.saturated |= saturated
    s.frequency = k.center + k.range * u
    s.sum_u += u
    s.sum_error += error
    s.sum_half_wave += s.sum_rectified / count
    s.sum_e = s.sum_q = s.sum_i = s.sum_rectified = 0.0

    last = s.samples - 1
    for ahead in range(count):
        s.updates[(last + k.slow_delay - 1 + ahead) % QUEUE, _FREQUENCY] = s.frequency
        soon = (last + k.slow_delay // 2 + ahead) % QUEUE
        s.updates[soon, _AMPLITUDE], s.updates[soon, _DC] = s.estimate, s.dc


@njit(cache=True)
def end_frame(k: Record, s: Record, closed: bool) -> None:
    """Hand the frame's means to the control program, and its results to the loop."""
    steps = k.steps_per_frame
    s.mean_u, s.phase, s.half_wave = s.sum_u / steps, s.sum_error / steps, s.sum_half_wave / steps
    s.sum_u = s.sum_error = s.sum_half_wave = 0.0
    s.amplitude, s.divisor = s.estimate, s.next_divisor
    if not closed:
        s.pll.integral, s.pll.band, s.pll.low = s.raster_sweep, 0.0, 0.0


@njit(cache=True)
def measure(k: Record, s: Record) -> None:
    """Δf, the rectifier's reading, and the level that the phase error is divided by."""
    s.rectified += k.rectifier_rate * (limit(math.pi * s.half_wave) - s.rectified)
    level = k.level
    if k.detector_mode & _NORMALISE:
        level = max(level, s.amplitude, k.coherence * s.rectified)
    # The reciprocal follows the level by Newton's method, and is at least 1.
    guess = 1 / s.next_divisor if s.next_divisor else 0.0
    s.next_divisor = 1 / max(guess * (2 - guess * level), 1.0)
    fast = k.pll.gain * (1 - k.pll.share) * s.phase if k.fast_gain > 0 else 0.0
    s.shift = limit(s.mean_u + fast)


@njit(cache=True)
def lock(k: Record, s: Record, closed: bool) -> None:
    """Tracking needs a closed loop, a coherent signal and a small error, for `lock_frames`."""
    s.phase_filtered += k.lock_rate * (s.phase - s.phase_filtered)
    present = s.amplitude > k.signal_min
    coherent = s.amplitude >= k.coherence * s.rectified
    good = closed and present and coherent and abs(s.phase_filtered) < k.lock_phase
    s.lock_timer = s.lock_timer + 1 if good and not s.saturated else 0
    s.tracking = s.lock_timer > (0 if s.tracking else k.lock_frames)
    if present:
        s.slip_side = 1
    elif s.amplitude < -k.signal_min and s.slip_side > 0:
        s.slip_side = -1
        s.slips += closed
