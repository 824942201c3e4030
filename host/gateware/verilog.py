"""A block as Verilog, under a comment that says how to connect it."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from fmafm.boards.padding import padded
from fmafm.gateware.block import Streamed
from fmafm.gateware.parameters import Word
from fmafm.gateware.pll import PLL
from fmafm.hdl.verilog import to_verilog


def _format(word: Word) -> str:
    kind = "signed" if word.shape.signed else "unsigned"
    return f"{kind}, value = word/{1 / word.step:.15g}"


def _payload(port: str, fields: Mapping[str, Word]) -> Iterator[str]:
    low = 0
    for name, word in fields.items():
        bits = f"[{low + word.shape.width - 1}:{low}]"
        yield f"{port}__payload{bits}: {name} ({_format(word)}): {word.meaning}."
        low += word.shape.width


def _stream_notes(block: Streamed) -> Iterator[str]:
    design = block._design
    yield "i__valid, i__ready, o__valid, o__ready: two streams, with one item out for each item in."
    yield from _payload("i", design.takes)
    yield from _payload("o", design.gives)
    if block._has_ports:
        for name, value in design.words.items():
            word = design.settings[name]
            yield (
                f"settings__{name}[{word.shape.width - 1}:0] ({_format(word)}): {word.meaning}. "
                f"The word for the parameters above is {value}."
            )
    yield f"Latency: {block.latency} clocks. Throughput: one item in {block.interval} clocks."
    yield (
        f"So clk must be at least {block.interval} times the sample rate. After a reset, i__ready "
        f"may stay low for {3 * block.interval} clocks."
    )


def _pll_notes(pll: PLL) -> list[str]:
    profile = pll._profile
    return [
        "samples__valid, samples__ready, samples__payload[15:0] (signed): the stream of samples.",
        "frequency[31:0] (unsigned): the oscillator's, in units of sample_rate/2^32.",
        "phase[31:0] (unsigned): in units of 2^-32 turn. The input is amplitude*sin(phase).",
        "amplitude[15:0] (signed): the input's, in its units. locked: high while it tracks.",
        f"Latency: a sample acts on the phase within {profile.slow_delay} samples. The other "
        f"outputs are renewed every {profile.samples_per_frame} samples.",
        f"Throughput: one sample in {profile.clocks_per_sample} clocks.",
    ]


def summary(block: Streamed | PLL) -> dict[str, Any]:
    """What `fmafm export` reports of a block."""
    shown: dict[str, Any] = {"parameters": block._parameters.shown}
    if isinstance(block, PLL):
        return shown | {"interval_clocks": block._profile.clocks_per_sample}
    facts = {"latency_clocks": block.latency, "interval_clocks": block.interval}
    words = {"words": block.words()} if block._has_ports else {}
    return shown | facts | words


def block_verilog(block: Streamed | PLL, module: str) -> str:
    shown = block._parameters.shown
    notes = [
        f"fmafm.gateware.{type(block).__name__}. Generated; do not edit.",
        "Parameters: " + ", ".join(f"{name}={shown[name]}" for name in shown).replace("µ", "u"),
        "clk: one clock for everything. rst: synchronous, active high.",
        "A stream moves an item in each clock where its valid and ready are both high.",
        *(_pll_notes(block) if isinstance(block, PLL) else _stream_notes(block)),
        "Tables are padded with unread bits, without which Yosys 0.71 corrupts them on an iCE40.",
    ]
    lines = (line for note in notes for line in textwrap.wrap(note, 97, subsequent_indent="    "))
    return "".join(f"// {line}\n" for line in lines) + padded(to_verilog(block, module))
