"""The bench that all of `fmafm.gateware`'s blocks share. It runs their exported Verilog.

`check` takes a block's inputs, what its model makes of them, and an error budget. The cocotb test
then holds the block to the model, to its `latency` and `interval`, and to the rules of a stream.
"""

import json
import math
import random
import tempfile
from pathlib import Path

import cocotb
import numpy as np
import pytest
from clocked import begin, clocks, pulse, put
from runner import TOP, bench_parameters, run_bench

PATIENCE = 2000
"""Clocks without a result after which the block is taken to hang."""
STALLED_ITEMS = 80
FACTOR_LSB = 2.0**-30
"""Of full scale: what the slow path's multiplier sees of a word."""
GAIN_LSB = 2.0**-20
SEEDS = [pytest.param(seed, marks=[pytest.mark.slow] * (seed != 1)) for seed in range(8)]
"""An odd seed gives the block ports, and an even one constants."""


async def exchange(dut, payloads, stalls):
    """The results, and the clocks in which items went in and in which results first showed.

    `stalls(sent, received)` says whether to leave the input idle, and whether to refuse the output.
    """
    results, sent_at, shown_at = [], [], []
    clock, offered, waiting, rng = 0, False, None, random.Random(2)
    while len(results) < len(payloads):
        idle, refusing = stalls(len(sent_at), len(results))
        if not offered:
            offered = not idle and len(sent_at) < len(payloads)
            payload = payloads[len(sent_at)] if offered else rng.getrandbits(len(dut.i__payload))
            put(dut, i__valid=offered, i__payload=payload)
        dut.o__ready.value = not refusing
        if offered and dut.i__ready.value:
            sent_at.append(clock)
            offered = False
        if dut.o__valid.value:
            result = int(dut.o__payload.value)
            assert waiting in (None, result), "a result changed while it waited"
            shown_at += [clock] * (waiting is None)
            results += [result] * (not refusing)
            waiting = result if refusing else None
        else:
            assert waiting is None, "a result was withdrawn"
        assert clock - (shown_at or [0])[-1] < PATIENCE, "no result comes"
        clock += 1
        await clocks()
    return results, np.array(sent_at), np.array(shown_at)


def unpacked(results, fields):
    for name, bits, step in fields:
        words = [(result + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1) for result in results]
        yield name, np.array(words) * step
        results = [result >> bits for result in results]


@cocotb.test()
async def it_follows_its_model_at_any_pace(dut):
    case = json.loads(Path(bench_parameters()["case"]).read_text())
    payloads, latency, rng = case["payloads"], case["latency"], random.Random(1)
    ports = {f"settings__{name}": word for name, word in case["words"].items()}
    await begin(dut, i__valid=0, i__payload=0, o__ready=0, **ports)

    results, sent_at, shown_at = await exchange(dut, payloads, lambda *_: (False, False))
    assert set(shown_at - sent_at) == {latency}
    assert set(np.diff(sent_at)) == {case["interval"]}
    for name, values in unpacked(results, case["fields"]):
        errors = values - case["expected"][name]
        if name in case["wrapping"]:
            errors = (errors + 1) % 2 - 1
        used = np.abs(errors) / case["budget"][name]
        cocotb.log.info(f"{name} uses {used.max():.2f} of its budget")
        assert used.max() <= 1, f"{name} is off by {errors[used.argmax()]:.3g} at {used.argmax()}"

    def at_random(sent, received):
        """Each stream is the slower one in turn, and then one item goes through at a time."""
        slow = 1 - 0.5 / case["interval"]
        idle, refusing = ((slow, 0.2), (0.2, slow), (sent > received, 0.5))[received // 20 % 3]
        return rng.random() < idle, rng.random() < refusing

    # The reset lasts one clock, and finds the block full.
    put(dut, i__valid=1, o__ready=0)
    await clocks(3 * latency)
    put(dut, i__valid=0)
    await pulse(dut, "rst")
    again, _, _ = await exchange(dut, payloads[:STALLED_ITEMS], at_random)
    assert again == results[:STALLED_ITEMS]
    put(dut, i__valid=0, o__ready=0)
    await clocks(3 * latency)
    assert not dut.o__valid.value, "there are more results than items"


def log_uniform(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def check(kind, parameters, other, inputs, budget, wrapping=(), convert=None):
    """Run the block `kind(**parameters)` on `inputs`, which are rounded to its formats first.

    With `other` parameters it is built from those, with ports, which then set it to `parameters`.
    `budget(expected)` gives each output's allowed error. `convert` may rework the Verilog.
    """
    # Imported here, to keep the simulator's own start short.
    from fmafm.gateware.verilog import block_verilog

    block = reference = kind(**parameters)
    words = {}
    if other:
        block = kind(**parameters | other, ports=True)
        words = block.words(**{name: parameters[name] for name in other})
        assert words != block.words()
    takes, gives = block._design.takes, block._design.gives

    payloads, rounded, low = [0] * len(next(iter(inputs.values()))), {}, 0
    for name, word in takes.items():
        codes = [word.encode(value) for value in inputs[name]]
        rounded[name] = np.array(codes) * word.step
        payloads = [
            p | c % 2**word.shape.width << low for p, c in zip(payloads, codes, strict=True)
        ]
        low += word.shape.width
    expected = reference.model(**rounded)
    expected = expected if len(gives) > 1 else dict.fromkeys(gives, expected)
    case = {
        "payloads": payloads,
        "words": words,
        "latency": block.latency,
        "interval": block.interval,
        "fields": [(name, word.shape.width, word.step) for name, word in gives.items()],
        "expected": expected,
        "budget": budget(expected),
        "wrapping": wrapping,
    }
    verilog = block_verilog(block, TOP)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "case.json")
        path.write_text(json.dumps(case, default=np.ndarray.tolist))
        run_bench((convert or str)(verilog), __name__, parameters={"case": str(path)})
