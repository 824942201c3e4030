"""A sensor for the whole-board benches, solved exactly between its converters' edges."""

import cmath
import math

import datasheets

QUALITY, OFFSET = 20, 0.02


class Sensor:
    """q'' + (ω/Q)·q' + ω²·q = ω²·gain·drive in full scales, with q = rest + Re(mode)."""

    def __init__(self, f0, gain, profile):
        self.gain, self.profile, self.detector = gain, profile, 1.0
        self.time, self.rest, self.mode, self.pole = datasheets.now(), 0.0, 0j, 0j
        self.retune(f0)

    def retune(self, f0):
        self.advance()
        omega = 2 * math.pi * f0 * 1e-9
        self.pole = complex(-omega / 2 / QUALITY, omega * math.sqrt(1 - 1 / (2 * QUALITY) ** 2))

    def connect(self, dut):
        """Through the default converters of the profile's board."""
        if self.profile.board == "icebreaker":
            datasheets.Ad7476a(dut, "adc", self.sample)
            datasheets.Ad5541a(dut, "dac", self.drive)
        else:
            datasheets.ParallelAdc(dut, "adc", self.sample, "AD9226")
            datasheets.ParallelDac(dut, "dac", self.drive, write_pin=True)

    def advance(self):
        self.mode *= cmath.exp(self.pole * (datasheets.now() - self.time))
        self.time = datasheets.now()

    def drive(self, code):
        self.advance()
        step = self.gain * (code / 2 ** (self.profile.dac_bits - 1) - 1) - self.rest
        self.rest += step
        self.mode -= step * complex(1, self.pole.real / self.pole.imag)  # q and q' stay as they are

    def sample(self):
        self.advance()
        seen = self.detector * (self.rest + self.mode.real)
        return round((seen + OFFSET + 1) * 2 ** (self.profile.adc_bits - 1))
