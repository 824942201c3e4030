"""The register table. The decoder, the host's access and the manual's page all come from it.

Addresses are kept for good. "FS" is a converter's full scale, and "range" the PLL's.
"""

import hashlib
import json
from math import pi

from fmafm.models.vocabulary.formats import BOOST, CONVERTER_BITS, SLEW_BITS, START_BITS
from fmafm.models.vocabulary.profile import Profile
from fmafm.models.vocabulary.register import (
    BOOSTED,
    COUNTER,
    FRACTION,
    GAIN,
    INTEGER,
    Format,
    Register,
    Storage,
    scaled,
)
from fmafm.models.vocabulary.sampling import DIVIDER_BITS

MAGIC = int.from_bytes(b"FMAFM", "little")
PROTOCOL_VERSION = 1
_C, _D, _S, _R = Storage.CONSTANT, Storage.DIRECT, Storage.SETTING, Storage.STATE
_CODE = Format("code", 2 ** (CONVERTER_BITS - 1), 1)


def _group(feature: str, *rows: tuple) -> list[Register]:
    """Rows of address, name, storage, format, unit, description, and a dict of the rest."""
    return [
        Register(name, address, storage, form, unit, text, feature=feature, **dict(*rest))
        for address, name, storage, form, unit, text, *rest in rows
    ]


def _unsigned(bits: int, reset: int = 0) -> dict[str, object]:
    return {"bits": bits, "signed": False, "reset": reset}


def loop_filter_rows(prefix: str, base: int, error: str, output: str) -> list[tuple]:
    """The eight settings of one loop filter."""
    rows = (
        ("gain", f"{output}/{error}", FRACTION, "Proportional gain, and the integrator's input"),
        ("share", "", GAIN, "Part of the proportional term that the slow path applies"),
        ("integral_rate", "1/step", GAIN, "Ki/Kp"),
        ("drive", f"{output}/{error}/step", FRACTION, "Input gain of the second-order section"),
        ("damping", "1/step", GAIN, "a1 of the section"),
        ("omega", "1/step", GAIN, "√a0 of the section"),
        ("band_out", "", GAIN, "Weight of the section's band-pass state"),
        ("low_out", "", GAIN, "Weight of the section's low-pass state"),
    )
    return [
        (base + i, f"{prefix}_{name}", _S, form, unit, text)
        for i, (name, unit, form, text) in enumerate(rows)
    ]


# fmt: off
_CORE = _group(
    "core",
    (0x00, "magic", _C, INTEGER, "", "FMAFM in ASCII, then the protocol's version in the top byte"),
    (0x01, "map_hash", _C, INTEGER, "", "Hash of this table"),
    (0x02, "image", _C, INTEGER, "", "Hash of the board's and the image's names"),
    (0x03, "wiring", _C, INTEGER, "", "Converter clocks (bits 0–7), input bits (8–12), drive bits "
        "(13–17), Z retracts at the high code (18); 0 for a simulation"),
    (0x04, "design", _C, INTEGER, "", "Hash of the gateware's source"),
    (0x08, "command", _D, INTEGER, "", "Each bit that is set acts once"),
    (0x09, "source", _D, INTEGER, "", "0 converter, 1 replay, 2 emulator. Any write retracts, "
        "clears `drive_enable` and restarts the signal processing", _unsigned(2)),
    (0x0A, "ring_tail", _D, INTEGER, "words", "How much of the ring the host has read",
        _unsigned(16)),
    (0x0B, "capture_signal", _D, INTEGER, "", "0 input, 1 drive, 2 residual, 3 quadrature",
        _unsigned(2)),
    (0x0C, "capture_trigger", _D, INTEGER, "", "What triggers the capture"),
    (0x0D, "capture_level", _D, _CODE, "FS", "`level` triggers above this", {"bits": 16}),
    (0x0E, "capture_after", _D, INTEGER, "samples", "Kept after the trigger", _unsigned(15)),
    (0x0F, "capture_position", _C, INTEGER, "samples", "Counts the samples captured"),
    (0x40, "row_channels", _S, INTEGER, "", "Whether rows are streamed, and with which channels"),
    (0x41, "row_frames", _S, COUNTER, "frames", "Length of a row", {"reset": 1}),
    (0x42, "row_weight", _S, GAIN, "", "Weight of a frame in a row", {"reset": 1}),
    (0xC0, "frames", _R, INTEGER, "frames", "Time since the last restart"),
)

