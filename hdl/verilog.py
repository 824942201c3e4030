"""Amaranth to Verilog, and the one thing that Amaranth cannot say."""

from typing import Any

from amaranth import Instance, Value
from amaranth.back import verilog
from amaranth.hdl import ClockSignal
from amaranth.lib import wiring

_RAM_NAME = "fmafm_single_port_ram"
_RAM_SOURCE = f"""
module {_RAM_NAME} #(parameter WIDTH = 1, parameter ADDRESS_BITS = 1) (
    input clk, input write, input [ADDRESS_BITS-1:0] address,
    input [WIDTH-1:0] w_data, output reg [WIDTH-1:0] r_data
);
  reg [WIDTH-1:0] words [0:(1 << ADDRESS_BITS) - 1];
  always @(posedge clk)
    if (write) words[address] <= w_data;
    else r_data <= words[address];
endmodule
"""


def to_verilog(component: wiring.Component, name: str, **options: Any) -> str:
    """`component` as a module called `name`. The text is the same wherever the package lives.

    The ports are `clk`, `rst` and the members of the signature, nested names joined by ``__``.
    `options` go to `amaranth.back.verilog.convert`.
    """
    defaults: dict[str, Any] = {"emit_src": False, "strip_internal_attrs": True}
    text = verilog.convert(component, name=name, **(defaults | options))
    return text + _RAM_SOURCE if _RAM_NAME in text else text


def single_port_ram(
    platform: Any, *, write: Value, address: Value, w_data: Value, r_data: Value
) -> Instance:
    """A memory with no initial contents. `r_data` is valid one clock after a clock with no write.

    Amaranth gives every memory initial contents, which the iCE40's SPRAM cannot take, so this one
    is portable Verilog. `to_verilog` and Amaranth's platforms both include its source.
    """
    if platform is not None:
        platform.add_file(f"{_RAM_NAME}.v", _RAM_SOURCE)
    return Instance(
        _RAM_NAME,
        p_WIDTH=len(w_data),
        p_ADDRESS_BITS=len(address),
        i_clk=ClockSignal(),
        i_write=write,
        i_address=address,
        i_w_data=w_data,
        o_r_data=r_data,
    )
