"""The multiplier phase detector as a block."""

import numpy as np
from amaranth import Module, Mux, Signal, Value
from numpy.typing import ArrayLike

from fmafm.gateware.block import Design, Floats, Streamed
from fmafm.gateware.flow import Pipelined, latency
from fmafm.gateware.parameters import Parameters, Quantity, fraction
from fmafm.hdl.fast.mixer import IN_PHASE, QUADRATURE, Mixer
from fmafm.hdl.fast.nco import COS, LOOKUP, SIN
from fmafm.hdl.fast.timing import Widths

_FIRST = SIN + LOOKUP


class PhaseDetector(Streamed):
    """residual = sample − offset − amplitude·sin, times cos and times sin. Two multipliers.

    `i` takes `sample`, and the reference's `sin` and `cos`. `o` gives `quadrature` (residual·cos),
    `in_phase` (residual·sin) and `residual`, which saturates. All have `width` bits.

    For a sample of A·sin(φ + θ) the quadrature averages (A/2)·sin θ. An `amplitude` of zero gives
    the plain multiplier. One of A also removes the ripple at twice the frequency, near θ = 0.
    """

    def __init__(
        self,
        *,
        amplitude: Quantity = 0.0,
        offset: Quantity = 0.0,
        width: int = 16,
        ports: bool = False,
    ) -> None:
        super().__init__(locals())
        self._widths = Widths(len(self.i.payload.sample))
        self.interval = self._widths.clocks_per_sample
        self.latency = latency(_FIRST, IN_PHASE)

    @staticmethod
    def _designed(p: Parameters) -> Design:
        amplitude, offset = p.number("amplitude", "", 0, 1), p.number("offset", "", -1, 1)
        width = p.integer("width", 8, 18)
        return Design(
            takes={
                "sample": fraction(width, "the signal"),
                "sin": fraction(width, "the reference"),
                "cos": fraction(width, "the reference, a quarter turn ahead"),
            },
            gives={
                "quadrature": fraction(width, "residual*cos"),
                "in_phase": fraction(width, "residual*sin"),
                "residual": fraction(width, "sample - offset - amplitude*sin, saturated"),
            },
            settings={
                "amplitude": fraction(width, "of the tone that is taken from the signal"),
                "offset": fraction(width, "taken from the signal"),
            },
            values={"amplitude": amplitude, "offset": offset},
        )

    def model(self, sample: ArrayLike, sin: ArrayLike, cos: ArrayLike) -> dict[str, Floats]:
        """`quadrature`, `in_phase` and `residual` for each sample, in floating point."""
        sample, sin, cos = self._series(sample=sample, sin=sin, cos=cos)
        k = self._design.values
        residual = np.clip(sample - k["offset"] - k["amplitude"] * sin, -1, 1)
        return {"quadrature": residual * cos, "in_phase": residual * sin, "residual": residual}

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.mixer = mixer = Mixer(self._widths, arrival=_FIRST)
        flow = Pipelined(m, self.i, self.o, self.interval, _FIRST, IN_PHASE)
        item = self.i.payload

        def take(name: str, value: Value) -> Signal:
            return flow.slots.hold(name, value, _FIRST - 1)

        # The product of −1 and −1 would wrap, so a reference of −1 is raised by one LSB.
        sin, cos = (
            take(name, item[name] | (item[name] == -(2 ** (len(item[name]) - 1))).as_unsigned())
            for name in ("sin", "cos")
        )
        m.d.comb += [
            mixer.enable.eq(flow.enable),
            mixer.slot.eq(flow.slot),
            mixer.sample.eq(take("sample", item.sample)),
            mixer.wave.eq(Mux(flow.slots.at(COS + LOOKUP), cos, sin)),
            mixer.dc.eq(self._setting("offset")),
            mixer.amplitude.eq(self._setting("amplitude")),
            # The drive's slot goes unused. With the same factor in it, no multiplexer is built.
            mixer.drive_amplitude.eq(mixer.amplitude),
        ]
        residual = flow.slots.hold("residual", mixer.residual, QUADRATURE - 1, IN_PHASE)
        flow.give(mixer.quadrature, mixer.in_phase, residual)
        return m
