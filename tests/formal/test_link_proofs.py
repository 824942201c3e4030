"""Proofs about the link, at its full size."""

import zlib

import pytest
from amaranth import Array, Cat, Const, Module, Mux, ResetSignal, Signal
from amaranth.hdl import Assert, Assume, Cover
from amaranth.lib import wiring
from amaranth.lib.crc.catalog import CRC32_ISCSI
from prover import Refuted, past, prove

from fmafm.driver.protocol import encode_frame
from fmafm.hdl.link import framer
from fmafm.hdl.link.bus import Access, Space
from fmafm.hdl.link.link import Kind, Link, State

pytestmark = pytest.mark.formal

END, ESC = 0xC0, 0xDB
RESIDUE = zlib.crc32(zlib.crc32(b"").to_bytes(4, "little")) ^ 0xFFFFFFFF


class Harness(wiring.Component):
    """A link whose inputs are free."""

    def __init__(self):
        self.link = Link()
        super().__init__({**self.link.signature.members, "free": wiring.In(10)})

    def elaborate(self, platform):
        m = Module()
        m.submodules.link = self.link
        for name in self.link.signature.members:
            wiring.connect(m, wiring.flipped(getattr(self, name)), getattr(self.link, name))
        self.properties(m, self.link)
        return m

    def among(self, *states):
        return self.link.state.matches(*states)


class Listener:
    """A second receiver, which hears every byte a clock late and divides bit by bit."""

    def __init__(self, m, rx, place):
        valid, heard = past(m, rx.valid), past(m, rx.payload)
        self.crc, self.size = Signal(32, init=0xFFFFFFFF), Signal(11)
        self.escaped, self.bad = Signal(), Signal(init=1)
        self.watched = Signal(8)  # the frame's byte at `place`
        closing = valid & (heard == END)
        self.good = closing & ~self.escaped & ~self.bad & (self.crc == RESIDUE)

        byte = Mux(self.escaped, Mux(heard == 0xDC, END, ESC), heard)
        crc = self.crc ^ byte
        for _ in range(8):
            divided = Signal(32)
            m.d.comb += divided.eq(crc[1:] ^ Mux(crc[0], 0xEDB88320, 0))
            crc = divided
        with m.If(closing):
            m.d.sync += [self.crc.eq(-1), self.size.eq(0), self.escaped.eq(0), self.bad.eq(0)]
        with m.Elif(valid):
            m.d.sync += self.escaped.eq(heard == ESC)
            with m.If(self.escaped & (heard != 0xDC) & (heard != 0xDD)):
                m.d.sync += self.bad.eq(1)
            with m.If(heard != ESC):
                m.d.sync += [self.crc.eq(crc), self.size.eq(self.size + (self.size <= 1024))]
                with m.If(self.size == place):
                    m.d.sync += self.watched.eq(byte)


class OnlyGoodFramesAct(Harness):
    """The link acts only after a frame with a good checksum, and only on that frame's bytes."""

    def properties(self, m, link):
        bus, size = link.bus, link.size
        place = Signal(10, reset_less=True)  # any one byte of the buffer, chosen once
        chosen = Signal()
        m.d.sync += chosen.eq(1)
        with m.If(~chosen):
            m.d.sync += place.eq(self.free)
        peek = link.buffer.read_port(domain="comb")
        m.d.comb += peek.addr.eq(place[1:])
        stored = peek.data.word_select(place[0], 8)
        listener = Listener(m, self.rx, place)
        idle = link.state == State.LISTEN
        was_idle = past(m, idle)

        # A bad checksum leaves it idle, and while idle it does nothing.
        with m.If(was_idle & ~past(m, listener.good)):
            m.d.comb += Assert(idle & ~bus.heard)
        with m.If(idle):
            m.d.comb += Assert(~bus.request & ~bus.samples.valid)
        with m.If(was_idle):
            m.d.comb += Assert(link.last == past(m, link.last))
            m.d.comb += Assert(link.opened == past(m, link.opened))

        # While it is busy, the buffer holds the good frame and nothing else is taken from it.
        good_size, good_byte = Signal(11), Signal(8)
        with m.If(idle):
            m.d.sync += [good_size.eq(listener.size), good_byte.eq(listener.watched)]
        with m.Else():
            m.d.comb += Assert((size == good_size) & (size <= 1025))
            m.d.comb += Assert((stored == good_byte) | (place >= size) | (size > 1024))
        with m.If(link.state == State.SHIFT):
            m.d.comb += Assert((2 * link.pointer + 2 + 4 <= size) & (size <= 1024))

        # The rest only makes these inductive.
        with m.If(idle & was_idle & past(m, ~link.framer.spoiled)):
            m.d.comb += [
                Assert((link.framer.checksum.crc == ~listener.crc) & ~listener.bad),
                Assert(past(m, link.framer.escaped) == listener.escaped),
                Assert((size == listener.size) & (size <= 1025)),
                Assert((stored == listener.watched) | (place >= size) | (size > 1024)),
            ]
        self.walk_invariants(m, link)

        m.d.comb += [
            Cover(bus.heard),
            Cover(link.framer.ended & link.framer.whole & ~listener.good & (size == 10)),
        ]

    def walk_invariants(self, m, link):
        size, pointer, body_end = link.size, link.pointer, link.size[1:] - 2
        taking = self.among(State.FETCH, State.SHIFT)
        handing = self.among(State.OFFER, State.PAUSE, State.WRITE)
        with m.If(taking | handing):
            m.d.comb += Assert((size >= 10) & (size <= 1024) & ~size[0])
            with m.If(link.bus.access == Access.READ):
                m.d.comb += Assert(taking & (pointer == link.index) & (pointer < 3))
            with m.Else():
                m.d.comb += [
                    Assert((size > 10) & (pointer >= 3) & (pointer + taking <= body_end)),
                    Assert(link.at_end == (pointer == body_end)),
                ]
                with m.If(link.kind == Kind.SAMPLES):
                    m.d.comb += Assert(taking | (link.state == State.OFFER))
                with m.Else():
                    m.d.comb += [
                        Assert((size[:3] == 2) & (link.state != State.OFFER)),
                        Assert((pointer - 3)[:2] == Mux(taking, link.index, 0)),
                    ]


