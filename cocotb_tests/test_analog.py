"""The `pll` image's outputs against the golden model, and against volts worked out by hand."""

from itertools import product

import cocotb
import numpy as np
from clocked import put
from routine import PROFILE, Bench, Routine, on_grid
from runner import run_bench

from fmafm.hdl.blocks.analog import analog
from fmafm.models.blocks import analog as golden
from fmafm.models.blocks.analog import ANALOG, CHOICES, OUTPUTS, SIGNALS, analog_coefficients
from fmafm.models.design.defaults import resolve
from fmafm.models.tables.settings import Settings
from fmafm.models.vocabulary.formats import FULL_SCALE
from fmafm.models.vocabulary.register import Storage

CODE = 2.0**-15
GIVEN = {"range": 10, "shift_scale": 4, "shift_offset": 3, "drive_scale": -0.5, "phase_offset": -1}


def describe(io, b):
    for name in OUTPUTS:
        b.m.d.comb += b.direct[name].eq(io.wire(f"{name}_carries", 3))
    for name, code in analog(b, {n: io.word(n) for n in SIGNALS}, io.bit("well")).items():
        io.show(name, code)


async def begin(dut, **given):
    settings = Settings.from_mapping({"pll.range": 4e3, "analog": GIVEN | given})
    values = analog_coefficients(resolve(settings, PROFILE))
    banked = {r.name for r in ANALOG.table.values() if r.storage is Storage.SETTING}
    put(dut, **{f"{name}_carries": values[f"analog_{name}"] for name in OUTPUTS})
    return await Bench.start(dut, [ANALOG], {name: values[name] for name in banked})


@cocotb.test()
async def volts_are_signal_over_scale_plus_offset_to_the_nearest_code(dut):
    """The input's range is 10 nm, and the last two scales are on auto."""
    bench = await begin(dut)
    await bench.frame(well=1, shift=-25 / 4e3, drive=0.3, amplitude=0.42, phase=0.1 / FULL_SCALE)
    volts = np.array([-25 / 4 + 3, 0.3 / -0.5, 4.2 / 2, 0.1 * 5 - 1])
    assert np.abs([bench[name] for name in OUTPUTS] - volts / 5).max() <= 0.51 * CODE


@cocotb.test()
@cocotb.parametrize(fallback=["negative", "zero", "positive"])
async def any_choice_follows_the_model_and_saturates(dut, fallback):
    """The gateware rounds down to a code."""
    bench, rng = await begin(dut, shift_on_retract=fallback), np.random.default_rng(3)
    for size, well, _ in product((0.004, 0.2, 1.0), (1, 0), range(3)):
        chosen = rng.integers(0, 8, len(OUTPUTS))
        put(dut, **{f"{name}_carries": int(i) for name, i in zip(OUTPUTS, chosen, strict=True)})
        x = {name: on_grid(rng.uniform(-size, size)) for name in SIGNALS}
        await bench.frame(well=well, **x)
        golden.update(bench.k, bench.s, *(x | {"phase": x["phase"] * FULL_SCALE}).values(), well)
        for name, i in zip(OUTPUTS, chosen, strict=True):
            wanted = bench.s[CHOICES[i]] if 0 < i < len(CHOICES) else 0.0
            assert -0.01 * CODE <= wanted - bench[name] <= 1.01 * CODE


def test_analog():
    run_bench(Routine(describe, [ANALOG]), __name__)
