"""Makes Verilog safe from the fault of Yosys 0.71 that `tools.py` works round in its script.

On an iCE40, the bits of a block RAM that a memory leaves undefined destroy defined ones in the same
row. A table that fills whole rows has none.
"""

import re

_ROW_BITS = 16
_MOST_WORDS_IN_A_ROW = 8
_MEMORY = re.compile(
    r"^  reg \[(?P<top>\d+):0\] (?P<name>\S+) +\[\d+:0\];\n"
    r"  initial begin\n(?P<words>(?:    .*;\n)+)  end\n",
    re.MULTILINE,
)


def padded(verilog: str) -> str:
    """Amaranth's Verilog, with each read-only memory filled out by bits that nothing reads."""
    return "".join(map(_padded_module, re.split(r"(?<=^endmodule\n)", verilog, flags=re.MULTILINE)))


def _padded_module(text: str) -> str:
    for memory in _MEMORY.finditer(text):
        name, width = memory["name"], int(memory["top"]) + 1
        access = rf"(?<!\S){re.escape(name)} ?\[[^;\n]*\]"
        if re.search(rf"{access} <=", text):
            continue
        literals = re.findall(r"'([dh])(\w+);", memory["words"])
        words = [int(digits, {"d": 10, "h": 16}[base]) for base, digits in literals]
        words += [words[0]] * (-len(words) % _MOST_WORDS_IN_A_ROW)
        # Yosys drops a bit that is the same in every word, so only those that vary count.
        varying = sum(len({word >> bit & 1 for word in words}) > 1 for bit in range(width))
        extra = -varying % _ROW_BITS
        words[0] |= (2**extra - 1) << width
        lines = [f"  reg [{width + extra - 1}:0] {name} [{len(words) - 1}:0];", "  initial begin"]
        lines += [f"    {name} [{i}] = {width + extra}'h{word:x};" for i, word in enumerate(words)]
        text = text.replace(memory[0], "\n".join([*lines, "  end\n"]))
        text = re.sub(rf"(= {access});", rf"\1[{width - 1}:0];", text)
    return text
