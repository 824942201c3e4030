"""A whole device on the twin, with its outputs recorded and a cable that can be meddled with."""

import numba
import numpy as np

from fmafm.controller import Controller
from fmafm.driver.gateware import Gateware
from fmafm.driver.instrument import Instrument
from fmafm.driver.opening import Setup
from fmafm.models.design.defaults import fitted_to
from fmafm.models.tables.images import profile_for
from fmafm.models.tables.settings import Settings
from fmafm.models.virtual.dynamics import advance, physics_of
from fmafm.models.virtual.microscope import Microscope
from fmafm.models.virtual.samples import builtin_sample
from fmafm.sim.twin import PLANT, Twin, plant_delay

OUTPUTS = ("drive", "x", "y", "z", "bias")
TOP = 2**15 - 1
QUIET = {"virtual.temperature": 0, "virtual.detector_noise": 0}
_KEPT = 1 << 17
_PHYSICS = 1 + 5 * _KEPT


@numba.cfunc(PLANT)
def _recording_plant(pointer, size, drive, x, y, z, bias):
    state = numba.carray(pointer, size)
    at = 1 + 5 * (int(state[0]) % _KEPT)
    state[at], state[at + 1], state[at + 2], state[at + 3], state[at + 4] = drive, x, y, z, bias
    state[0] += 1
    return advance(state[_PHYSICS:], drive, x, y, z, bias)


class Rig:
    """Also the transport. `meddle`, if set, is called before each request reaches the twin."""

    def __init__(self, changes=None, board="icebreaker", sample="lattice", sensor="silicon"):
        self.profile, self.sample = profile_for(board), builtin_sample(sample)
        self.settings = fitted_to(Settings.preset(sensor).updated(changes or {}), self.sample)
        self.truth = Microscope(self.settings, self.profile, self.sample, plant_delay(self.profile))
        self._state = np.concatenate([np.zeros(_PHYSICS), self.truth.state])
        self.truth.state = self._state[_PHYSICS:]
        self.truth.physics = physics_of(self.truth.state)
        self.twin = Twin(self.profile, self._state, _recording_plant)
        self.meddle, self.pulled = None, False
        self.connect()

    def connect(self):
        self.device = Gateware(self, "rtl", simulated=True)
        self.instrument = Instrument(self.device, self.settings)
        self.afm = Controller(Setup(self.instrument, self.truth, self.sample))
        self.tip = self.afm._tip
        return self.afm

    def write(self, data):
        if self.meddle:
            self.meddle()
        self.twin.write(data[: len(data) // 2] if self.pulled else data)

    def read(self):
        return self.twin.read()

    def close(self):
        pass

    @property
    def now(self):
        """Samples since power-up."""
        return int(self._state[0])

    def outputs(self, since):
        """The converters' codes at each sample from `since` on."""
        assert self.now - since <= _KEPT
        table = self._state[1:_PHYSICS].reshape(-1, 5)[np.arange(since, self.now) % _KEPT]
        return dict(zip(OUTPUTS, np.rint(table.T * 2**15), strict=True))

    def watch(self, seconds):
        """The outputs over the next `seconds`, with no word from the host."""
        since = self.now
        self.twin.run(seconds)
        return self.outputs(since)
