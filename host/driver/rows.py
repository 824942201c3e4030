"""A stream of rows in SI units, with every gap counted and marked."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fmafm.driver.device import Device
from fmafm.driver.results import Trace
from fmafm.models.blocks.readout import readout_coefficients, readout_delay
from fmafm.models.tables.channels import COLUMNS, row_channels, scales
from fmafm.models.vocabulary.block import Resolved
from fmafm.models.vocabulary.errors import InputError
from fmafm.models.vocabulary.units import format_quantity

_LINK_SHARE = 0.6
"""Of the line's speed, what is left for data after escapes, headers and waiting for replies."""
_LONGEST_ROW = 2**20


def fastest_rate(device: Device, channels: int) -> float:
    """Rows a second that the link carries, at 10 bits a byte and 4 bytes a word."""
    profile = device.profile
    return min(profile.frame_rate, _LINK_SHARE * profile.baud / 40 / (1 + channels))


def row_frames(device: Device, columns: Sequence[str], rate: float) -> int:
    """The length of a row nearest to `rate`, or an InputError if the device cannot stream that."""
    profile = device.profile
    offered = [c for c in COLUMNS if COLUMNS[c] in row_channels(profile.blocks)]
    if isinstance(columns, str):
        raise InputError(f"give the columns as a list, such as [{columns!r}]")
    if unknown := [name for name in columns if name not in offered]:
        raise InputError(f"cannot stream {unknown[0]!r}: choose from {', '.join(offered)}")
    count = len(set(columns))
    low, high = profile.frame_rate / _LONGEST_ROW, fastest_rate(device, count)
    if not low <= rate <= high:
        asked, least, most = (format_quantity(f, "Hz") for f in (rate, low, high))
        raise InputError(
            f"the link cannot carry {count} channels at {asked} (allowed: {least} to {most})"
        )
    return max(round(profile.frame_rate / rate), int(np.ceil(profile.frame_rate / high)))


class RowStream:
    """Starts at once. `rate` is the nearest that the gateware has to the one asked for."""

    def __init__(
        self, device: Device, settings: Resolved, columns: Sequence[str], rate: float
    ) -> None:
        frames = row_frames(device, columns, rate)
        self._columns = list(dict.fromkeys(columns))
        self.rate = device.profile.frame_rate / frames
        self.count = 0
        """Rows taken so far, the lost ones included."""
        self._device = device
        self.adopt(settings)
        self._changes: list[dict[str, Any]] = []
        device.start_rows([COLUMNS[name] for name in self._columns], frames)

    def adopt(self, settings: Resolved) -> None:
        """These scale the rows from now on."""
        profile, self.settings = self._device.profile, settings
        self._delay = readout_delay(readout_coefficients(settings.pll, profile), profile)

    def note(self, changes: Sequence[Mapping[str, Any]]) -> None:
        """Settings that change now. The next piece lists them, with the stream's time."""
        self._device.drain()
        time = max(self._device.rows_fetched(), self.count) / self.rate
        self._changes += [{**change, "time_s": time} for change in changes]

    def take(self, limit: int | None = None) -> Trace:
        """The rows fetched since the last call, up to row `limit`.

        Time is a row's middle. The low-pass's delay is stated, but not taken off it.
        """
        rows = self._device.rows()
        end = int(rows.index[-1]) + 1 if len(rows) else self.count
        index = np.arange(self.count, end if limit is None else min(end, limit))
        kept = rows.index - self.count < len(index)
        columns, scale = {"time_s": (index + 0.5) / self.rate}, scales(self.settings)
        for name in self._columns:
            columns[name] = np.full(len(index), np.nan)
            values = rows.values[COLUMNS[name]] * scale[COLUMNS[name]]
            columns[name][rows.index[kept] - self.count] = values[kept]
        self.count += len(index)
        lost = len(index) - int(kept.sum())
        details, self._changes = {"rate_hz": self.rate, "changes": self._changes}, []
        details |= {"filter_delay_s": self._delay, "filter_delay_removed": False}
        return Trace(columns, self.settings, self._device.identity, lost, details)
