"""The golden model as a device."""

from collections.abc import Mapping

import numpy as np

from fmafm.driver.device import Codes, Device, Identity
from fmafm.models.golden.model import GoldenModel
from fmafm.models.tables.channels import PIXEL_CHANNELS, ROW_CHANNELS, pixel_channels
from fmafm.models.tables.registers import REGISTERS
from fmafm.models.virtual.microscope import Microscope
from fmafm.models.vocabulary.errors import DeviceError
from fmafm.models.vocabulary.profile import Profile
from fmafm.models.vocabulary.status import SOURCES

_POLL_TIME = 1e-3


class Model(Device):
    """It refuses what the registers cannot hold, but computes with the unrounded values."""

    def __init__(self, profile: Profile, microscope: Microscope) -> None:
        super().__init__()
        self.profile, self.microscope = profile, microscope
        self.identity = Identity.of("model", profile, simulated=True)
        self._pixel_channels = tuple(pixel_channels(profile.blocks))
        self.golden = GoldenModel(profile)
        self.status = self.golden.status
        self.drive = np.empty(0)
        """The drive for each sample of the last `feed`."""

    def _gather(self) -> None:
        self.golden.hear()
        columns = [0, *(1 + ROW_CHANNELS.index(name) for name in self._row_channels)]
        self._rows += [block[:, columns] for block in self.golden.rows]
        kept = [0, *(1 + PIXEL_CHANNELS.index(name) for name in self._pixel_channels)]
        self._pixels += [block[:, kept] for block in self.golden.pixels]
        self.golden.rows.clear()
        self.golden.pixels.clear()
        self.status = self.golden.status

    def write(self, values: Mapping[str, float]) -> None:
        if values.get("source") == SOURCES.index("emulator"):
            raise DeviceError("the emulator is part of the gateware: the golden model has none")
        for name, value in values.items():
            REGISTERS[name].encode(value)
        self.golden.write(values)
        self._gather()

    def read(self, *names: str) -> dict[str, float]:
        return {name: self.golden.read(name) for name in names}

    def poll(self) -> None:
        if self.golden.read("source") == SOURCES.index("converter"):
            frames = round(_POLL_TIME * self.profile.frame_rate)
            self.golden.run(self.microscope, frames * self.profile.samples_per_frame)
        self._gather()

    def feed(self, codes: Codes) -> None:
        self.drive = self.golden.replay(codes / 2.0**15)
        self._gather()

    def arm_capture(self, signal: str, after: int, *triggers: str, level: float = 0.0) -> None:
        raise DeviceError("the capture buffer is part of the gateware: the golden model has none")

    def captured(self, count: int) -> Codes:
        return np.empty(0, np.int16)

    def discard(self) -> None:
        self._rows.clear()
        self._pixels.clear()