_PLL = _group(
    "pll",
    (0x20, "detector_mode", _S, INTEGER, "", "Ripple cancellation; division by the amplitude"),
    (0x21, "dc_rate", _S, GAIN, "1/step", "Rate of the DC removal"),
    (0x22, "amplitude_gain", _S, GAIN, "1/step", "Twice the amplitude detector's rate"),
    (0x23, "amplitude_leak", _S, GAIN, "1/step", "Its rate without cancellation, otherwise 0"),
    (0x24, "rectifier_rate", _S, GAIN, "1/frame", "Rate of the rectifier's low-pass"),
    (0x25, "coherence", _S, GAIN, "", "Least ratio of amplitude to rectified signal"),
    (0x26, "level", _S, FRACTION, "FS", "Divisor of the phase error, or its least value",
        {"reset": 0.5}),
    (0x27, "fast_gain", _S, scaled(16), "turns/sample/rad", "Proportional gain of the fast path"),
    *loop_filter_rows("pll", 0x28, "rad", "range"),
    (0x30, "pll_mode", _S, INTEGER, "", "Whether the loop is closed"),
    (0x31, "center", _S, scaled(8, 1), "turns/sample", "Frequency at zero shift"),
    (0x32, "range", _S, scaled(2), "turns/sample", "Largest shift"),
    (0x33, "lock_rate", _S, GAIN, "1/frame", "Rate of the lock detector's low-pass"),
    (0x34, "lock_phase", _S, GAIN, "rad", "Largest phase error in lock"),
    (0x35, "lock_frames", _S, COUNTER, "frames", "How long lock must hold"),
    (0x36, "signal_min", _S, FRACTION, "FS", "Least amplitude in lock"),
    (0xC1, "shift", _R, FRACTION, "range", "Δf in the last frame"),
    (0xC2, "phase_filtered", _R, GAIN, "rad", "Sine of the phase error, low-passed"),
    (0xC3, "amplitude", _R, FRACTION, "FS", "Synchronous amplitude"),
    (0xC4, "rectified", _R, FRACTION, "FS", "π times the rectifier's output"),
    (0xC5, "dc", _R, FRACTION, "FS", "The input's offset"),
    (0xC6, "slips", _R, COUNTER, "", "Cycle slips since the last restart"),
)

_AFM = _group(
    "afm",
    (0x10, "drive_enable", _D, INTEGER, "", "Without it the drive is zero", _unsigned(1)),
    (0x11, "protect", _D, INTEGER, "", "Which faults retract; `approaching` watches the host even "
        "while the raster is idle, and `drive` the signal even while the tip is parked"),
    (0x12, "host_timeout", _D, INTEGER, "65536 clocks", "Longest silence", _unsigned(16)),
    (0x13, "xy_slew", _D, INTEGER, "", "X, Y and bias move at most (n + 1)/2¹⁷ LSB a clock",
        _unsigned(SLEW_BITS, 2**SLEW_BITS - 1)),
    (0x14, "z_slew", _D, INTEGER, "", "The same for Z", _unsigned(SLEW_BITS, 2**SLEW_BITS - 1)),
    (0x15, "z_min", _D, _CODE, "FS", "Lowest Z", {"bits": 16, "reset": -1}),
    (0x16, "start_timeout", _D, INTEGER, "4096 clocks", "Longest time from `drive_enable` to lock "
        "at `amplitude_min`", _unsigned(START_BITS)),
    (0x48, "agc_mode", _S, INTEGER, "", "AGC on; drive by hand; use the rectifier"),
    (0x49, "amplitude_setpoint", _S, FRACTION, "FS", "Amplitude to hold"),
    (0x4A, "agc_kp", _S, BOOSTED, "", "Proportional gain"),
    (0x4B, "agc_ki", _S, BOOSTED, "1/frame", "Integral gain"),
    (0x4C, "drive_limit", _S, FRACTION, "FS", "Largest drive"),
    (0x4D, "drive_manual", _S, FRACTION, "FS", "Drive while `manual` is set"),
    (0x4E, "drive_phase", _S, GAIN, "turns", "The drive's lead at zero shift"),
    (0x4F, "drive_lead", _S, scaled(1 / 4), "turns/range", "Its change with the shift"),
    (0x50, "z_mode", _S, INTEGER, "", "Whether the distance loop acts"),
    (0x51, "shift_setpoint", _S, FRACTION, "range", "Δf to hold"),
    (0x52, "distance_rate", _S, GAIN, "1/frame", "Rate of the low-pass on Δf"),
    (0x53, "distance_kp", _S, BOOSTED, "FS/range", "Proportional gain"),
    (0x54, "distance_ki", _S, BOOSTED, "FS/range/frame", "Integral gain"),
    (0x55, "approach_error", _S, FRACTION, "range", "Largest error that lowers the tip"),
    (0x56, "bias", _S, FRACTION, "FS", "Bias"),
    (0x58, "amplitude_min", _S, FRACTION, "FS", "Fault below this amplitude"),
    (0x59, "shift_min", _S, FRACTION, "range", "Fault below this Δf"),
    (0x5A, "shift_max", _S, FRACTION, "range", "Fault above this Δf"),
    (0x5B, "flip_margin", _S, FRACTION, "range", "Fault if Δf rises this much on closing in"),
    (0x5C, "amplitude_max", _S, FRACTION, "FS", "Fault above this amplitude"),
    (0x5D, "limit_frames", _S, COUNTER, "frames", "How long the drive or Z counts as at its limit "
        "after touching it"),
    (0x60, "raster_mode", _S, INTEGER, "", "Whether pixels are streamed; pause"),
    (0x61, "raster_pixels", _S, COUNTER, "", "Pixels in a line"),
    (0x62, "raster_legs", _S, COUNTER, "", "Legs of the path: forward, back, across, …"),
    (0x63, "raster_pace", _S, GAIN, "pixels/frame", "Speed with no distance error"),
    (0x64, "raster_gate", _S, scaled(1 / (4 * BOOST**2)), "1/range",
        "One over the distance error at which the raster stops"),
    *((0x68 + i, f"along_{axis}", _S, FRACTION, unit, f"Change of {what} in a pixel")
        for i, (axis, unit, what) in enumerate((
            ("x", "FS", "X"), ("y", "FS", "Y"), ("z", "FS", "Z"), ("bias", "FS", "the bias"),
            ("sweep", "range", "the open PLL's frequency")))),
    *((0x70 + i, f"across_{axis}", _S, FRACTION, "FS", f"Change of {axis.upper()} in a line")
        for i, axis in enumerate("xyz")),
    (0xC8, "drive", _R, FRACTION, "FS", "Drive amplitude"),
    (0xC9, "shift_filtered", _R, FRACTION, "range", "Δf as the distance loop sees it"),
    (0xCA, "x", _R, FRACTION, "FS", "X"),
    (0xCB, "y", _R, FRACTION, "FS", "Y"),
    (0xCC, "z_out", _R, FRACTION, "FS", "Z; +1 is retracted"),
)

