"""The loop filter as a Sallen-Key low-pass."""

from numpy.typing import ArrayLike

from fmafm.gateware.block import Design, Floats
from fmafm.gateware.flow import OneByOne
from fmafm.gateware.parameters import Parameters, Quantity, fraction
from fmafm.gateware.programmed import Programmed, own_names, port, widths
from fmafm.hdl.blocks.loop_filter import loop_filter
from fmafm.hdl.slow.scope import Scope
from fmafm.hdl.slow.terms import NEVER, Variable
from fmafm.models.blocks import loop_filter as equations
from fmafm.models.vocabulary.block import Block, Rate
from fmafm.models.vocabulary.formats import FULL_SCALE

_FILTER = Block(
    "filter", Rate.STEP, equations.filter_registers(0, "FS", "FS"), model=equations.FILTER_STATE
)
_LEAST_DRIVE = 256 * _FILTER["drive"].step
"""Rounding then changes the gain by 0.2 %."""


class SallenKey(Programmed):
    """y = gain·μ·ωn²/(s² + (3 − μ)·ωn·s + ωn²)·x, with ωn = 2π·cutoff. Four multipliers.

    `i` takes x in `width` bits, and `o` gives y, which saturates, in `output_width` bits. The poles
    and the gain at DC, gain·μ, are those of the analogue filter. The default `mu` is Butterworth's.
    """

    _block = _FILTER

    def __init__(
        self,
        *,
        sample_rate: Quantity,
        cutoff: Quantity,
        mu: Quantity = 1.5858,
        gain: Quantity = 1.0,
        width: int = 16,
        output_width: int = 32,
        ports: bool = False,
    ) -> None:
        super().__init__(locals())

    @staticmethod
    def _designed(p: Parameters) -> Design:
        rate = p.sample_rate()
        cutoff = p.number("cutoff", "Hz", 1e-5 * rate, rate / 10)
        terms = equations.sallen_key_terms(cutoff, p.number("mu", "", 0.1, 2.9), 1.0)
        # The filter takes the word 1 for an input of one, where x has `FULL_SCALE`.
        k = equations.filter_coefficients(_FILTER, 1 / rate, FULL_SCALE, **terms)
        values = own_names(_FILTER, k)
        values["drive"] *= p.number("gain", "", _LEAST_DRIVE / values["drive"], 1 / values["drive"])
        width, output_width = widths(p)
        return Design(
            takes={"x": fraction(width, "the input")},
            gives={"y": fraction(output_width, "the output, saturated")},
            settings={
                "drive": port(_FILTER["drive"], "gain*mu*omega/4"),
                "damping": port(_FILTER["damping"], "about (3 - mu)*omega"),
                "omega": port(_FILTER["omega"], "about 2*pi*cutoff/sample_rate"),
            },
            values=values,
        )

    def model(self, x: ArrayLike) -> Floats:
        """y for each x, in floating point."""
        return self._run(
            lambda k, s, x: equations.step(k, s, x)[0], FULL_SCALE * self._series(x=x)[0]
        )

    def _statements(self, b: Scope, flow: OneByOne) -> Variable:
        return loop_filter(b, b.input(flow.item), NEVER)
