"""Rows. Each is a record in the ring: twice its index, and then one word a channel."""

from collections.abc import Mapping

from fmafm.hdl.image import Sockets, connects
from fmafm.hdl.slow.scope import Scope
from fmafm.hdl.slow.terms import Condition, Variable
from fmafm.models.blocks.rows import ROWS
from fmafm.models.tables.channels import row_channels
from fmafm.models.vocabulary.formats import COUNT, ROW_INDEX_BITS


def rows(b: Scope, channels: Mapping[int, Variable], room: Condition) -> Condition:
    """While the setting `channels` has `on` set, sum each chosen one times `weight` over `frames`.

    `channels` are given by their place in a row. With no `room` the whole row is dropped, which
    the result reports; the index counts on, so the host knows exactly which rows are missing.
    """
    frame, frames, index = b.frame, b.state("frame"), b.state("index")
    on, *chosen = b.bits("channels", 2 + max(channels))
    frame.count(frames)
    ends = ~frame.below(frames, b.k.frames) & on
    clear, send = ends | ~on, ends & room
    frame.set(frames, 0.0, when=clear)

    frame.emit(index * 1.0, send)
    wraps = ends & ~frame.below(index, COUNT * (2**ROW_INDEX_BITS - 1))
    frame.count(index, when=ends, zero=~on | wraps)
    for place, x in channels.items():
        total = b.state(f"total_{place}")
        frame.emit(total + x * b.k.weight, send & chosen[place], total, clear)
    return ends & ~room


@connects(ROWS)
def connect(b: Scope, io: Sockets) -> None:
    channels = {
        c.row: b.of(block).s[c.name] for block, c in row_channels(b.profile.blocks).values()
    }
    dropped = rows(b, channels, b.sampled(io.room))
    io.status["rows_dropped"] = dropped.value & b.program.boundary
