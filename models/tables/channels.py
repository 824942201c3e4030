"""The channels, under the host's names for them and in the order of a record's words."""

from collections.abc import Iterable

from fmafm.models.tables.images import BLOCKS
from fmafm.models.vocabulary.block import Block, Channel, Resolved


def row_channels(blocks: Iterable[Block]) -> dict[str, tuple[Block, Channel]]:
    found = [(block, channel) for block in blocks for channel in block.channels]
    return {b.outer(c.name): (b, c) for b, c in sorted(found, key=lambda pair: pair[1].row)}


def pixel_channels(blocks: Iterable[Block]) -> dict[str, tuple[Block, Channel]]:
    found = row_channels(blocks)
    places = {name: c.pixel for name, (_, c) in found.items() if c.pixel is not None}
    return {name: found[name] for name in sorted(places, key=places.__getitem__)}


CHANNELS = {name: channel for name, (_, channel) in row_channels(BLOCKS).items()}
ROW_CHANNELS, PIXEL_CHANNELS = tuple(CHANNELS), tuple(pixel_channels(BLOCKS))

COLUMNS = {channel.column: name for name, channel in CHANNELS.items() if channel.column}
"""The columns that can be streamed, and their channels. The phase is really its sine."""

PICTURES = {name: shown for name in PIXEL_CHANNELS if (shown := CHANNELS[name].picture)}
"""The channels of an image, with their names and units there."""


def scales(settings: Resolved) -> dict[str, float]:
    """What one stands for in each channel."""
    return {name: c.scale(settings) if c.scale else 1.0 for name, c in CHANNELS.items()}
