"""The faults that mutate.py plants. Each one changes behaviour: there are no equivalent ones."""

from typing import NamedTuple

KINDS = ("sign", "shift", "width", "saturation", "delay", "logic")


class Fault(NamedTuple):
    file: str
    """Under hdl/."""
    bench: str
    """NAME or NAME[CASE] of a bench, or FILE_proof[NAME] of a proof in tests/formal."""
    kind: str
    old: str
    new: str

    @property
    def test(self) -> str:
        name, bracket, case = self.bench.partition("[")
        if name.endswith("_proof"):
            return f"tests/formal/test_{name}s.py::test_{name}[{case}"
        return f"cocotb_tests/test_{name}.py" + f"::test_{name}[{case}" * bool(bracket)

    def __str__(self) -> str:
        return (
            f"{self.file}, {self.kind}: `{self.old.strip()}` to `{self.new.strip()}` ({self.bench})"
        )


def _in(file: str, bench: str, *rows: tuple[str, str, str]) -> list[Fault]:
    return [Fault(file, bench, *row) for row in rows]


# fmt: off
FAULTS = [
    *_in("fast/sine.py", "sine[16]",
        ("sign", "Mux(negative, ~positive, positive)", "Mux(negative, -positive, positive)"),
        ("shift", "part[len(fraction) :]", "part[len(fraction) + 1 :]"),
        ("saturation", "- 1.75)", "- 0.75)")),
    *_in("fast/nco.py", "nco[ulx3s]",
        ("sign", "Mux(slots.at(COS - 1), 2 **", "Mux(slots.at(COS - 1), 3 * 2 **"),
        ("width", "(self.frequency + aligned", "((self.frequency & -2) + aligned")),
    *_in("fast/nco.py", "fast_path[ulx3s]",
        ("delay", "advance, CORRECTION + 1)", "advance, CORRECTION + 2)")),
    *_in("fast/path.py", "fast_path[ulx3s]",
        ("sign", "bits) - self.dc", "bits) + self.dc"),
        ("saturation", "saturated(difference, bits)", "difference"),
        ("width", "nco.correction.eq(mixed[:-2])", "nco.correction.eq(mixed[:-2] & -16)"),
        ("delay", "(time // period - 1) % count", "(time // period) % count")),
    *_in("fast/timing.py", "fast_path[ulx3s]",
        ("width", "(top[1:] + top[0])", "(top[1:] + 0)")),
    *_in("fast/timing.py", "pacer",
        ("delay", "(~self.enable | last)", "~self.enable")),
    *_in("fast/sampler.py", "jitter_sampler",
        ("sign", "residual(quadrant.xor())", "residual(quadrant[0])")),
    *_in("slow/arithmetic.py", "multiply_add",
        ("sign", "sign ^ self.negate", "sign"),
        ("shift", "product[_SHIFT - BOOST_BITS :]", "product[_SHIFT - BOOST_BITS + 1 :]"),
        ("width", "width = WORD_BITS + 1", "width = WORD_BITS"),
        ("saturation", "huge | (top.any() & ~top.all())", "top.any() & ~top.all()"),
        ("delay", 'carry = stage("carry", self.negate)', "carry = self.negate")),
    *_in("slow/engine.py", "engine",
        ("delay", "row.c.banked & past_banks[-1]", "row.c.banked & bank"),
        ("delay", "(clock == self._length - 1))", "(clock == self._length - 9))"),
        ("logic", '[{"d": zero} for', "[{} for"),
        ("logic", "holds | (program.clearing & issued)", "holds")),
    *_in("slow/schedule.py", "engine",
        ("delay", "[LATENCY - at for", "[LATENCY - 1 - at for")),
    *_in("slow/program.py", "raster",
        ("width", "self.set(x, x - x)", "self.set(x, 0.0)")),
    *_in("blocks/loop_filter.py", "loop_filter",
        ("sign", "decayed - low * omega", "decayed + low * omega"),
        ("delay", "u + band * setting", "u + decayed * setting"),
        ("saturation", 'setting("share"), kind=Kind.WATCHED', 'setting("share")')),
    *_in("blocks/detector.py", "pll[icebreaker]",
        ("shift", "half_wave * pi", "half_wave * (pi / 2)"),
        ("sign", "estimate - estimate * p", "estimate + estimate * p"),
        ("saturation", "frame.at_least(level, noise_floor)", "pass")),
    *_in("blocks/pll.py", "pll[icebreaker]",
        ("delay", "slot=due)", "slot=due + 1)"),
        ("sign", "u) + fast_part", "u) - fast_part")),
    *_in("blocks/lock.py", "lock",
        ("sign", "frame.below(amplitude, -least)", "frame.below(amplitude, least)"),
        ("saturation", "closed & ~p.saturated &", "closed &")),
    *_in("blocks/pi.py", "agc",
        ("sign", "previous - measured", "measured - previous")),
    *_in("blocks/agc.py", "agc",
        ("saturation", " | frame.at_least(drive, -limit)", ""),
        ("shift", "full_scale=0.5", "full_scale=1.0")),
    *_in("blocks/distance.py", "distance",
        ("sign", 'setpoint") - filtered', 'setpoint") + filtered'),
        ("saturation", " | frame.below(z, -TOP)", "")),
    *_in("blocks/raster.py", "raster",
        ("sign", "-weight, when=back", "-weight, when=forward"),
        ("saturation", "frame.set(covered, left, when=ends)", "pass")),
    *_in("blocks/streams.py", "streams",
        ("sign", "_header(p, index, -1.0, send)", "_header(p, index, 1.0, send)"),
        ("logic", "\n    frame.count(index, when=ends)", "\n    frame.count(index, when=send)")),
    *_in("blocks/faults.py", "faults",
        ("sign", "shift - lowest", "lowest - shift"),
        ("sign", "frame.below(amplitude, -most)", "frame.below(most, amplitude)"),
        ("width", "frame.below(most, amplitude) |", "~frame.below(amplitude, most) |"),
        ("delay", "p.sampled(frame.below(0.0, left).value)", "frame.below(0.0, left)"),
        ("shift", "left - COUNT", "left - 2 * COUNT")),
    *_in("blocks/emulator.py", "emulator",
        ("sign", "v - pull * depth", "v + pull * depth")),
    *_in("blocks/jitter.py", "jitter_blocks",
        ("shift", "bit * 0.5", "bit * 0.25")),
    *_in("guard.py", "guard",
        ("width", "len(timeout) + 1)", "len(timeout))"),
        ("logic", "~self.faults.lock & ~self.faults.amplitude", "~self.faults.lock"),
        ("shift", "self.start_timeout, self._start_clocks", "self.start_timeout, 4"),
        ("shift", "self._tick(m, self.xy_slew)", "self._tick(m, self.xy_slew[1:])")),
    *_in("guard.py", "guard_proof[Limits]",
        ("saturation", "(z > self.z_min)", "(z >= self.z_min)")),
    *_in("guard.py", "guard_proof[Slew]",
        ("logic", "m.If(lateral & apart)", "m.If((lateral | (output == 2)) & apart)")),
    *_in("guard.py", "guard_proof[Retraction]",
        ("delay", "(falling & ~away)", "(falling & ~rising)")),
    *_in("guard.py", "guard_proof[Deadline]",
        ("logic", "Mux(away, ~self.retracted,", "Mux(self.parked, ~self.retracted,")),
    *_in("guard.py", "drive_proof[Gate]",
        ("logic", "self.drive_enable & ~self.isolated", "self.drive_enable"),
        ("logic", "for name in SIGNAL_FAULTS).any()", "for name in SIGNAL_FAULTS[:-1]).any()")),
    *_in("guard.py", "drive_proof[Oscillation]",
        ("logic", "(self.oscillating | healthy)", "healthy")),
    *_in("guard.py", "drive_proof[Trip]",
        ("delay", "dict.fromkeys(SIGNAL_FAULTS, driven)", "dict.fromkeys(SIGNAL_FAULTS, settled)")),
    *_in("guard.py", "drive_proof[Quiet]",
        ("logic", "driven.eq(self.watch_drive & self.driving)", "driven.eq(self.driving)"),
        ("logic", '"lock": settled', '"lock": driven')),
    *_in("guard.py", "timer_proof[Watchdog]",
        ("saturation", "(overdue | (clocks[fine:] > timeout))", "(clocks[fine:] > timeout)"),
        ("delay", "clocks[fine:] > timeout", "clocks[fine:] >= timeout")),
    *_in("guard.py", "timer_proof[Start]",
        ("logic", "self.driving & ~self.oscillating", "self.drive_enable & ~self.oscillating"),
        ("shift", "start_clocks: int = START_CLOCKS", "start_clocks: int = 2 * START_CLOCKS")),
    *_in("register.py", "distance",
        ("shift", "_ONE / BOOST)", "_ONE / BOOST / 2)")),
    *_in("registers.py", "emulator",
        ("shift", '"emulator_force", _S, scaled(1 / 4)', '"emulator_force", _S, scaled(1 / 2)')),
    *_in("processor.py", "pll[icebreaker]",
        ("delay", "initial, step_lead(profile))", "initial, step_lead(profile) - 3)")),
    *_in("standalone.py", "standalone_pll",
        ("width", "aligned(fast.phase, 32)", "aligned(fast.phase[-8:], 32)")),
    *_in("microscope.py", "core",
        ("saturation", "guard.z_min.eq(direct", "guard.z_min.eq(1 + direct"),
        ("logic", 'protect["approaching"] | path.busy', 'protect["approaching"]'),
        ("logic", "Cat(protect[name] for name in FAULTS)", 'direct["protect"]'),
        ("logic", 'guard.watch_drive.eq(protect["drive"])', "guard.watch_drive.eq(1)"),
        ("delay", "guard.start_timeout.eq(direct", "guard.start_timeout.eq(1 + direct"),
        ("logic", "output, touched).value", "output, touched).value & touched.value")),
    *_in("core.py", "core",
        ("delay", "(self.drive_latency - 2) % period", "(self.drive_latency - 3) % period"),
        ("saturation", " | (pacer.sample[-8:] == 0x80)", ""),
        ("logic", "fast.drive, guard.driving", 'fast.drive, direct["drive_enable"]'),
        ("logic", 'status["drive_limited"]', 'status["drive_at_limit"]')),
    *_in("link/framer.py", "link",
        ("width", "(self.crc == CRC_RESIDUE)", "(self.crc[:1] == CRC_RESIDUE & 1)")),
    *_in("link/link.py", "link",
        ("shift", "bus.w_data[32:]", "bus.w_data[31:]")),
    *_in("link/uart.py", "uart",
        ("delay", "(self.divisor - 1) // 2 - 1", "self.divisor - 2")),
    *_in("link/ring.py", "ring",
        ("saturation", " & ~in_last_block", "")),
    *_in("link/store.py", "ring",
        ("delay", "self.request & ~write & ~self.done", "self.request & ~self.done")),
    *_in("link/capture.py", "capture",
        ("width", " | (self.position & self.depth)", "")),
]
# fmt: on
