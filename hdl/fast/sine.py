"""The sine of a phase."""

from functools import partial
from math import pi, sin

from amaranth import Cat, Module, Mux, signed
from amaranth.lib import data, wiring
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from fmafm.hdl.fast.timing import delayed

_GUARD_BITS = 3


class Sine(wiring.Component):
    """y = floor(peak·sin 2π(phase + ½ LSB)), from a quarter-wave table and one multiplier.

    `phase` is in turns and wraps. The peak is 1¾ LSB short of full scale, so that no product
    with it reaches +1. The error is under 0.75 LSB about a mean of −0.5 LSB. One result a
    clock, `latency` enabled clocks later.
    """

    latency = 4

    def __init__(self, bits: int) -> None:
        if not 12 <= bits <= 18:
            raise ValueError(f"the sine has 12 to 18 bits, not {bits}")
        self._bits = bits
        self._index_bits = bits // 2
        self.phase_bits = bits + 5
        super().__init__({"enable": In(1), "phase": In(self.phase_bits), "y": Out(signed(bits))})

    def _tables(self) -> tuple[list[int], list[int]]:
        """Chords of the first quadrant, each raised by half its sag, and their rises."""
        count = 2**self._index_bits
        angle = pi / 2 / count
        peak = (2 ** (self._bits - 1) - 1.75) * 2**_GUARD_BITS * (1 + angle**2 / 16)
        knots = [round(peak * sin(angle * i)) for i in range(count + 1)]
        # The one makes up for two roundings down: the interpolation's and the guard bits'.
        return [knot + 1 for knot in knots[:-1]], [knots[i + 1] - knots[i] for i in range(count)]

    def elaborate(self, platform: object) -> Module:
        m = Module()
        stage = partial(delayed, m, self.enable)

        starts, rises = self._tables()
        falling, negative = self.phase[-2], self.phase[-1]
        folded = Mux(falling, ~self.phase[:-2], self.phase[:-2])
        fraction, index = folded[: -self._index_bits], folded[-self._index_bits :]

        chord = data.StructLayout(
            {"start": max(starts).bit_length(), "rise": max(rises).bit_length()}
        )
        table = [{"start": start, "rise": rise} for start, rise in zip(starts, rises, strict=True)]
        m.submodules.chords = chords = Memory(shape=chord, depth=len(table), init=table)
        port = chords.read_port()
        m.d.comb += [port.addr.eq(index), port.en.eq(self.enable)]

        rise = stage("rise", port.data.rise)
        part = stage("part", rise * stage("fraction", stage("fraction", fraction)))
        start = stage("start", stage("start", port.data.start))
        magnitude = stage("magnitude", (start + part[len(fraction) :])[_GUARD_BITS:])
        for _ in range(self.latency):
            negative = stage("negative", negative)
        positive = Cat(magnitude[: self._bits - 1], 0)
        m.d.comb += self.y.eq(Mux(negative, ~positive, positive))
        return m
