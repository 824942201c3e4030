"""A small stand-in for the core that puts every kind of FPGA cell behind the serial port."""

import random

from amaranth import Cat, Module, Signal, signed
from amaranth.lib import memory

from fmafm.hdl.core import Core
from fmafm.hdl.verilog import single_port_ram

# Narrower than a block RAM, which Yosys 0.71 gets wrong without help: see boards/tools.py.
TABLE = random.Random(1).choices(range(-1 << 12, 1 << 12), k=256)
# Depth and width. They map to SPRAM, LUT RAM and block RAM of several shapes.
RAMS = {
    "icebreaker": [(16384, 16), (2048, 2)],
    "ulx3s": [(1024, 16), (16, 8), (512, 36), (4096, 4), (2048, 9)],
}


class Probe(Core):
    """Answers each byte with one byte: see `answers`."""

    def elaborate(self, platform):
        m = Module()
        step = Signal(8)
        byte = Signal(8)
        state = Signal(signed(16), init=1)
        m.d.comb += self.rx.ready.eq(1)
        m.d.sync += step.eq(Cat(self.rx.valid, step))
        with m.If(self.rx.valid):
            m.d.sync += byte.eq(self.rx.payload)

        m.submodules.table = table = memory.Memory(shape=signed(13), depth=256, init=TABLE)
        entry = table.read_port()
        product = Signal(signed(32))
        m.d.comb += entry.addr.eq(byte)
        m.d.sync += product.eq(entry.data * state)

        total = product[16:] + product[:16]
        for index, (depth, width) in enumerate(RAMS[self.profile.board]):
            address = byte[:4].replicate(4)[: (depth - 1).bit_length()]
            word, stored = state.replicate(3)[:width], Signal(width)
            if index == 0:
                m.submodules += single_port_ram(
                    platform, write=step[5], address=address, w_data=word, r_data=stored
                )
            else:
                ram = memory.Memory(shape=width, depth=depth, init=[])
                m.submodules += ram
                write, read = ram.write_port(), ram.read_port()
                m.d.comb += [write.addr.eq(address), write.data.eq(word), write.en.eq(step[5])]
                m.d.comb += [read.addr.eq(address), read.en.eq(~step[5]), stored.eq(read.data)]
            total ^= stored[-16:] ^ stored[: width // 2]
        with m.If(step[4]):
            m.d.sync += state.eq(total | 1)

        with m.If(self.tx.ready):
            m.d.sync += self.tx.valid.eq(0)
        with m.If(step[5]):
            m.d.sync += [self.tx.valid.eq(1), self.tx.payload.eq(state[8:] ^ state[:8])]

        m.d.sync += self.drive_strobe.eq(self.sample_strobe)
        with m.If(self.sample_strobe):
            m.d.sync += self.drive.eq(self.sample)
        return m


def answers(board, data):
    """What `Probe` replies. Its state depends on all earlier bytes, so errors persist."""

    def as_signed(word):
        return word - (word >> 15 << 16)

    state, stored, replies = 1, {}, bytearray()
    for byte in data:
        product = TABLE[byte] * as_signed(state)
        total = (product >> 16) + product
        for _, width in RAMS[board]:
            word = stored.get(byte % 16, 0) * 0x1_0001_0001 % (1 << width)
            total ^= word >> max(width - 16, 0) ^ word % (1 << width // 2)
        state = stored[byte % 16] = total & 0xFFFF | 1
        replies.append((state >> 8 ^ state) & 0xFF)
    return bytes(replies)
