"""Stepping a design from one falling clock edge to another, where all its signals stand still."""

from cocotb.triggers import FallingEdge, Timer
from runner import bench_parameters, start

from fmafm.models.tables.images import profile_for

PERIOD_PS = 10_000
BOARDS = ("icebreaker", "ulx3s")


def bench_profile():
    """The profile of a bench whose parameters are those of `profile_for`."""
    return profile_for(**bench_parameters())


def put(dut, **inputs):
    for name, value in inputs.items():
        getattr(dut, name).value = int(value) % 2 ** len(getattr(dut, name))


def signed_value(port):
    return port.value.to_signed()


async def begin(dut, **inputs):
    """Reset the design with these inputs, and return at a falling edge."""
    put(dut, **inputs)
    await start(dut, PERIOD_PS)
    await FallingEdge(dut.clk)


async def clocks(count=1):
    """Python sleeps meanwhile, so a long wait costs no more than the simulator's own time."""
    if count:
        await Timer(count * PERIOD_PS, "ps")


async def pulse(dut, name):
    put(dut, **{name: 1})
    await clocks()
    put(dut, **{name: 0})
