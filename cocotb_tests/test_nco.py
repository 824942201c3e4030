"""The oscillator: its frequency step, its wrap, and its spurs."""

import random

import cocotb
import numpy as np
import pytest
from amaranth import Module
from amaranth.lib import wiring
from clocked import BOARDS, begin, bench_profile, clocks, pulse, put, signed_value
from exact import awkward
from runner import run_bench

from fmafm.hdl.fast.nco import COS, DRIVE, LOOKUP, NCO, SIN
from fmafm.hdl.fast.timing import Pacer
from fmafm.models.tables.images import profile_for

SPUR_LIMITS_DBC = {"icebreaker": -90, "ulx3s": -100}


class FreeRunning(wiring.Component):
    """An NCO that counts its own slots."""

    def __init__(self, profile):
        self.nco, self.pacer = NCO(profile), Pacer(profile.clocks_per_sample)
        members = self.nco.signature.members
        super().__init__(
            {n: member for n, member in members.items() if n not in ("enable", "slot")}
        )

    def elaborate(self, platform):
        m = Module()
        m.submodules.nco, m.submodules.pacer = nco, pacer = self.nco, self.pacer
        m.d.comb += [pacer.flushing.eq(1), nco.enable.eq(pacer.enable), nco.slot.eq(pacer.slot)]
        for name, member in self.signature.members.items():
            outer, inner = getattr(self, name), getattr(nco, name)
            m.d.comb += inner.eq(outer) if member.flow is wiring.In else outer.eq(inner)
        return m


async def start_at_slot_zero(dut, **inputs):
    await begin(dut, **{"frequency": 0, "correction": 0, "offset": 0, **inputs}, clear=1)
    await clocks(1 + bench_profile().clocks_per_sample)  # the pacer starts a clock late
    put(dut, clear=0)


@cocotb.test()
async def the_phase_adds_every_bit_and_wraps(dut):
    profile, rng = bench_profile(), random.Random(1)
    bits, fine = profile.phase_bits, len(dut.correction)
    assert profile.sample_rate / 2**bits <= 1e-6

    await start_at_slot_zero(dut)
    phase = 0
    terms = [(1, 0), (-1, 0), (-1, 0), (0, 1)]
    terms += [(awkward(rng, bits), awkward(rng, fine)) for _ in range(200)]
    for frequency, correction in terms:
        put(dut, frequency=frequency, correction=correction)
        await clocks(profile.clocks_per_sample)
        phase = (phase + frequency + correction * 2 ** (bits - fine)) % 2**bits
        assert int(dut.phase.value) == phase
    await pulse(dut, "clear")
    assert int(dut.phase.value) == 0


@cocotb.test()
async def the_three_waves_come_in_their_slots(dut):
    """Budget: 0.75 LSB of the table, 0.5 of its mean, 2 of its peak, 0.1 of the phase's width."""
    profile = bench_profile()
    period, full_scale = profile.clocks_per_sample, 2 ** (profile.multiplier_bits - 1)
    frequency, offset = int(0.1372 * 2**profile.phase_bits), 0xA123
    await start_at_slot_zero(dut, frequency=frequency, offset=offset)
    await clocks(5 * period)
    waves = []
    for _ in range(30 * period):
        waves.append(signed_value(dut.wave))
        await clocks()
    for slot, samples, lead in ((SIN, 5, 0), (COS, 5, 0.25), (DRIVE % period, 6, offset / 2**16)):
        got = np.array(waves[slot + LOOKUP :: period])
        turns = (samples + np.arange(len(got))) * frequency / 2**profile.phase_bits + lead
        assert np.abs(got - full_scale * np.sin(2 * np.pi * turns)).max() < 3.35


@cocotb.test()
async def spurs_are_below_the_limit(dut):
    """A short period is the worst case: the whole error then falls on a few harmonics."""
    profile, count, lobe = bench_profile(), 512, 8
    period, worst = profile.clocks_per_sample, -np.inf
    await start_at_slot_zero(dut)
    await clocks(SIN + LOOKUP)
    for ratio in (0.1, 0.0606277, 1 / 8, 1 / 6, 1 / 5, 1 / 4 + 1e-6, 0.3819660, 0.47):
        put(dut, frequency=ratio * 2**profile.phase_bits)
        await clocks(5 * period)
        wave = []
        for _ in range(count):
            wave.append(signed_value(dut.wave))
            await clocks(period)
        spectrum = np.abs(np.fft.rfft((np.array(wave) + 0.5) * np.kaiser(count, 20)))
        away = np.abs(np.arange(len(spectrum)) - ratio * count) > lobe
        worst = max(worst, 20 * np.log10(spectrum[away].max() / spectrum.max()))
    cocotb.log.info(f"worst spur on {profile.board}: {worst:.1f} dBc")
    assert worst < SPUR_LIMITS_DBC[profile.board]


@pytest.mark.parametrize("board", BOARDS)
def test_nco(board):
    run_bench(FreeRunning(profile_for(board)), __name__, parameters={"board": board})
