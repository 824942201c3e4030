"""The RMS estimator as a block."""

from numpy.typing import ArrayLike

from fmafm.gateware.block import Design, Floats
from fmafm.gateware.flow import OneByOne
from fmafm.gateware.parameters import Parameters, Quantity, fraction
from fmafm.gateware.programmed import Programmed, port, widths
from fmafm.hdl.blocks.rms import rms
from fmafm.hdl.slow.scope import Scope
from fmafm.hdl.slow.terms import Variable
from fmafm.models.blocks import rms as equations
from fmafm.models.vocabulary.block import Record
from fmafm.models.vocabulary.loops import rate
from fmafm.models.vocabulary.sampling import LONGEST_WINDOW, ROOT_FRAMES

_RMS = equations.RMS


class RMS(Programmed):
    """The root mean square of x over each `window`, after AC coupling. Four multipliers.

    `i` takes x in `width` bits. `o` gives the newest result in `output_width` bits, and zero until
    there is one. The root takes a bit a sample, so a result comes 30 samples after its window's
    last. The window is rounded to whole samples, and the first has one more than the others,
    so of n samples it reads 1/(2n) high. `coupling` is the corner of a first-order high-pass, and
    zero keeps the DC.
    """

    _block = _RMS
    # The statements saturate at an rms of one half, so the input is halved and the result doubled.
    _full_scale = 0.5

    def __init__(
        self,
        *,
        sample_rate: Quantity,
        window: Quantity,
        coupling: Quantity = 0.0,
        width: int = 16,
        output_width: int = 32,
        ports: bool = False,
    ) -> None:
        super().__init__(locals())

    @staticmethod
    def _designed(p: Parameters) -> Design:
        hertz = p.sample_rate()
        count = round(hertz * p.number("window", "s", ROOT_FRAMES / hertz, LONGEST_WINDOW / hertz))
        coupling = rate(p.number("coupling", "Hz", 0, hertz / 50), hertz)
        width, output_width = widths(p)
        return Design(
            takes={"x": fraction(width, "the input")},
            gives={"rms": fraction(output_width, "of the newest window that is worked out")},
            settings={
                "coupling": port(_RMS["coupling"], "the rate of the AC coupling, per sample"),
                "window": port(_RMS["window"], f"in samples, {ROOT_FRAMES} or more"),
                "weight": port(_RMS["weight"], "one over the square root of the window"),
            },
            values={"coupling": coupling, "window": count, "weight": count**-0.5},
        )

    def model(self, x: ArrayLike) -> Floats:
        """The newest rms at each x, in floating point."""

        def newest(k: Record, s: Record, x: float) -> float:
            equations.update(k, s)
            equations.step(k, s, x * self._full_scale)
            return s["value"] / self._full_scale

        return self._run(newest, *self._series(x=x))

    def _statements(self, b: Scope, flow: OneByOne) -> Variable:
        rms(b, b.step.let(b.input(flow.item) * self._full_scale))
        return b.s.value
