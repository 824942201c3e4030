"""The jitter monitor's divider, and the two samples that it takes each time it runs out."""

from math import cos, pi

from amaranth import Cat, Module, Mux, Signal, Value, signed
from amaranth.lib import wiring
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from fmafm.hdl.fast.mixer import RESIDUAL
from fmafm.hdl.fast.timing import Slots
from fmafm.models.vocabulary.profile import Profile
from fmafm.models.vocabulary.sampling import (
    ANGLE_BITS,
    CYCLE_LEAD,
    DIVIDER_BITS,
    LFSR_SEED,
    LFSR_TAPS,
    NEAR,
    OCTANT,
    PATIENCE,
)

# Slots, counted from a sample's arrival. They differ modulo 3.
_WRAP, _COUNT, _CHOOSE = 1, 2, 3


class _DecodedSlots(Slots):
    """Decodes each slot a clock ahead, which keeps the comparison out of the enables' paths."""

    def __init__(self, m: Module, enable: Value, slot: Value, period: int) -> None:
        super().__init__(m, enable, slot, period)
        self._now = [self.every("now", slot == (time - 1) % period) for time in range(period)]

    def at(self, time: int) -> Value:
        return self._now[time % len(self._now)]


class Sampler(wiring.Component):
    """Runs out every `divider` + (random bits & `dither`) cycles of the oscillator. No multiplier.

    It then takes the first residual within `NEAR` of a zero crossing, and the first as near a peak.
    After `PATIENCE` cycles without one, 45° will do, which some sample always meets.

    `crossing` is the residual plus ½ LSB, times the sign of cos φ, so it is positive when the input
    is ahead; `secant` is 1/|2·cos φ|. Both change as the fast path's sums do, and `hit` is high for
    the step that follows a new one. `peak` has the sign of sin φ, and `offset` is its distance from
    the peak, with 1 for 45°. These two change at once. All ranges are −4 to 4.
    """

    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        bits = profile.multiplier_bits
        super().__init__(
            {
                "enable": In(1),
                "slot": In(range(profile.clocks_per_sample)),
                "clear": In(1),
                "phase": In(ANGLE_BITS),
                "residual": In(signed(bits)),
                "divider": In(DIVIDER_BITS),
                "dither": In(DIVIDER_BITS),
                "hit": Out(1),
                "crossing": Out(signed(bits + 1)),
                "secant": Out(signed(18)),
                "peak": Out(signed(bits + 1)),
                "offset": Out(signed(ANGLE_BITS + 1)),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        slots = _DecodedSlots(m, self.enable, self.slot, self._profile.clocks_per_sample)
        angle = slots.hold("angle", self.phase, 0)
        late = slots.hold("late", (self.phase + CYCLE_LEAD)[ANGLE_BITS - 1], 0)
        wrapped = slots.hold("wrapped", slots.hold("was_late", late, _WRAP) & ~late, _WRAP)
        due = self._divide(m, slots, wrapped)

        to_crossing = angle[:-2] ^ angle[-2].replicate(ANGLE_BITS - 2)
        crossing, peak = (
            slots.hold(name, self._choose(m, slots, distance, wrapped, due), _CHOOSE, RESIDUAL)
            for name, distance in (("at_crossing", to_crossing), ("at_peak", ~to_crossing))
        )
        quadrant = slots.hold("quadrant", angle[-2:], _CHOOSE, RESIDUAL)
        distance = slots.hold("distance", to_crossing[:-1], _CHOOSE, RESIDUAL)

        def residual(negative: Value) -> Value:
            return Cat(1, self.residual ^ negative.replicate(len(self.residual)))

        with m.If(peak):
            slots.load(self.peak, residual(quadrant[1]), RESIDUAL)
            slots.load(self.offset, Cat(1, ~distance), RESIDUAL)
        self._hand_over(m, slots, crossing, residual(quadrant.xor()), distance)
        with m.If(self.clear):
            m.d.sync += [self.peak.eq(0), self.offset.eq(0)]
        return m

    def _divide(self, m: Module, slots: Slots, wrapped: Value) -> Value:
        """Whether the cycle that has just begun is the one to sample. The LFSR steps each cycle."""
        lfsr = Signal(max(LFSR_TAPS), init=LFSR_SEED)
        left = Signal(DIVIDER_BITS + 1)
        ending = slots.hold("ending", left[1:] == 0, _WRAP)
        interval = slots.hold("interval", self.divider + (lfsr[:DIVIDER_BITS] & self.dither), _WRAP)
        with m.If(wrapped):
            slots.load(lfsr, Cat(Cat(lfsr[tap - 1] for tap in LFSR_TAPS).xor(), lfsr), _COUNT)
            slots.load(left, Mux(ending, interval, left - 1), _COUNT)
        with m.If(self.clear):
            m.d.sync += [lfsr.eq(LFSR_SEED), left.eq(0)]
        return wrapped & ending

    def _choose(
        self, m: Module, slots: Slots, distance: Value, wrapped: Value, due: Value
    ) -> Value:
        """At slot `_CHOOSE`: whether to take this sample, which is `distance` from the target."""
        armed, waited = Signal(), Signal(range(PATIENCE + 1))
        near = slots.hold("near", distance < NEAR, _COUNT)
        taken = armed & (near | ((waited == PATIENCE) & (distance < OCTANT)))
        with m.If(due):
            slots.load(armed, 1, _COUNT)
        with m.If(armed & wrapped & (waited != PATIENCE)):
            slots.load(waited, waited + 1, _COUNT)
        with m.If((taken & self.enable & slots.at(_CHOOSE)) | self.clear):
            m.d.sync += [armed.eq(0), waited.eq(0)]
        return taken

    def _hand_over(
        self, m: Module, slots: Slots, taken: Value, residual: Value, distance: Value
    ) -> None:
        """Keep a crossing until its step ends, and hold it for the whole of the next."""
        count, period = self._profile.samples_per_step, self._profile.clocks_per_sample
        index = Signal(range(count))
        slots.load(index, Mux(index == count - 1, 0, index + 1), period - 1)
        closing = slots.hold("closing", index == (RESIDUAL // period - 1) % count, RESIDUAL)

        secants = [round(2**14 / cos(pi / 4 * (i + 0.5) / OCTANT)) for i in range(OCTANT)]
        m.submodules.secants = table = Memory(shape=15, depth=OCTANT, init=secants)
        port = table.read_port()
        m.d.comb += [port.addr.eq(distance), port.en.eq(taken & self.enable & slots.at(RESIDUAL))]
        waiting, kept = Signal(), Signal.like(self.crossing, reset_less=True)
        with m.If(taken):
            slots.load(waiting, 1, RESIDUAL)
            slots.load(kept, residual, RESIDUAL)
        with m.If(closing):
            slots.load(waiting, 0, RESIDUAL + 1)
            slots.load(self.hit, waiting, RESIDUAL + 1)
        with m.If(closing & waiting):
            slots.load(self.crossing, kept, RESIDUAL + 1)
            slots.load(self.secant, port.data, RESIDUAL + 1)
        with m.If(self.clear):
            m.d.sync += [index.eq(0), waiting.eq(0), self.hit.eq(0), self.secant.eq(0)]
