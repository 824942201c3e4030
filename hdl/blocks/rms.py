"""The RMS estimator."""

from fmafm.hdl.image import Sockets, connects
from fmafm.hdl.slow.scope import Scope
from fmafm.hdl.slow.terms import Condition, Sum, Variable
from fmafm.hdl.slow.thread import Thread
from fmafm.models.blocks.rms import RMS
from fmafm.models.blocks.tracker import TRACKER
from fmafm.models.vocabulary.block import Rate
from fmafm.models.vocabulary.formats import COUNT, FULL_SCALE


def coupled(thread: Thread, minus_mean: Variable, x: Sum, rate: Variable) -> Variable:
    """y = x − mean, and then mean += rate·y."""
    y = thread.let(minus_mean + x)
    thread.set(minus_mean, minus_mean - y * rate)
    return y


def sum_of_squares(
    thread: Thread, result: Variable, total: Variable, weighted: Variable, ends: Condition
) -> None:
    """`result` = Σ weighted² over the last window.

    With a weight of 1/√terms the sum never exceeds the mean square, so no window is too long for
    it. It saturates at an rms of half full scale.
    """
    late = thread.rate is Rate.STEP
    thread.set(total, total + weighted * weighted)
    thread.set(result, total, when=ends, late=late)
    thread.set(total, 0.0, when=ends, late=late)


def _window(b: Scope) -> tuple[Condition, Condition]:
    """Two conditions, each for one frame in `window`: a window's last, and the one after."""
    frames = b.state("frame")
    b.frame.count(frames)
    # frames ≥ window, put so that the flag is false as a restart leaves it.
    full = b.frame.below(b.k.window, frames * (1 + 2**-20))
    b.frame.set(frames, 0.0, when=full)
    closing = b.sampled(full.value)
    closed = b.sampled(closing.value)
    b.frame.count(b.s.windows, when=closed)
    return closing, closed


def _square_root(b: Scope, renewed: Condition) -> None:
    """`value` = √`square`, rounded down, with one for full scale, 29 frames after `renewed`."""
    frame, root, bit = b.frame, b.state("root"), b.state("bit")
    trial = frame.let(root + bit)
    frame.set(root, trial, when=~frame.below(b.s.square, trial * trial), zero=renewed)
    frame.set(bit, bit * 0.5)
    frame.set(bit, 1.0, when=renewed)
    frame.set(b.s.value, root * (1 / FULL_SCALE), when=frame.below(bit, COUNT))


def rms(b: Scope, x: Variable) -> None:
    """The rms of the step variable `x`, AC-coupled, over each window.

    Every step counts. A look once a frame would favour the comparisons just before that look, and
    the reading of a tone at a multiple of half the frame rate would depend on its phase.
    """
    closing, closed = _window(b)
    weighted = coupled(b.step, b.state("minus_mean"), x * b.k.weight, b.k.coupling)
    sum_of_squares(b.step, b.s.square, b.state("total"), weighted, closing)
    _square_root(b, closed)
    b.publish(closed=closed)


@connects(RMS)
def connect(b: Scope, io: Sockets) -> None:
    rms(b, b.of(TRACKER).s.phase)
