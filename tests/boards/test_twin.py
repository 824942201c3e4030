"""The rewrite of the twin's Verilog changes its form and nothing else."""

import ctypes

from amaranth import Module, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from fmafm.hdl.verilog import to_verilog
from fmafm.sim.toolchain import shared_library
from fmafm.sim.twin import with_clocked_logic

PAIR = """
module pair(input clk, input rst, input [7:0] data, output [23:0] plain, output [23:0] rewritten);
  first a(.clk(clk), .rst(rst), .data(data), .state(plain));
  second b(.clk(clk), .rst(rst), .data(data), .state(rewritten));
endmodule
"""
HARNESS = """
#include <cstdlib>
#include <set>
#include "Vpair.h"
// How many different states both went through, or 0 if they ever disagreed.
extern "C" int agreed() {
    VerilatedContext context;
    Vpair pair{&context};
    std::set<int> seen;
    for (int half = 0; half < 20000; ++half) {
        pair.clk = half & 1;
        if (!pair.clk) pair.data = rand() & 255, pair.rst = rand() % 50 == 0;
        pair.eval();
        if (pair.plain != pair.rewritten) return 0;
        seen.insert(pair.plain);
    }
    return seen.size();
}
"""


class Registers(wiring.Component):
    """Swaps, holds, overrides, assigns parts, and has one register that is partly a wire."""

    data: In(8)
    state: Out(24)

    def elaborate(self, platform: object) -> Module:
        m = Module()
        left, right = Signal(8, init=5), Signal(8, name="byte", reset_less=True)
        with m.Switch(self.data[:3]):
            with m.Case(0, 1):
                m.d.sync += [left.eq(right), right.eq(left)]
            with m.Case("1-0"):
                m.d.sync += [left[2:6].eq(self.data[4:]), right.eq(right + left)]
            with m.Case(3):
                m.d.sync += self.state[18:22].eq(left)
        with m.If(self.data[7] & right[0]):
            m.d.sync += left[3].eq(~left[3])
        m.d.comb += [self.state[:8].eq(left), self.state[8:16].eq(right)]
        return m


def test_rewritten_registers_take_the_same_values() -> None:
    plain = to_verilog(Registers(), "first")
    rewritten = with_clocked_logic(to_verilog(Registers(), "second"))
    assert rewritten.count("always @*") <= plain.count("always @*") - 2
    sources = {"pair.v": plain + rewritten + PAIR, "harness.cpp": HARNESS}
    assert ctypes.CDLL(shared_library("pair", sources, compiler_flags=["-O0"])).agreed() > 1000
