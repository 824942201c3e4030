"""Automatic distance control as a block."""

import math

from amaranth import unsigned
from numpy.typing import ArrayLike

from fmafm.gateware import pi
from fmafm.gateware.block import Design, Floats
from fmafm.gateware.flow import OneByOne
from fmafm.gateware.parameters import Parameters, Quantity, Word, fraction
from fmafm.gateware.programmed import Programmed, own_names, port, widths
from fmafm.hdl.blocks.distance import distance
from fmafm.hdl.slow.scope import Scope
from fmafm.hdl.slow.terms import NEVER, Condition, Variable
from fmafm.models.blocks import distance as equations
from fmafm.models.vocabulary.block import Record
from fmafm.models.vocabulary.formats import FULL_SCALE
from fmafm.models.vocabulary.loops import gain_for

_DISTANCE = equations.DISTANCE
_LEAST_ERROR = 256 * _DISTANCE["approach_error"].step


class DistanceControl(Programmed):
    """z′ = ki·(setpoint − shift) − kp·shift′, with the shift low-passed first. Four multipliers.

    `i` takes the frequency `shift` in `width` bits, and the bit `retract`. `o` gives z, which
    saturates, in `output_width` bits. Z is the tip's height, and `retract` puts it at the top.
    It starts from zero, which is mid-range: set `retract` in the first item to start from the top.

    The gains give the closed loop its −3 dB point at `bandwidth`, if the shift follows `slope`·z
    one sample later, through a low-pass at `detector_bandwidth`. The integral term lowers z by no
    more than `approach_speed`. None stands for no low-pass, and for no limit.
    """

    _block = _DISTANCE

    def __init__(
        self,
        *,
        sample_rate: Quantity,
        setpoint: Quantity,
        bandwidth: Quantity,
        slope: Quantity,
        detector_bandwidth: Quantity | None = None,
        approach_speed: Quantity | None = None,
        width: int = 16,
        output_width: int = 32,
        ports: bool = False,
    ) -> None:
        super().__init__(locals())

    @staticmethod
    def _designed(p: Parameters) -> Design:
        rate = p.sample_rate()
        setpoint, bandwidth = p.number("setpoint", "", -1, 1), pi.loop_bandwidth(p, rate)
        lag = p.optional("detector_bandwidth", "Hz", bandwidth, rate) or math.inf

        def gains(ki: float) -> dict[str, float]:
            return own_names(_DISTANCE, equations.distance_gains(ki, bandwidth, lag, rate))

        crossover = gain_for(bandwidth, lambda g, f: pi.open_loop(gains(g), lag, rate, f))
        ki = crossover / pi.plant_gain(p, "slope", gains(crossover))
        speed = p.optional("approach_speed", "1/s", _LEAST_ERROR * ki, rate) or math.inf
        width, output_width = widths(p)
        return Design(
            takes={
                "shift": fraction(width, "falls as the tip nears the sample"),
                "retract": Word(unsigned(1), 1, "puts z at the top"),
            },
            gives={"z": fraction(output_width, "the tip's height, saturated; 0 after a reset")},
            settings={
                "setpoint": port(_DISTANCE["setpoint"], "the shift to hold"),
                "rate": port(_DISTANCE["rate"], "of the low-pass on the shift, per sample"),
                "kp": port(_DISTANCE["kp"], "the proportional gain"),
                "ki": port(_DISTANCE["ki"], "the integral gain, per sample"),
                "approach_error": port(_DISTANCE["approach_error"], "the most that lowers z"),
            },
            values=gains(ki)
            | {"setpoint": setpoint, "approach_error": min(speed / ki, 1.0)}
            | {"mode": _DISTANCE["mode"].pack("feedback")},
        )

    def model(self, shift: ArrayLike, retract: ArrayLike = False) -> Floats:
        """z for each shift, in floating point."""

        def height(k: Record, s: Record, shift: float, retract: float) -> float:
            equations.update(k, s, shift, 0.0, -1.0, bool(retract), False)
            return s["z"]

        return self._run(height, *self._series(shift=shift, retract=retract))

    def _statements(self, b: Scope, flow: OneByOne) -> Variable:
        moved, bottom = b.program.operand(0.0), b.program.operand(-FULL_SCALE)
        distance(
            b, b.input(flow.item.shift), moved, bottom, Condition(flow.item.retract), lagging=NEVER
        )
        return b.s.z
