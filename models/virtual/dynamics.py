"""q'' + (ω0/Q)·q' + ω0²·q = ω0²·(g·drive + F/k): one sample period of the virtual microscope.

The free oscillator and the held drive are propagated exactly, and the tip force acts as kicks.
Everything lives in one flat float64 array, so that a C harness can pass it as a pointer. This file
names its slots, and `microscope.Microscope` fills them. Lengths are in metres, the deflection q is
positive away from the sample, and the velocity is kept as p = q'/ω0.
"""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

State = NDArray[np.float64]

# What `advance` changes. SAMPLES counts the calls, and is also the state of the random numbers.
Q, P, SAMPLES, DETECTOR_NOISE, CLOSEST, PIEZO_X, PIEZO_Y, PIEZO_Z = range(8)
REST_GAP, VOLTS_SQUARED, FRICTION, NEXT_KICK, NEXT_SCAN = range(8, 13)
# One sub-step: the free motion, and what a drive of 1 adds if held throughout or from its change.
Q_FROM_Q, Q_FROM_P, P_FROM_Q, P_FROM_P, Q_HELD, P_HELD, Q_LATE, P_LATE = range(13, 21)
SUBSTEPS, CHANGE_SUBSTEP, WHOLE_DELAY, SAMPLES_PER_KICK, DRIVE_CODES = range(21, 26)
# Noise.
RANDOM_KEY, THERMAL_KICK, NOISE_POLE, NOISE_GAIN = range(26, 30)
# The detector, in fractions of full scale.
SIGNAL_FROM_Q, SIGNAL_FROM_P, LEAK, LEAK_DELAY, GAIN, OFFSET, SPIKE, SPIKE_END = range(30, 38)
SIGNAL_CODES = 38
# The scanner and the sample.
SAMPLES_PER_SCAN, PIEZO_STEP, XY_SCALE, Z_SCALE, Z_OFFSET, BIAS_SCALE, CONTACT = range(39, 46)
ROWS, COLUMNS, ROWS_PER_METRE, COLUMNS_PER_METRE, FRICTION_MAP = range(46, 51)
FRICTION_EVERYWHERE, FRICTION_PER_MAP, LEAST_GAP, CELL_SCALE = range(51, 55)

DRIVE_LINE, DRIVE_LINE_LENGTH = 56, 128
"""A ring of past drive values."""
LAWS, CELLS, CELL_SIZE = DRIVE_LINE + DRIVE_LINE_LENGTH, 512, 9
"""Cell ⌊r⌋ of r = CELL_SCALE/gap holds three quadratics in r, constant first: the kick of the
surface force, the kick of the electrostatic force at 1 V, and the friction profile."""
HEIGHT_MAP = LAWS + CELLS * CELL_SIZE

SCANNER_CODES = 2.0**15

_compiled = njit(cache=True, nogil=True, error_model="numpy")
_inlined = njit(inline="always", error_model="numpy")


@_inlined
def _clamp(value: float, low: float, high: float) -> float:
    """NaN gives `low`, so that no input can lead to an index outside the state."""
    value = value if value > low else low
    return value if value < high else high


@_inlined
def _quantise(value: float, codes: float) -> float:
    """Round to the nearest of 2·`codes` levels in [−1, 1), saturating."""
    return np.floor(_clamp(value * codes + 0.5, -codes, codes - 1)) / codes


@_inlined
def _noise(counter: int) -> float:
    """Unit variance: the sum of the four 16-bit fields of the SplitMix64 output for `counter`."""
    bits = np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    alternate = np.uint64(0x0000FFFF0000FFFF)
    pairs = (bits & alternate) + ((bits >> np.uint64(16)) & alternate)
    total = np.int64((pairs & np.uint64(0xFFFFFFFF)) + (pairs >> np.uint64(32)))
    return (int(total) - 2 * 0xFFFF) * (math.sqrt(3) / 0x10000)


@_inlined
def _at(state: State, index: int) -> float:
    """An unsigned index spares the check for counting from the end."""
    return state[np.uint64(index)]


@_inlined
def _past_drive(state: State, sample: int) -> float:
    return _at(state, DRIVE_LINE + (sample & (DRIVE_LINE_LENGTH - 1)))


@_inlined
def _quadratic(state: State, first: int, r: float) -> float:
    return _at(state, first) + _at(state, first + 1) * r + _at(state, first + 2) * (r * r)


@_compiled
def read_map(state: State, start: int, x: float, y: float) -> float:
    """The map at `start`, bilinear between pixel centres; beyond them the edge continues."""
    rows, columns = state[ROWS], state[COLUMNS]
    row = _clamp((rows - 1) / 2 - y * state[ROWS_PER_METRE], 0.0, rows - 1)
    column = _clamp((columns - 1) / 2 + x * state[COLUMNS_PER_METRE], 0.0, columns - 1)
    down, across = row - int(row), column - int(column)
    right = int(across > 0)
    top = start + int(row) * int(columns) + int(column)
    bottom = top + int(columns) * int(down > 0)
    upper = _at(state, top) + across * (_at(state, top + right) - _at(state, top))
    lower = _at(state, bottom) + across * (_at(state, bottom + right) - _at(state, bottom))
    return upper + down * (lower - upper)


