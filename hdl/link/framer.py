"""SLIP framing (RFC 1055) and CRC-32, for one direction at a time."""

from enum import Enum
from typing import Any

from amaranth import Module, Mux, Signal, Value
from amaranth.lib import data, stream, wiring
from amaranth.lib.crc.catalog import CRC32_ISO_HDLC
from amaranth.lib.wiring import In, Out

END, ESC, ESC_END, ESC_ESC = 0xC0, 0xDB, 0xDC, 0xDD


class Token(Enum):
    """What to send next."""

    DATA = 0
    CHECKSUM = 1  # the next of the checksum's four bytes
    END = 2


SYMBOL = data.StructLayout({"byte": 8, "token": Token})


class Framer(wiring.Component):
    """Escapes and unescapes frames, and computes zlib's CRC-32 over the unescaped bytes.

    While `listen` is high it takes a byte a clock from `rx`. One clock later `strobe` marks an
    unescaped `byte`, or `ended` marks an END. With `ended`, `good` says that the frame was heard
    whole, with valid escapes and a matching checksum. While `listen` is low, `rx` is dropped and
    `send` takes a symbol every second clock at best. An END may still be leaving once it listens.
    """

    def __init__(self) -> None:
        super().__init__(
            {
                "rx": In(stream.Signature(8)),
                "tx": Out(stream.Signature(8)),
                "listen": In(1),
                "byte": Out(8),
                "strobe": Out(1),
                "ended": Out(1),
                "good": Out(1),
                "send": In(stream.Signature(SYMBOL)),
            }
        )
        self.checksum = CRC32_ISO_HDLC(data_width=8).create()
        self.escaped = Signal()  # the last byte heard was ESC
        self.spoiled = Signal(init=1)  # the frame being heard has lost a byte or has a bad escape
        self.whole = Signal()  # the frame that has just ended was not spoiled
        self.is_checksum = Signal()  # `byte` comes from the CRC register
        self.escape_sent = Signal()  # the first half of an escape has left

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.d.sync += [self.strobe.eq(0), self.ended.eq(0)]
        self._receiver(m)
        restart = self._sender(m)
        m.submodules.checksum = checksum = self.checksum
        m.d.comb += [
            checksum.start.eq(self.ended | restart),
            checksum.valid.eq(self.strobe),
            # A checksum byte, inverted, cancels the register's low byte, so the rest shift down.
            checksum.data.eq(Mux(self.is_checksum, ~self.byte, self.byte)),
        ]
        return m

    def _receiver(self, m: Module) -> None:
        heard = self.rx.payload
        m.d.comb += [self.rx.ready.eq(1), self.good.eq(self.whole & self.checksum.match_detected)]
        with m.If(~self.listen):
            m.d.sync += self.spoiled.eq(1)
        with m.Elif(self.rx.valid):
            m.d.sync += [
                self.byte.eq(Mux(self.escaped, Mux(heard[0], ESC, END), heard)),
                self.is_checksum.eq(0),
                self.escaped.eq(heard == ESC),
                self.strobe.eq((heard != ESC) & (heard != END)),
            ]
            with m.If(heard == END):
                m.d.sync += [
                    self.ended.eq(1),
                    self.whole.eq(~self.spoiled & ~self.escaped),
                    self.spoiled.eq(0),
                ]
            with m.Elif(self.escaped & ~heard.matches(ESC_END, ESC_ESC)):
                m.d.sync += self.spoiled.eq(1)

    def _sender(self, m: Module) -> Value:
        """Returns the signal that starts the checksum anew."""
        symbol = self.send.payload
        is_end = Signal()
        escape_sent = self.escape_sent
        special = self.byte.matches(END, ESC)
        taken = self.send.valid & self.send.ready

        m.d.comb += self.send.ready.eq(~self.tx.valid)
        with m.If(is_end):
            m.d.comb += self.tx.payload.eq(END)
        with m.Elif(escape_sent):
            m.d.comb += self.tx.payload.eq(Mux(self.byte[0], ESC_ESC, ESC_END))
        with m.Else():
            m.d.comb += self.tx.payload.eq(Mux(special, ESC, self.byte))

        with m.If(taken):
            m.d.sync += [
                self.byte.eq(
                    Mux(symbol.token == Token.CHECKSUM, self.checksum.crc[:8], symbol.byte)
                ),
                self.is_checksum.eq(symbol.token == Token.CHECKSUM),
                is_end.eq(symbol.token == Token.END),
                self.strobe.eq(symbol.token != Token.END),
                self.tx.valid.eq(1),
            ]
        with m.Elif(self.tx.valid & self.tx.ready):
            more = special & ~is_end & ~escape_sent
            m.d.sync += [escape_sent.eq(more), self.tx.valid.eq(more)]

        restart = Signal()
        m.d.sync += restart.eq(taken & (symbol.token == Token.END))
        return restart
