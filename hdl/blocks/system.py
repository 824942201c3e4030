"""The core's own statements: the time, and whether all is well."""

from fmafm.hdl.image import Sockets, connects
from fmafm.hdl.slow.scope import Scope
from fmafm.models.blocks.lock import LOCK
from fmafm.models.blocks.protection import PROTECTION
from fmafm.models.blocks.system import SYSTEM
from fmafm.models.vocabulary.formats import (
    COUNT,
    WORD_FRACTION,
)


@connects(SYSTEM)
def connect(b: Scope, io: Sockets) -> None:
    locked = b.of(LOCK).flags.tracking
    if PROTECTION in b.program:
        limits = b.of(PROTECTION).flags
        locked &= ~(limits.drive_at_limit | limits.z_at_limit)
    b.frame.set(b.s.locked, 1.0, zero=~locked)
    b.frame.set(b.s.frames, b.s.frames + b.program.operand(COUNT) * (2.0**-WORD_FRACTION / COUNT))
    io.status["locked"] = locked.value