_EMULATOR = _group(
    "emulator",
    (0x78, "emulator_omega", _S, GAIN, "1/step", "2·sin(π·f0/step rate)"),
    (0x79, "emulator_damping", _S, GAIN, "1/step", "ω0/Q"),
    (0x7A, "emulator_drive", _S, GAIN, "1/step", "Kick of the drive"),
    (0x7B, "emulator_force", _S, scaled(1 / 4), "1/FS/step", "Kick of the tip force"),
    (0x7C, "emulator_reach", _S, FRACTION, "FS", "Range of the force, as a deflection"),
    (0x7D, "emulator_z", _S, BOOSTED, "", "Z's full scale over the deflection's"),
    (0x7E, "emulator_height", _S, FRACTION, "FS", "Height of the dome, as a Z"),
    (0x7F, "emulator_curvature", _S, scaled(1 / (4 * BOOST)), "1/FS", "One over its radius"),
)

_JITTER = _group(
    "jitter",
    (0x18, "jitter_divider", _D, INTEGER, "cycles", "Least time between two comparisons",
        _unsigned(DIVIDER_BITS)),
    (0x19, "jitter_dither", _D, INTEGER, "cycles", "Mask of the random bits added to it",
        _unsigned(DIVIDER_BITS)),
    (0x80, "jitter_coupling", _S, GAIN, "1/step", "Rate of the AC coupling"),
    (0x81, "jitter_window", _S, COUNTER, "frames", "A window, 32 or more; 0 restarts it"),
    (0x82, "jitter_weight", _S, GAIN, "", "One over the square root of its steps"),
    (0x83, "jitter_threshold", _S, GAIN, "rad", "Alarm above this rms", {"reset": 1}),
    *loop_filter_rows("tracker", 0x88, "rad", "(rad/step)"),
    (0xD0, "jitter", _R, GAIN, "rad", "Rms phase in the last window, the floor included"),
    (0xD1, "jitter_span", _R, FRACTION, "rad", "Its peak-to-peak value"),
    (0xD2, "jitter_square", _R, scaled(16), "rad²", "Its mean square"),
    (0xD3, "jitter_noise", _R, scaled(16), "FS²", "Mean square of the residual at the peaks"),
    (0xD4, "jitter_offset", _R, scaled(16 / pi**2), "rad²",
        "Mean square of those samples' distance from the peak"),
    (0xD5, "jitter_secant", _R, scaled(1 / 4), "", "Mean of 1/cos² φ at the comparisons"),
    (0xD6, "jitter_windows", _R, COUNTER, "", "Windows since the last restart; saturates"),
)
# fmt: on

_ALL = _CORE + _PLL + _AFM + _EMULATOR + _JITTER
REGISTERS = {r.name: r for r in sorted(_ALL, key=lambda r: r.address)}


def registers_of(profile: Profile) -> list[Register]:
    return [r for r in REGISTERS.values() if r.feature in {"core", "pll", *profile.features}]


def as_json() -> str:
    """The table, for programs in other languages. word = value·scale."""
    rows = [
        {
            "name": r.name,
            "address": r.address,
            "storage": r.storage.value,
            "feature": r.feature,
            "scale": r.format.scale,
            "unit": r.unit,
            "limits": r.limits,
            "reset": r.reset,
            "fields": r.fields,
            "description": r.description,
        }
        for r in REGISTERS.values()
    ]
    table = {"format_version": 1, "map_hash": map_hash(), "registers": rows}
    return json.dumps(table, indent=1, ensure_ascii=False)


def _hash(value: object) -> int:
    return int.from_bytes(hashlib.sha256(repr(value).encode()).digest()[:5], "little")


def map_hash() -> int:
    """40 bits that change with any address, format or field."""
    return _hash([(r.name, r.address, r.format.scale, r.fields) for r in REGISTERS.values()])


def image_hash(profile: Profile) -> int:
    return _hash((profile.board, profile.image))
