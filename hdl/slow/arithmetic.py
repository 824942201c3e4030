"""The slow path's multiplier and adder."""

from functools import partial

from amaranth import Cat, Module, Mux, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from fmafm.hdl.fast.timing import delayed
from fmafm.models.vocabulary.formats import BOOST_BITS, OPERAND_BITS, WORD_BITS, WORD_FRACTION

_LOW = OPERAND_BITS - 16  # an unsigned half that still fits a signed 16 × 16 multiplier
_SHIFT = 2 * (OPERAND_BITS - WORD_BITS + WORD_FRACTION) - WORD_FRACTION


class MultiplyAdd(wiring.Component):
    """result = saturate(c ± floor(a·b·(256 if boosted else 1))), on four 16 × 16 multipliers.

    One result a clock. Counted in enabled clocks from `a` and `b`, `boosted` and `negate` are
    taken at 4, `c` at 5, and the outputs are valid at 6. `negative` is the sign of the true sum.
    """

    enable: In(1)
    a: In(signed(OPERAND_BITS))
    b: In(signed(OPERAND_BITS))
    boosted: In(1)
    negate: In(1)
    c: In(signed(WORD_BITS))
    result: Out(signed(WORD_BITS))
    negative: Out(1)
    saturated: Out(1)

    def elaborate(self, platform: object) -> Module:
        m = Module()
        stage = partial(delayed, m, self.enable)

        a_high = stage("a_high", self.a[_LOW:].as_signed())
        b_high = stage("b_high", self.b[_LOW:].as_signed())
        a_low = stage("a_low", Cat(self.a[:_LOW], 0).as_signed())
        b_low = stage("b_low", Cat(self.b[:_LOW], 0).as_signed())

        high_high = stage("high_high", a_high * b_high)
        high_low = stage("high_low", a_high * b_low)
        low_high = stage("low_high", a_low * b_high)
        low_low = stage("low_low", a_low * b_low)

        middle = stage("middle", high_low + low_high)
        outer = stage("outer", Cat(low_low[: 2 * _LOW], high_high).as_signed())
        product = stage("product", Cat(outer[:_LOW], (outer[_LOW:].as_signed() + middle)[:47]))

        # A product beyond ±8 saturates the sum whatever `c` is, so only its sign need go on.
        sign = product[-1]
        width = WORD_BITS + 1
        plain, boosted = product[_SHIFT:], product[_SHIFT - BOOST_BITS :]
        beyond = [p[width - 1 :].any() & ~p[width - 1 :].all() for p in (plain, boosted)]
        term = Mux(self.boosted, boosted[:width], plain[:width])
        term = stage("term", Mux(self.negate, ~term, term).as_signed())
        carry = stage("carry", self.negate)
        huge = stage("huge", Mux(self.boosted, beyond[1], beyond[0]))
        huge_sign = stage("huge_sign", sign ^ self.negate)

        total = stage("total", (Cat(carry, self.c).as_signed() + Cat(carry, term).as_signed())[1:])
        huge, huge_sign = stage("total_huge", huge), stage("total_huge_sign", huge_sign)

        top = total[WORD_BITS - 1 :]
        limit = Mux(self.negative, 2 ** (WORD_BITS - 1), 2 ** (WORD_BITS - 1) - 1)
        m.d.comb += [
            self.negative.eq(Mux(huge, huge_sign, total[-1])),
            self.saturated.eq(huge | (top.any() & ~top.all())),
            self.result.eq(Mux(self.saturated, limit, total[:WORD_BITS])),
        ]
        return m
