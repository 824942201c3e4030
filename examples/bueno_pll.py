"""Build the PLL of Bueno, Balthazar and Piqueira from three blocks, and simulate it.

The loop has no integrator, so an input that is Ω from its centre leaves the static phase error
arcsin(Ω/(μ·G)).
"""

import math

from amaranth import Module, Signal, signed
from amaranth.lib import stream, wiring
from amaranth.lib.wiring import In, Out
from amaranth.sim import Simulator

from fmafm.gateware.nco import NCO
from fmafm.gateware.phase_detector import PhaseDetector
from fmafm.gateware.sallen_key import SallenKey

RATE, CENTER, SHIFT, AMPLITUDE = 40e3, 9e3, 100.0, 0.8
CUTOFF, MU, G = 1e3, 1.5858, 2000.0
SAMPLES = 320


class BuenoPLL(wiring.Component):
    samples: In(stream.Signature(signed(16)))
    phase: Out(signed(16))

    def elaborate(self, platform):
        m = Module()
        # The detector gives (AMPLITUDE/2)·sin θ, and a shift of 1 is π·RATE radians a second.
        gain = G / (AMPLITUDE / 2) / (math.pi * RATE)
        m.submodules.nco = nco = NCO(sample_rate=RATE, frequency=CENTER)
        m.submodules.detector = detector = PhaseDetector()
        m.submodules.low_pass = low_pass = SallenKey(
            sample_rate=RATE, cutoff=CUTOFF, mu=MU, gain=gain
        )

        # One item goes round the ring for each sample. A shift of zero starts it.
        started = Signal()
        with m.If(started):
            wiring.connect(m, low_pass.o, nco.i)
        with m.Else():
            m.d.comb += nco.i.valid.eq(1)
            m.d.sync += started.eq(nco.i.ready)

        m.d.comb += [
            detector.i.payload.sample.eq(self.samples.payload),
            detector.i.payload.sin.eq(nco.o.payload.sin),
            detector.i.payload.cos.eq(nco.o.payload.cos),
            detector.i.valid.eq(self.samples.valid & nco.o.valid),
            self.samples.ready.eq(detector.i.ready & nco.o.valid),
            nco.o.ready.eq(detector.i.ready & self.samples.valid),
            low_pass.i.payload.eq(detector.o.payload.quadrature),
            low_pass.i.valid.eq(detector.o.valid),
            detector.o.ready.eq(low_pass.i.ready),
            self.phase.eq(nco.o.payload.phase),
        ]
        return m


pll = BuenoPLL()
errors = []


async def bench(ctx):
    ctx.set(pll.samples.valid, 1)
    for n in range(SAMPLES):
        angle = math.tau * (CENTER + SHIFT) * n / RATE
        ctx.set(pll.samples.payload, round(2**15 * AMPLITUDE * math.sin(angle)))
        (phase,) = await ctx.tick().sample(pll.phase).until(pll.samples.ready)
        errors.append(math.remainder(angle - math.pi * phase / 2**15, math.tau))


simulator = Simulator(pll)
simulator.add_clock(1 / 12e6)
simulator.add_testbench(bench)
simulator.run()

settled = errors[-SAMPLES // 4 :]
simulated, closed_form = sum(settled) / len(settled), math.asin(math.tau * SHIFT / (MU * G))
print(f"Static phase error: {simulated:.4f} rad simulated, {closed_form:.4f} rad in closed form")
print(f"Difference: {100 * (simulated / closed_form - 1):+.2f} %")
