"""The loop filter."""

from fmafm.hdl.slow.scope import Scope
from fmafm.hdl.slow.terms import Condition, Kind, Operand, Variable


def loop_filter(
    b: Scope,
    error: Variable,
    reset: Condition,
    rest: Operand = 0.0,
    *,
    watched: bool = False,
    into: Variable | None = None,
) -> Variable:
    """u = (Kp + Ki/s + (b1·s + b0)/(s² + a1·s + a0))·error, once a step:

        scaled = gain·error
        band += drive·error − damping·band − omega·low
        u = integral + share·scaled + band_out·band + low_out·low
        integral += integral_rate·scaled
        low += omega·band

    The second-order section is in state-variable form,
    so a cut-off of 1e-5 of the step rate keeps 11 bits, and with no damping it is symplectic and
    loses no energy. All states are in the output's units, so a new gain moves the output only
    through `share`, in proportion to the error. They saturate at the ends of the range, which is
    the anti-windup. While `reset` holds, each frame ends with the integral at `rest` and the
    section empty. A filter that is `watched` reports its saturation. u is the state `into`, if
    that is given.
    """
    step, k, kind = b.step, b.k, Kind.WATCHED if watched else Kind.WRITE
    integral, band, low = map(b.state, ("integral", "band", "low"))

    scaled = step.let(error * k.gain)
    held = integral + low * k.low_out
    u = step.set(into, held) if into else step.let(held)
    decayed = step.let(band - band * k.damping)
    step.set(decayed, decayed - low * k.omega)
    step.set(band, decayed + error * k.drive, kind=kind)
    step.set(u, u + scaled * k.share, kind=kind)
    step.set(u, u + band * k.band_out, kind=kind)
    step.set(integral, integral + scaled * k.integral_rate, kind=kind)
    step.set(low, low + band * k.omega, kind=kind)

    for state, value in ((integral, rest), (band, 0.0), (low, 0.0)):
        step.set(state, value, when=reset, late=True)
    return u
