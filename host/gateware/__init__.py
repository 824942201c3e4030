"""The controller's blocks as Amaranth components, for other designs. See docs/gateware.md."""

from fmafm.gateware.agc import AGC
from fmafm.gateware.distance_control import DistanceControl
from fmafm.gateware.jitter_tracker import JitterTracker
from fmafm.gateware.nco import NCO
from fmafm.gateware.phase_detector import PhaseDetector
from fmafm.gateware.pll import PLL
from fmafm.gateware.rms import RMS
from fmafm.gateware.sallen_key import SallenKey

__all__ = [
    "AGC",
    "NCO",
    "PLL",
    "RMS",
    "DistanceControl",
    "JitterTracker",
    "PhaseDetector",
    "SallenKey",
]
