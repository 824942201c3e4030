"""The supported boards. The board `name` of a profile is `NAME` in the file `name.py` here."""

import importlib

from fmafm.boards.board import Board
from fmafm.models.tables.images import PROFILES

BOARDS: dict[str, Board] = {
    name: getattr(importlib.import_module(f"{__name__}.{name}"), name.upper())
    for name in (profile.board for profile in PROFILES)
}
