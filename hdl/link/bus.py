"""What the link asks of the core."""

from amaranth import signed
from amaranth.lib import enum, stream, wiring
from amaranth.lib.wiring import In, Out

from fmafm.models.vocabulary.formats import WORD_BITS


class Space(enum.Enum, shape=2):  # type: ignore[call-arg]
    """What a request reads."""

    REGISTERS = 0  # 6 bytes a word
    RING = 1  # 4 bytes a word
    CAPTURE = 2  # 2 bytes a word


class Access(enum.Enum, shape=2):  # type: ignore[call-arg]
    """The link writes a request's registers twice, so that they all take effect at one instant."""

    READ = 0
    STAGE = 1  # first pass: into the bank of settings that is not in use
    COMMIT = 2  # once, between the passes: the core swaps the banks between two frames
    APPLY = 3  # second pass: into the other bank, and into registers that have no bank


class HostBus(wiring.Signature):
    """The link's side of the bus.

    The link raises `request` and holds it, with `access`, `space`, `address` and `w_data`, until
    the one clock in which `done` is high. It then lowers `request` for at least one clock. After
    a read, `r_data` is valid from the clock after `done` until the next request, as long as
    `space` and `address` stay as they are.
    """

    def __init__(self) -> None:
        super().__init__(
            {
                "request": Out(1),
                "access": Out(Access),
                "space": Out(Space),
                "address": Out(16),
                "w_data": Out(WORD_BITS),
                "done": In(1),
                "r_data": In(WORD_BITS),
                "samples": Out(stream.Signature(signed(16))),
                "heard": Out(1),  # one clock for each request with a good checksum
                "status": In(32),  # sent with each reply
                "head": In(16),  # the ring's write position, sent with each reply
            }
        )