class AlwaysListensAgain(Harness):
    """From any state a rank falls to zero, which is LISTEN.

    It never rises, and it falls in every clock in which the core and the UART are ready.
    """

    def properties(self, m, link):
        bus, index = link.bus, link.index
        phase, items, steps, waits = Signal(4), Signal(12), Signal(5), Signal(2)
        fetching = link.state == State.FETCH
        taking = self.among(State.FETCH, State.SHIFT)
        sending = Mux(link.tx.valid, 2 - link.framer.escape_sent, 0)

        with m.Switch(link.state):
            with m.Case(State.LISTEN):
                pass
            with m.Case(State.CHECK):
                m.d.comb += phase.eq(15)
            with m.Case(State.FETCH, State.SHIFT, State.OFFER, State.PAUSE, State.WRITE):
                with m.If(taking & (bus.access == Access.READ)):
                    m.d.comb += [phase.eq(10), steps.eq(Cat(fetching, (2 - index)[:3]))]
                with m.Else():
                    handing = Mux(link.at_end, 0, 30) + (link.state == State.PAUSE)
                    m.d.comb += [
                        phase.eq(Array([11, 14, 13, 12])[bus.access.as_value()]),
                        items.eq(Mux(link.at_end, 0, 1 + (link.size[1:] - 3 - link.pointer)[:9])),
                        steps.eq(Mux(taking, 2 + Cat(fetching, (3 - index)[:3]), handing)),
                    ]
            with m.Case(State.NEXT):
                m.d.comb += [phase.eq(6), items.eq(link.count), steps.eq(31)]
            with m.Case(State.READ, State.WORD):
                final = Mux(link.space == Space.REGISTERS, 5, Mux(link.space == Space.RING, 3, 1))
                m.d.comb += [
                    phase.eq(6),
                    items.eq((link.count - 1)[:11] + 1),
                    steps.eq(Mux(link.state == State.READ, 30, (final - index)[:3])),
                    waits.eq(sending),
                ]
            for state, number, final in [
                (State.BEGIN, 9, index),
                (State.ECHO, 8, 7),
                (State.STATUS, 7, 5),
                (State.CHECKSUM, 5, 3),
                (State.FINISH, 4, index),
            ]:
                with m.Case(state):
                    m.d.comb += [phase.eq(number), steps.eq((final - index)[:3]), waits.eq(sending)]
            with m.Default():
                m.d.comb += phase.eq(1)

        rank = Signal(23)
        started = Signal(attrs={"keep_init": 1})
        m.d.comb += [rank.eq(Cat(waits, steps, items, phase)), Assume(~ResetSignal())]
        m.d.sync += started.eq(1)
        before = past(m, rank)
        served = past(m, bus.done & bus.samples.ready & link.tx.ready)
        m.d.comb += Assert((rank == 0) == (link.state == State.LISTEN))
        with m.If(started & (before != 0)):
            m.d.comb += [Assert(rank + served <= before), Cover(rank == 0), Cover(phase == 14)]


class HearsTheNextFrame(Harness):
    """Whatever its registers and buffer hold, a link that is listening takes a whole request."""

    MESSAGE = bytes([0xC0, Kind.WRITES.value << 2, 0xDB, 0, 0, 0, 0x34, 0x12, 1, 2, 3, 4, 5, 6])
    LINE = bytes([ESC]) + encode_frame(MESSAGE)

    def properties(self, m, link):
        bus, sent = link.bus, len(self.LINE)
        clock = Signal(6, attrs={"keep_init": 1})
        m.d.sync += clock.eq(clock + 1)
        line = Const(int.from_bytes(self.LINE, "little"), 8 * sent)
        m.d.comb += [
            Assume(~ResetSignal()),
            Assume(self.rx.valid == (clock < sent)),
            Assume(self.rx.payload == line.word_select(clock, 8)),
        ]
        with m.If(clock < 2):
            m.d.comb += Assume(link.state == State.LISTEN)
        with m.Else():
            m.d.comb += Assert(bus.heard == (clock == sent + 2))
        in_turn = past(m, link.opened & (link.last == 0xBF), 10)
        with m.If(clock == sent + 10):
            m.d.comb += [Assert(bus.request == in_turn), Cover(bus.request)]
            with m.If(bus.request):
                m.d.comb += Assert((bus.address == 0x1234) & (bus.w_data == 0x060504030201))


def test_a_frame_with_a_bad_checksum_writes_nothing():
    prove(OnlyGoodFramesAct(), depth=4, cover_depth=16)


def test_the_link_returns_to_listening_from_any_state():
    prove(AlwaysListensAgain(), depth=2, any_state=True)


def test_a_listening_link_takes_the_next_request_from_any_state():
    prove(HearsTheNextFrame(), depth=len(HearsTheNextFrame.LINE) + 11, any_state=True)


def test_a_wrong_checksum_in_the_gateware_is_refuted(monkeypatch, tmp_path):
    monkeypatch.setattr(framer, "CRC32_ISO_HDLC", CRC32_ISCSI)
    with pytest.raises(Refuted, match="proof failed"):
        prove(OnlyGoodFramesAct(), depth=4, cover_depth=16, folder=tmp_path)
