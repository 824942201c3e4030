"""The controller's blocks as Amaranth components, for other designs. See docs/gateware.md."""

from fmafm.gateware.nco import NCO
from fmafm.gateware.phase_detector import PhaseDetector

__all__ = ["NCO", "PhaseDetector"]
