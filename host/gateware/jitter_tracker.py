"""The jitter monitor's divider, sampled detector and tracker as a block."""

from amaranth import signed
from numpy.typing import ArrayLike

from fmafm.gateware.block import Design, Floats, may_go_unused
from fmafm.gateware.flow import OneByOne
from fmafm.gateware.parameters import Parameters, Quantity, Word, fraction
from fmafm.gateware.programmed import Programmed, own_names, port, widths
from fmafm.hdl.blocks.tracker import tracker
from fmafm.hdl.fast.mixer import RESIDUAL
from fmafm.hdl.fast.sampler import Sampler
from fmafm.hdl.slow.schedule import READ_INPUT
from fmafm.hdl.slow.scope import Scope
from fmafm.hdl.slow.terms import NEVER, Variable
from fmafm.models.blocks import tracker as equations
from fmafm.models.design.jitter import FASTEST_TRACKER, tracker_coefficients
from fmafm.models.vocabulary.block import Record
from fmafm.models.vocabulary.formats import BOOST, COUNT, OPERAND_BITS
from fmafm.models.vocabulary.sampling import ANGLE_BITS, DIVIDER_BITS

_TRACKER = equations.TRACKER
_PORTS = {
    "divider": "the fewest cycles from one comparison to the next",
    "dither": "the mask of the random bits that are added to it",
    "gain": "the loop filter's input gain",
    "share": "1 with no bandwidth, or else 0",
    "integral_rate": "the integrator's gain, per sample",
    "drive": "the low-pass's input gain, per sample",
    "damping": "the low-pass's rate, per sample",
    "band_out": "the low-pass's weight",
}
_RECIPROCAL = Word(signed(OPERAND_BITS), 2 * BOOST * COUNT, "one over the amplitude")


class JitterTracker(Programmed):
    """ψ follows θ = residual/(amplitude·cos φ), as sampled `rate` times a second. Four multipliers.

    For a signal amplitude·sin(φ + θ), `i` takes its `residual` against a clean oscillator and that
    oscillator's `phase` (φ/π), as `PhaseDetector` and `NCO` give them, in `width` bits. `o` gives
    ψ in radians, which saturates at ±1, in `output_width` bits.

    A divider counts the cycles of the `carrier`, and then takes the next sample near a zero
    crossing. It is ``dithered``, or ``fixed``, which is blind at multiples of the rate. With no
    `bandwidth` ψ holds the last θ. Otherwise that is the unity-gain frequency of a type-2 loop.
    """

    _block = _TRACKER
    # The sampler hands a crossing over two slots after it reads the residual.
    _lead = RESIDUAL + 2 - READ_INPUT

    def __init__(
        self,
        *,
        sample_rate: Quantity,
        carrier: Quantity,
        amplitude: Quantity,
        rate: Quantity,
        bandwidth: Quantity | None = None,
        divider: str = "dithered",
        width: int = 16,
        output_width: int = 32,
        ports: bool = False,
    ) -> None:
        super().__init__(locals())

    @staticmethod
    def _designed(p: Parameters) -> Design:
        hertz = p.sample_rate()
        carrier = p.number("carrier", "Hz", 1e-4 * hertz, 0.48 * hertz)
        amplitude = p.number("amplitude", "", 1e-3, 1)
        asked = p.number("rate", "Hz", carrier / 2 ** (DIVIDER_BITS - 1), min(carrier, hertz / 10))
        rate = carrier / round(carrier / asked)
        slowest = min(1e-5 * hertz, rate / 100)
        bandwidth = p.optional("bandwidth", "Hz", slowest, FASTEST_TRACKER * rate)
        dithered = p.choice("divider", "dithered", "fixed") == "dithered"
        values = tracker_coefficients(carrier, rate, bandwidth, dithered, hertz)
        width, output_width = widths(p, least=ANGLE_BITS)
        return Design(
            takes={
                "residual": fraction(width, "the signal minus amplitude*sin(phase)"),
                "phase": fraction(width, "the clean oscillator's; 1 is half a turn"),
            },
            gives={"jitter": fraction(output_width, "the tracked phase in radians, saturated")},
            settings={name: port(_TRACKER[name], meaning) for name, meaning in _PORTS.items()}
            | {"reciprocal": _RECIPROCAL},
            values=own_names(_TRACKER, values) | {"reciprocal": 1 / amplitude},
        )

    def model(self, residual: ArrayLike, phase: ArrayLike) -> Floats:
        """ψ at each sample, in floating point."""

        def tracked(k: Record, s: Record, residual: float, phase: float) -> float:
            equations.sample(k, s, phase / 2 % 1, residual)
            equations.step(k, s, self._design.values["reciprocal"])
            return s["phase"]

        return self._run(tracked, *self._series(residual=residual, phase=phase))

    def _statements(self, b: Scope, flow: OneByOne) -> Variable:
        b.m.submodules.sampler = sampler = may_go_unused(Sampler(b.profile))
        b.m.d.comb += [
            sampler.enable.eq(flow.enable),
            sampler.slot.eq(flow.slot),
            sampler.clear.eq(flow.flushing),
            sampler.phase.eq(flow.item.phase[-ANGLE_BITS:]),
            sampler.residual.eq(flow.item.residual),
        ]
        constant = b.program.operand(self._design.words["reciprocal"] * COUNT)
        reciprocal = b.input(self.settings.reciprocal) if self._has_ports else constant
        tracker(b, sampler, reciprocal, reset=NEVER)
        return b.s.phase
