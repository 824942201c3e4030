"""Automatic gain control as a block."""

import math

from numpy.typing import ArrayLike

from fmafm.gateware import pi
from fmafm.gateware.block import Design, Floats
from fmafm.gateware.flow import OneByOne
from fmafm.gateware.parameters import Parameters, Quantity, fraction
from fmafm.gateware.programmed import Programmed, own_names, port, widths
from fmafm.hdl.blocks.agc import agc
from fmafm.hdl.slow.scope import Scope
from fmafm.hdl.slow.terms import NEVER, Variable
from fmafm.models.blocks import agc as equations
from fmafm.models.vocabulary.block import Record
from fmafm.models.vocabulary.loops import TURN, gain_for

_AGC = equations.AGC


class AGC(Programmed):
    """drive′ = ki·(setpoint − amplitude) − kp·amplitude′, within ±`limit`. Four multipliers.

    `i` takes the measured amplitude in `width` bits, and `o` gives the drive in `output_width`
    bits. The drive starts from zero. A negative one damps a resonator.

    The gains give the closed loop its −3 dB point at `bandwidth`, if the amplitude follows
    `plant_gain`·drive one sample later, with the lag `time_constant`: Q/(π·f0) for a resonator.
    """

    _block = _AGC

    def __init__(
        self,
        *,
        sample_rate: Quantity,
        setpoint: Quantity,
        bandwidth: Quantity,
        time_constant: Quantity = 0.0,
        plant_gain: Quantity = 1.0,
        limit: Quantity = 1.0,
        width: int = 16,
        output_width: int = 32,
        ports: bool = False,
    ) -> None:
        super().__init__(locals())

    @staticmethod
    def _designed(p: Parameters) -> Design:
        rate = p.sample_rate()
        setpoint, bandwidth = p.number("setpoint", "", 0, 1), pi.loop_bandwidth(p, rate)
        lag = p.number("time_constant", "s", 0, 1e7 / rate)
        decay = 1 / lag if lag else math.inf

        def gains(omega: float, gain: float = 1.0) -> dict[str, float]:
            return own_names(_AGC, equations.agc_gains(omega, decay, gain, rate))

        omega = gain_for(bandwidth, lambda w, f: pi.open_loop(gains(w), decay / TURN, rate, f))
        values = gains(omega, pi.plant_gain(p, "plant_gain", gains(omega)))
        values |= {"setpoint": setpoint, "limit": p.number("limit", "", 0, 1)}
        width, output_width = widths(p)
        return Design(
            takes={"amplitude": fraction(width, "as measured")},
            gives={"drive": fraction(output_width, "within the limit, of either sign")},
            settings={
                "setpoint": port(_AGC["setpoint"], "the amplitude to hold"),
                "kp": port(_AGC["kp"], "the proportional gain"),
                "ki": port(_AGC["ki"], "the integral gain, per sample"),
                "limit": port(_AGC["limit"], "the largest drive"),
            },
            values=values | {"mode": _AGC["mode"].pack("run")},
        )

    def model(self, amplitude: ArrayLike) -> Floats:
        """The drive for each amplitude, in floating point."""

        def drive(k: Record, s: Record, amplitude: float) -> float:
            equations.update(k, s, amplitude, amplitude, False)
            return s["drive"]

        return self._run(drive, *self._series(amplitude=amplitude))

    def _statements(self, b: Scope, flow: OneByOne) -> Variable:
        agc(b, b.input(flow.item), b.input(flow.item), off=NEVER)
        return b.s.drive
