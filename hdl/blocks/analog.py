"""The outputs of the `pll` image, and its retract pin."""

from collections.abc import Mapping

from amaranth import Array, Signal, signed

from fmafm.hdl.image import Sockets, connects
from fmafm.hdl.slow.scope import Scope
from fmafm.hdl.slow.terms import Condition, Variable, boost
from fmafm.models.blocks.agc import AGC
from fmafm.models.blocks.analog import ANALOG, CHOICES, HEADROOM, OUTPUTS, SIGNALS
from fmafm.models.blocks.readout import READOUT
from fmafm.models.vocabulary.formats import BOOST, CONVERTER_BITS


def analog(b: Scope, signals: Mapping[str, Variable], well: Condition) -> dict[str, Signal]:
    """gain·signal + offset for each signal, saturated, and the code that each output has chosen.

    Unless all is `well`, Δf reads as `fallback`: at zero, the other controller would lower its tip.
    """
    frame, m = b.frame, b.m
    shift = frame.set(frame.let(signals["shift"]), b.k.fallback, when=~well)
    codes = []
    for name in SIGNALS:
        part = frame.let(boost((shift if name == "shift" else signals[name]) * b.k[f"{name}_gain"]))
        frame.set(b.s[name], b.k[f"{name}_offset"] + boost(part * (HEADROOM / BOOST)))
        codes.append(b.output(b.s[name], signed(CONVERTER_BITS)))
    choices = Array([0, *codes, *[0] * (2 ** len(b.direct.a) - len(CHOICES))])
    outputs = {name: Signal(signed(CONVERTER_BITS), name=f"analog_{name}") for name in OUTPUTS}
    m.d.sync += [output.eq(choices[b.direct[name]]) for name, output in outputs.items()]
    return outputs


@connects(ANALOG)
def connect(b: Scope, io: Sockets) -> None:
    """The pin follows lock and amplitude even where protection is off and latches nothing."""
    guard, reported, well = io.guard, b.of(READOUT).s, Signal()
    troubled = guard.faults.lock | guard.faults.amplitude | guard.causes.as_value().any()
    b.m.d.sync += well.eq(b.direct.ready & guard.oscillating & ~troubled)
    signals = {name: b.of(AGC).s.drive if name == "drive" else reported[name] for name in SIGNALS}
    outputs = analog(b, signals, b.sampled(well))
    io.ports |= {f"analog_{name}": code for name, code in outputs.items()} | {"retract_n": well}
    io.status["serving"] = well
