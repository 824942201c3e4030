"""Prints the simulated seconds per second of the core under cocotb, for `fmafm bench speed`.

python cocotb_tests/speed.py BOARD SAMPLES
"""

import math
import sys
import tempfile
import time
from pathlib import Path

import cocotb
from cocotb.triggers import ClockCycles
from runner import bench_parameters, run_bench, start


@cocotb.test()
async def takes_samples(dut):
    given = bench_parameters()
    await start(dut)
    begun = time.process_time()
    for n in range(given["samples"]):
        dut.sample.value = round(1024 * math.sin(0.2 * math.pi * n)) << 4
        for strobe, clocks in ((1, 1), (0, given["period"] - 1)):
            dut.sample_strobe.value = strobe
            await ClockCycles(dut.clk, clocks)
    Path(given["result"]).write_text(str(time.process_time() - begun))


if __name__ == "__main__":
    from fmafm.hdl.core import Core
    from fmafm.models.tables.images import profile_for

    profile, samples = profile_for(sys.argv[1]), int(sys.argv[2])
    with tempfile.TemporaryDirectory() as scratch:
        result = Path(scratch, "seconds")
        given = {"samples": samples, "period": profile.clocks_per_sample, "result": str(result)}
        run_bench(Core(profile), "speed", parameters=given)
        print(samples / profile.sample_rate / float(result.read_text()))
