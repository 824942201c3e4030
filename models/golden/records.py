"""The golden model's coefficients and state. Names and units are those of the register table."""

from typing import Any

import numpy as np

from fmafm.models.vocabulary.status import ROW_CHANNELS

Record = Any
"""One element of a structured array, which numba reads and writes by field name."""

QUEUE = 64
"""Longer than any delay, in samples."""


def _floats(names: str) -> list[tuple[str, str]]:
    return [(name, "f8") for name in names.split()]


def _integers(names: str) -> list[tuple[str, str]]:
    return [(name, "i8") for name in names.split()]


FILTER_GAINS = np.dtype(_floats("gain share integral_rate drive damping omega band_out low_out"))
FILTER_STATE = np.dtype(_floats("integral band low"))

COEFFICIENTS = np.dtype(
    _floats(
        """dc_rate amplitude_gain amplitude_leak rectifier_rate coherence level fast_gain center
        range lock_rate lock_phase signal_min amplitude_setpoint agc_kp agc_ki drive_limit
        drive_manual drive_phase drive_lead shift_setpoint distance_rate distance_kp distance_ki
        approach_error bias amplitude_min shift_min shift_max flip_margin raster_pace raster_gate
        along_x along_y along_z along_bias along_sweep across_x across_y across_z z_min row_weight
        amplitude_max jitter_coupling jitter_weight jitter_threshold"""
    )
    + _integers(
        """detector_mode pll_mode agc_mode z_mode raster_mode row_channels protect source
        drive_enable host_timeout xy_slew z_slew lock_frames raster_pixels raster_legs row_frames
        samples_per_step steps_per_frame clocks_per_frame fast_delay slow_delay jitter_divider
        jitter_dither jitter_window start_timeout limit_frames"""
    )
    + [("pll", FILTER_GAINS), ("tracker", FILTER_GAINS)]
)

SIGNALS = np.dtype(
    _floats(
        """angle frequency dc estimate sum_e sum_q sum_i sum_rectified sum_u sum_error
        sum_half_wave mean_u phase half_wave amplitude rectified divisor next_divisor shift
        phase_filtered slip_side drive agc_previous drive_out phase_out next_phase_out
        shift_filtered distance_previous shift_lowest x y z z_out progress brake raster_bias
        raster_sweep residual last_angle crossing secant peak peak_offset tracker_phase phase_mean
        peak_mean step_mean highest lowest jitter jitter_phase jitter_span jitter_square
        jitter_noise jitter_offset jitter_secant"""
    )
    + _integers(
        """samples frames in_step in_frame lock_timer slips tracking saturated clipping
        drive_at_limit z_at_limit leg legs_done pixel pixel_index row_frame row_index lfsr
        cycles_left hit window_ends jitter_frame jitter_windows drive_lingers z_lingers"""
    )
    + [
        ("pll", FILTER_STATE),
        ("corrections", "f8", QUEUE),
        ("updates", "f8", (QUEUE, 3)),
        ("tracker", FILTER_STATE),
        ("armed", "i8", 2),
        ("waited", "i8", 2),
        ("squares", "f8", 4),
        ("row", "f8", len(ROW_CHANNELS)),
        ("pixel_sums", "f8", len(ROW_CHANNELS)),
    ]
)
"""What a restart clears."""

GUARD = np.dtype(
    _floats("x y z bias")
    + _integers("parked causes lagging sticky oscillating starting late silent")
)
"""`starting` and `silent` are the clocks that the start and the host's silence have lasted."""
