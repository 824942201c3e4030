"""The oscillator as a block."""

import numpy as np
from amaranth import Module, Mux, Signal
from numpy.typing import ArrayLike

from fmafm.gateware.block import Design, Floats, Streamed
from fmafm.gateware.flow import Pipelined, latency
from fmafm.gateware.parameters import Parameters, Quantity, fraction
from fmafm.hdl.fast import nco
from fmafm.hdl.fast.timing import Widths, aligned

_SIN, _COS = nco.SIN + nco.LOOKUP, nco.COS + nco.LOOKUP


class NCO(Streamed):
    """φ[n+1] = φ[n] + 2π·frequency/sample_rate + π·shift[n], from φ[0] = 0. One multiplier.

    `i` takes the shift in `phase_width` bits, with 1 for half the sample rate. `o` gives `sin`,
    `cos` and `phase` (φ/π, which wraps) in `width` bits. The waves are within 3.5 LSBs of the
    true ones, and never reach ±1.
    """

    def __init__(
        self,
        *,
        sample_rate: Quantity,
        frequency: Quantity,
        width: int = 16,
        phase_width: int = 32,
        ports: bool = False,
    ) -> None:
        super().__init__(locals())
        self._widths = Widths(len(self.o.payload.sin), len(self.i.payload))
        self.interval = self._widths.clocks_per_sample
        self.latency = latency(nco.SIN, _COS)

    @staticmethod
    def _designed(p: Parameters) -> Design:
        nyquist = p.sample_rate() / 2
        frequency = p.number("frequency", "Hz", -nyquist, nyquist)
        width, phase_width = p.integer("width", 12, 18), p.integer("phase_width", 18, 48)
        return Design(
            takes={"shift": fraction(phase_width, "added to frequency; 1 is sample_rate/2")},
            gives={
                "sin": fraction(width, "the sine of the phase"),
                "cos": fraction(width, "the cosine of the phase"),
                "phase": fraction(width, "before this item's step; 1 is half a turn"),
            },
            settings={"frequency": fraction(phase_width, "1 is sample_rate/2")},
            values={"frequency": frequency / nyquist},
        )

    def model(self, shift: ArrayLike) -> dict[str, Floats]:
        """`sin`, `cos` and `phase` for each shift, in floating point."""
        steps = self._series(shift=shift)[0] + self._design.values["frequency"]
        phase = (np.cumsum(steps) - steps + 1) % 2 - 1
        return {"sin": np.sin(np.pi * phase), "cos": np.cos(np.pi * phase), "phase": phase}

    def elaborate(self, platform: object) -> Module:
        m = Module()
        m.submodules.oscillator = oscillator = nco.NCO(self._widths)
        flow = Pipelined(m, self.i, self.o, self.interval, nco.SIN, _COS)
        # A period with no item takes a step of zero.
        step = Signal.like(oscillator.frequency)
        asked = Mux(self.i.valid, self._setting("frequency") + self.i.payload, 0)
        flow.slots.load(step, asked, nco.CORRECTION - 1)
        m.d.comb += [
            oscillator.enable.eq(flow.enable),
            oscillator.slot.eq(flow.slot),
            oscillator.frequency.eq(step),
        ]
        phase = aligned(oscillator.phase, self._widths.multiplier_bits)
        flow.give(
            flow.slots.hold("sin", oscillator.wave, _SIN),
            oscillator.wave,
            flow.slots.hold("phase", phase, nco.SIN, _COS),
        )
        return m
