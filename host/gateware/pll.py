"""The PLL by itself, for other people's designs."""

from dataclasses import replace

from amaranth import Module, signed
from amaranth.lib import stream, wiring
from amaranth.lib.wiring import In, Out

from fmafm.gateware.block import may_go_unused
from fmafm.gateware.parameters import Parameters, Quantity
from fmafm.hdl.blocks.detector import detector
from fmafm.hdl.blocks.lock import watch_pll
from fmafm.hdl.blocks.pll import pll
from fmafm.hdl.fast.path import FastPath
from fmafm.hdl.fast.timing import aligned
from fmafm.hdl.processor import add_processor
from fmafm.hdl.slow.program import Program
from fmafm.hdl.slow.terms import ALWAYS
from fmafm.models.blocks.detector import DETECTOR
from fmafm.models.blocks.lock import LOCK
from fmafm.models.blocks.pll import PLL as LOOP
from fmafm.models.design.coefficients import pll_coefficients
from fmafm.models.design.defaults import resolve_pll
from fmafm.models.tables.images import profile_for
from fmafm.models.tables.registers import REGISTERS
from fmafm.models.tables.settings import Settings
from fmafm.models.vocabulary.block import Block, Rate
from fmafm.models.vocabulary.formats import CONVERTER_BITS

_OUTPUT = Block("output", Rate.FRAME)


class PLL(wiring.Component):
    """The controller's tracking PLL, with its settings fixed when it is built. Seven multipliers.

    All three arguments are in hertz, and `bandwidth` is the closed loop's −3 dB point at any input
    level from 5 % of full scale. `board` chooses the trade: ``icebreaker`` takes a sample at most
    every 36 clocks with 16-bit multipliers, ``ulx3s`` every 3 with 18-bit ones. Samples may come
    at any slower pace, evenly or not, with the same results. For some clocks after reset the
    stream is not ready.

    `frequency` is the oscillator's, in units of `sample_rate`/2³². It, `amplitude` (of the input,
    in its units) and `locked` are renewed every 10 (``icebreaker``) or 250 (``ulx3s``) samples.
    `phase` is in units of 2⁻³² turn and wraps; the input is amplitude·sin(phase).
    """

    samples: In(stream.Signature(signed(CONVERTER_BITS)))
    frequency: Out(32)
    phase: Out(32)
    amplitude: Out(signed(CONVERTER_BITS))
    locked: Out(1)

    def __init__(
        self,
        *,
        sample_rate: Quantity,
        center: Quantity,
        bandwidth: Quantity,
        board: str = "icebreaker",
    ) -> None:
        may_go_unused(self)  # a refusal is the only message
        self._parameters = p = Parameters({"sample_rate": sample_rate})
        profile = replace(profile_for(board), scarce_ram=False).at_rate(p.sample_rate())
        settings = Settings.from_mapping({"pll.center": center, "pll.bandwidth": bandwidth})
        settings, self._profile = resolve_pll(settings, profile), profile
        p.show("center", settings.pll.center, "Hz")
        p.show("bandwidth", settings.pll.bandwidth, "Hz")
        p.shown["board"] = board
        values = pll_coefficients(settings, profile, driven=False)
        self._words = {name: REGISTERS[name].encode(value) for name, value in values.items()}
        super().__init__()
        may_go_unused(self, False)

    def elaborate(self, platform: object) -> Module:
        m = Module()
        fast, p = FastPath(self._profile), Program(self._profile)
        detecting, looping, locking, b = map(p.add, (DETECTOR, LOOP, LOCK, _OUTPUT))
        detector(detecting, fast)
        pll(looping, fast, closed=ALWAYS)
        watch_pll(locking)
        tracked = b.frame.set(
            b.state("frequency"), looping.k.center + looping.s.shift * looping.k.range
        )
        m.d.comb += [
            self.frequency.eq(b.output(tracked, signed(32))),
            self.amplitude.eq(b.output(detecting.s.amplitude, signed(CONVERTER_BITS))),
            self.phase.eq(aligned(fast.phase, 32)),
            self.locked.eq(locking.flags.tracking.value),
        ]
        pacer, _ = add_processor(m, p, fast, self._words)
        wiring.connect(m, wiring.flipped(self.samples), pacer.samples)
        return m
