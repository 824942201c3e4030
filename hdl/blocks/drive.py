"""The drive's amplitude and phase, on their way to the fast path."""

from amaranth import signed, unsigned

from fmafm.hdl.fast.nco import OFFSET_BITS
from fmafm.hdl.fast.path import FastPath
from fmafm.hdl.image import Sockets, connects
from fmafm.hdl.slow.scope import Scope
from fmafm.hdl.slow.terms import Variable
from fmafm.models.blocks.agc import AGC
from fmafm.models.blocks.drive import DRIVE
from fmafm.models.blocks.pll import PLL


def drive(b: Scope, fast: FastPath, amplitude: Variable, shift: Variable) -> None:
    """The drive leads by `phase` + `lead`·Δf turns.

    The second term makes up for the chain's delay as the frequency moves.
    """
    size = b.frame.set(b.state("amplitude"), amplitude, late=True)
    offset = b.frame.set(b.state("offset"), b.k.phase + shift * b.k.lead, late=True)
    b.m.d.comb += [
        fast.drive_amplitude.eq(b.output(size, signed(b.profile.multiplier_bits))),
        fast.drive_phase.eq(b.output(offset, unsigned(OFFSET_BITS), full_scale=0.5)),
    ]


@connects(DRIVE)
def connect(b: Scope, io: Sockets) -> None:
    drive(b, io.fast, b.of(AGC).s.drive, b.of(PLL).s.shift)
    b.m.d.comb += io.guard.drive_enable.eq(b.direct.enable)
