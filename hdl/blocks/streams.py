"""Rows and pixels: averages of the channels, written to the ring as records.

A record is a header and then one word a channel. A row's header is twice its index; a pixel's is
negative, −2·(its index + 1).
"""

from collections.abc import Mapping

from fmafm.hdl.slow.program import Condition, Kind, Program, Role, Variable
from fmafm.models.vocabulary.formats import COUNT, ROW_INDEX_BITS
from fmafm.models.vocabulary.status import PIXEL_CHANNELS, ROW_CHANNELS, present


def _average(
    p: Program, name: str, x: Variable, weight: Variable, send: Condition, clear: Condition
) -> None:
    total = p.state(name)
    p.frame.set(total, total + x * weight, when=send, kind=Kind.EMIT)
    p.frame.set(total, 0.0, when=clear)


def _header(p: Program, index: Variable, sign: float, send: Condition) -> None:
    p.frame.set(Variable(Role.TEMPORARY), index * sign, when=send, kind=Kind.EMIT)


def rows(p: Program, channels: Mapping[str, Variable], room: Condition) -> Condition:
    """While `row_channels` has `on` set, sum each chosen channel times `row_weight` over
    `row_frames` frames. With no `room` the whole row is dropped, which the result reports; the
    index counts on, so the host knows exactly which rows are missing.
    """
    frame = p.frame
    chosen = p.switches("row_channels")
    off = ~chosen["on"]
    frames, index = p.state("row_frame"), p.state("row_index")
    frame.count(frames)
    ends = ~frame.below(frames, p.setting("row_frames")) & ~off
    clear, send = ends | off, ends & room
    frame.set(frames, 0.0, when=clear)

    _header(p, index, 1.0, send)
    frame.count(index, when=ends)
    frame.set(index, 0.0, when=off | ~frame.below(index, COUNT * 2**ROW_INDEX_BITS))
    for name in present(ROW_CHANNELS, p.profile.features):
        weight = p.setting("row_weight")
        _average(p, f"row_{name}", channels[name], weight, send & chosen[name], clear)
    return ends & ~room


def pixels(
    p: Program,
    channels: Mapping[str, Variable],
    weight: Variable,
    ends: Condition,
    idle: Condition,
    recording: Condition,
) -> None:
    """Average each channel over a pixel, weighted by the distance covered rather than by time."""
    index = p.state("pixel_index")
    send, clear = ends & recording, ends | idle
    p.frame.count(index, when=ends)
    _header(p, index, -1.0, send)
    p.frame.set(index, 0.0, when=idle)
    for name in present(PIXEL_CHANNELS, p.profile.features):
        _average(p, f"pixel_{name}", channels[name], weight, send, clear)
