"""Which samples the jitter monitor takes: what the gateware and the golden model must agree on."""

ANGLE_BITS = 11
"""The oscillator's phase is judged by this many of its top bits."""

OCTANT = 2 ** (ANGLE_BITS - 3)
NEAR = 104
"""18.3°. At five phases, as of 5 or 10 MHz at 25 MS/s, one sample is this near and seldom two."""

CYCLE_LEAD = 3
"""Cycles are counted this far before phase zero. A sample on that edge is taken or not as the
jitter has it, which biases the reading, and generated signals do put one at zero."""

PATIENCE = 4
"""Cycles after which any sample within an `OCTANT` will do."""

DIVIDER_BITS = 16
LFSR_TAPS = (31, 28)
LFSR_SEED = 0x2545F491

ROOT_FRAMES = 32
"""The square root takes one bit a frame, so no window is shorter than this."""

LONGEST_WINDOW = 2**17
"""Frames. Rounding then takes 1.2e-9 rad² from the mean square on the ULX3S."""