@_inlined
def _follow(state: State, piezo: int, command: float, scale: float) -> float:
    state[piezo] += state[PIEZO_STEP] * (_quantise(command, SCANNER_CODES) * scale - state[piezo])
    return state[piezo]


@_inlined
def _scan(state: State, x: float, y: float, z: float, bias: float) -> None:
    """Move the piezos, and look up the sample under the tip."""
    x = _follow(state, PIEZO_X, x, state[XY_SCALE])
    y = _follow(state, PIEZO_Y, y, state[XY_SCALE])
    z = _follow(state, PIEZO_Z, z, state[Z_SCALE])
    state[REST_GAP] = z + state[Z_OFFSET] - read_map(state, HEIGHT_MAP, x, y)
    volts = _quantise(bias, SCANNER_CODES) * state[BIAS_SCALE] - state[CONTACT]
    state[VOLTS_SQUARED] = volts * volts
    local = read_map(state, int(state[FRICTION_MAP]), x, y) if state[FRICTION_MAP] else 0.0
    state[FRICTION] = state[FRICTION_EVERYWHERE] + state[FRICTION_PER_MAP] * local


@_inlined
def _kick(state: State, q: float, p: float) -> float:
    """The velocity after one kick. Inside the crash gap the forces stay as they are at it."""
    gap = state[REST_GAP] + q
    if gap < state[CLOSEST]:
        state[CLOSEST] = gap
    r = state[CELL_SCALE] / (gap if gap > state[LEAST_GAP] else state[LEAST_GAP])
    cell = LAWS + CELL_SIZE * int(r)
    if state[FRICTION]:
        decay = min(state[FRICTION] * _quadratic(state, cell + 6, r), 1.0)
        p -= (p * decay) * (1 - 0.5 * decay)
    if state[VOLTS_SQUARED]:
        p += state[VOLTS_SQUARED] * _quadratic(state, cell + 3, r)
    return p + _quadratic(state, cell, r)


@_compiled
def advance(state: State, drive: float, x: float, y: float, z: float, bias: float) -> float:
    """Advance one sample period Ts, and return the converter's reading at its end.

    The arguments and the result are fractions of full scale, rounded to their converters' widths
    and saturated to [−1, 1). z = +1 is retracted. The drive of call n acts for one period from
    n·Ts + delay, and call n returns the deflection at (n + 1)·Ts.
    """
    now = state[SAMPLES]
    sample = int(now)
    state[SAMPLES] = now + 1
    slot = np.uint64(DRIVE_LINE + (sample & (DRIVE_LINE_LENGTH - 1)))
    state[slot] = _quantise(drive, state[DRIVE_CODES])
    if now >= state[NEXT_SCAN]:
        state[NEXT_SCAN] = now + state[SAMPLES_PER_SCAN]
        _scan(state, x, y, z, bias)

    q, p = state[Q], state[P]
    counter = int(state[RANDOM_KEY]) + 2 * sample
    kicking = now >= state[NEXT_KICK]
    if kicking:
        state[NEXT_KICK] = now + state[SAMPLES_PER_KICK]
        p += state[THERMAL_KICK] * _noise(counter)
    arriving = sample - int(state[WHOLE_DELAY])
    held, new = _past_drive(state, arriving - 1), _past_drive(state, arriving)
    for substep in range(int(state[SUBSTEPS])):
        q_driven, p_driven = state[Q_HELD] * held, state[P_HELD] * held
        if substep == int(state[CHANGE_SUBSTEP]):
            q_driven += state[Q_LATE] * (new - held)
            p_driven += state[P_LATE] * (new - held)
            held = new
        if kicking:
            p = _kick(state, q, p)
        q, p = (
            q_driven + state[Q_FROM_Q] * q + state[Q_FROM_P] * p,
            p_driven + state[P_FROM_Q] * q + state[P_FROM_P] * p,
        )
    state[Q], state[P] = q, p

    signal = state[SIGNAL_FROM_Q] * q + state[SIGNAL_FROM_P] * p
    if state[LEAK]:
        whole = int(state[LEAK_DELAY])
        later, earlier = _past_drive(state, sample - whole), _past_drive(state, sample - whole - 1)
        signal += state[LEAK] * (later + (state[LEAK_DELAY] - whole) * (earlier - later))
    noise = state[NOISE_POLE] * state[DETECTOR_NOISE] + state[NOISE_GAIN] * _noise(counter + 1)
    state[DETECTOR_NOISE] = noise
    spike = state[SPIKE] if now < state[SPIKE_END] else 0.0
    return _quantise(state[GAIN] * signal + (noise + state[OFFSET] + spike), state[SIGNAL_CODES])


@_compiled
def run(state: State, drive: State, x: float, y: float, z: float, bias: float) -> State:
    """The readings for a whole record of drive values, with the scanner's inputs held."""
    readings = np.empty(len(drive))
    for index in range(len(drive)):
        readings[index] = advance(state, drive[index], x, y, z, bias)
    return readings
