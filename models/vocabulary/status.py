"""Names that the gateware, the golden model and the host share. Their order is that of the bits."""

_JITTER = ("jitter", "jitter_phase", "jitter_span")
ROW_CHANNELS = ("shift", "phase", "amplitude", "drive", "z", "locked", "rectified", *_JITTER)
PIXEL_CHANNELS = ("z", "shift", "drive", "amplitude", "phase", "jitter")
_NEEDS = {"drive": "afm", "z": "afm"} | dict.fromkeys(_JITTER, "jitter")

TIP_FAULTS = ("lock", "amplitude", "shift_low", "shift_high", "flip", "clipping", "host")
DRIVE_FAULTS = ("swing", "start")
FAULTS = (*TIP_FAULTS, *DRIVE_FAULTS)
SIGNAL_FAULTS = ("lock", "amplitude", "clipping", *DRIVE_FAULTS)
"""After these the deflection signal cannot be trusted, so the drive stops too."""

STICKY_FLAGS = (
    "clipped",
    "overflowed",
    "drive_limited",
    "z_limited",
    "rows_dropped",
    "was_reset",
    "jitter_alarm",
)

STATUS = (
    "locked",
    "tracking",
    "parked",
    "retracted",
    "busy",
    "drive_at_limit",
    "z_at_limit",
    "captured",
    *(f"fault_{name}" for name in TIP_FAULTS),
    *STICKY_FLAGS,
    *(f"fault_{name}" for name in DRIVE_FAULTS),
    "driving",
    "oscillating",
)

COMMANDS = ("retract", "release", "clear_faults", "clear_flags", "start", "stop", "arm_capture")

SOURCES = ("converter", "replay", "emulator")

CAPTURE_SIGNALS = ("input", "drive", "residual", "quadrature")
CAPTURE_TRIGGERS = ("now", "level", "fault", "unlock", "clipping")

SWITCHES = {
    "detector_mode": ("cancel", "normalise"),
    "pll_mode": ("closed",),
    "agc_mode": ("run", "manual", "rectifier"),
    "z_mode": ("feedback",),
    "raster_mode": ("record", "pause"),
    "row_channels": ("on", *ROW_CHANNELS),
    "protect": (*TIP_FAULTS, "approaching", *DRIVE_FAULTS, "drive"),
    "capture_trigger": CAPTURE_TRIGGERS,
    "command": COMMANDS,
}
"""The registers that are sets of bits."""


def pack(register: str, *names: str, **switches: bool) -> int:
    """The value of one of `SWITCHES` with the named bits set, and those given as true."""
    chosen = {*names, *(name for name, on in switches.items() if on)}
    return sum(1 << SWITCHES[register].index(name) for name in chosen)


def present(channels: tuple[str, ...], features: frozenset[str]) -> tuple[str, ...]:
    """Those of `channels` that an image with these features has."""
    return tuple(name for name in channels if name not in _NEEDS or _NEEDS[name] in features)
