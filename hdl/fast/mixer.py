"""The multiplier phase detector. The proportional term and the drive use its idle slots."""

from amaranth import Module, Mux, Value, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from fmafm.hdl.fast.nco import CORRECTION, COS, DRIVE, LOOKUP, SIN
from fmafm.hdl.fast.timing import Sizes, Slots, rounded, saturated

# The slots from which each value is valid, counted from the sample's arrival at the fast path.
MULTIPLY = 2
RESIDUAL = SIN + LOOKUP + MULTIPLY + 2
QUADRATURE = RESIDUAL + MULTIPLY + 1
IN_PHASE = QUADRATURE + 2
TONE = DRIVE + LOOKUP + MULTIPLY


class Mixer(wiring.Component):
    """Products of a sample x and the oscillator's `wave`, as fractions, on two multipliers.

        residual = x − dc − amplitude·sin φ                        (saturates)
        quadrature = residual·cos φ,   in_phase = residual·sin φ   (rounded to nearest)
        rectified = max(x − dc, 0)                                 (from slot `RESIDUAL`)

    These last for a period. `sample` is taken at slot `arrival`, and `wave` in the slots where the
    `NCO` shows it. It must stay above −1. Two more products last for one slot: `correction` is
    gain·quadrature at `CORRECTION`, and `tone` is drive_amplitude times the third wave at `TONE`.
    """

    def __init__(self, profile: Sizes, arrival: int = 0) -> None:
        self._period, self._arrival = profile.clocks_per_sample, arrival
        value = signed(profile.multiplier_bits)
        inputs = ("sample", "wave", "dc", "amplitude", "gain", "drive_amplitude")
        outputs = ("residual", "quadrature", "in_phase", "rectified", "tone")
        super().__init__(
            {
                "enable": In(1),
                "slot": In(range(self._period)),
                **dict.fromkeys(inputs, In(value)),
                **dict.fromkeys(outputs, Out(value)),
                "correction": Out(signed(2 * value.width - 2)),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        bits = len(self.sample)
        slots = Slots(m, self.enable, self.slot, self._period)

        def multiply(name: str, a: Value, b: Value) -> Value:
            return slots.every(name, slots.every(f"{name}_a", a) * slots.every(f"{name}_b", b))

        def during(time: int) -> Value:
            return slots.every("during", slots.at(time - 1))

        level = Mux(during(DRIVE + LOOKUP), self.drive_amplitude, self.amplitude)
        m.d.comb += self.tone.eq(rounded(multiply("tone", self.wave, level), bits))

        centred = slots.hold("centred", self.sample - self.dc, self._arrival, RESIDUAL - 1)
        estimate = slots.every("estimate", self.tone)
        difference = slots.hold("difference", centred - estimate, RESIDUAL - 1)
        m.d.comb += self.residual.eq(saturated(difference, bits))

        cos = slots.hold("cos", self.wave, COS + LOOKUP, RESIDUAL)
        sin = slots.hold("sin", self.wave, SIN + LOOKUP, RESIDUAL + 2)
        correcting = during(CORRECTION - MULTIPLY)
        mixed = multiply(
            "mixed",
            Mux(correcting, self.quadrature, self.residual),
            Mux(correcting, self.gain, Mux(during(RESIDUAL), cos, sin)),
        )
        slots.load(self.quadrature, rounded(mixed, bits), QUADRATURE - 1)
        positive = Mux(centred < 0, 0, saturated(centred, bits))
        m.d.comb += [
            self.in_phase.eq(slots.hold("in_phase", rounded(mixed, bits), IN_PHASE - 1)),
            self.rectified.eq(slots.hold("rectified", positive, RESIDUAL - 1)),
            self.correction.eq(mixed[:-2]),
        ]
        return m
