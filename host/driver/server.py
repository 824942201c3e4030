"""Offers the twin over TCP and a pseudo-terminal, as if it were a board."""

import contextlib
import os
import select
import socket
import sys
import time
from typing import Self

from fmafm.driver.protocol import decode_frame, encode_frame, greeting, is_open, split_frames
from fmafm.driver.transport import BUSY
from fmafm.models.tables.settings import SPECS
from fmafm.models.virtual.microscope import Microscope
from fmafm.models.vocabulary.errors import DeviceError, InputError
from fmafm.sim.twin import Twin

LOOPBACK = "127.0.0.1"
SILENCE = 10.0
"""Seconds without a request, after which the twin runs on as if its client had gone."""
_LONGEST_RUN = SPECS["protection.host_timeout"].high + 1
_SHORTEST_RUN = 0.05
"""Long enough for an approach that has only just begun to leave the top."""
_SLICE = 1e-3
"""Simulated seconds between two looks at the lines, while the twin runs on."""
_TICK = 0.05
_SEND_TIMEOUT = 2.0
_MOST_SOCKETS = 16
_CHUNK = 1 << 12


class _Socket:
    def __init__(self, connection: socket.socket) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.settimeout(_SEND_TIMEOUT)
        self.fileno, self.send, self.close = connection.fileno, connection.sendall, connection.close
        self.receive = connection.recv
        self.partial = b""


class _Terminal:
    """Nobody here keeps the client's end open, so reading fails whenever there is no client."""

    def __init__(self) -> None:
        import tty

        self._fd, client = os.openpty()
        tty.setraw(client)
        self.path, self.partial = os.ttyname(client), b""
        os.close(client)
        os.set_blocking(self._fd, False)

    def fileno(self) -> int:
        return self._fd

    def receive(self, size: int) -> bytes:
        return os.read(self._fd, size)

    def send(self, data: bytes) -> None:
        while data and select.select([], [self._fd], [], _SEND_TIMEOUT)[1]:
            data = data[os.write(self._fd, data) :]

    def close(self) -> None:
        os.close(self._fd)


_Line = _Socket | _Terminal


class Server:
    """The first line to send a request has the twin until it closes. Others are told so.

    The twin's time passes only through requests, so a client gets the very numbers that it would
    get in its own process. Once it has gone, or been silent for `silence` seconds, the twin runs on
    until the tip is retracted or any watchdog must have run out. `microscope` is the twin's plant.
    """

    def __init__(
        self,
        twin: Twin,
        microscope: Microscope,
        port: int = 0,
        host: str = LOOPBACK,
        silence: float = SILENCE,
    ) -> None:
        if not 0 <= port < 1 << 16:
            raise InputError(f"port {port} is out of range (allowed: 0 to 65535)")
        try:
            self._listener = socket.create_server((host, port))
        except OSError as error:
            cause = (error.strerror or str(error)).split(" (")[0]
            raise DeviceError(f"cannot listen on {host}:{port}: {cause}") from error
        self.url = "socket://{}:{}".format(*self._listener.getsockname())
        self._twin, self._microscope, self._silence = twin, microscope, silence
        self._top = microscope.position[2] * (1 - 1e-5)
        self._terminal = None if sys.platform == "win32" else _Terminal()
        self.serial_port = self._terminal and self._terminal.path
        self._sockets: list[_Socket] = []
        self._owner: _Line | None = None
        self._last = b"", b""  # the owner's last request, and the reply
        self._heard = self._terminal_closed = 0.0
        self._run_until = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        for line in (self._listener, self._terminal, *self._sockets):
            if line:
                line.close()

    def step(self) -> None:
        """Serve whatever is waiting, or else wait a moment. Call this in a loop."""
        now = time.monotonic()
        abandoned = self._owner is None or now - self._heard > self._silence
        running = abandoned and self._twin.time < self._run_until
        lines: list[_Line] = [*self._sockets]
        if self._terminal and now - self._terminal_closed > _TICK / 2:
            lines.append(self._terminal)
        waiting = select.select([self._listener, *lines], [], [], 0 if running else _TICK / 2)[0]
        # The owner first: if it has just closed, the next client must not be refused.
        for line in sorted(waiting, key=lambda line: line is not self._owner):
            if isinstance(line, _Line):
                self._serve(line)
        if self._listener in waiting:
            self._accept()
        if running and self._heard < now:
            self._run_on()

    def _run_on(self) -> None:
        self._twin.run(_SLICE)
        alone = self._twin.time - (self._run_until - _LONGEST_RUN)
        if alone > _SHORTEST_RUN and self._microscope.position[2] >= self._top:
            self._run_until = 0.0

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            self._sockets.append(_Socket(self._listener.accept()[0]))
        if len(self._sockets) > _MOST_SOCKETS:
            self._drop(next(line for line in self._sockets if line is not self._owner))

    def _drop(self, line: _Line) -> None:
        if line is self._owner:
            self._owner, self._last = None, (b"", b"")
        if isinstance(line, _Socket):
            self._sockets.remove(line)
            line.close()
        else:
            line.partial, self._terminal_closed = b"", time.monotonic()

    def _serve(self, line: _Line) -> None:
        try:
            if not (data := line.receive(_CHUNK)):
                raise EOFError
            frames, line.partial = split_frames(line.partial + data)
            for message in filter(None, map(decode_frame, frames)):
                self._owner = self._owner or line
                line.send(self._answer(message) if line is self._owner else BUSY)
        except BlockingIOError:  # a client has opened the terminal since it was found closed
            pass
        except (OSError, EOFError):
            self._drop(line)

    def _answer(self, request: bytes) -> bytes:
        """A request that comes again, because the twin was slow, takes none of its time."""
        if request != self._last[0]:
            self._last = request, self._exchange(request)
        self._heard = time.monotonic()
        return self._last[1]

    def _exchange(self, request: bytes) -> bytes:
        # A byte takes a clock, so the escapes in a random nonce would shift all that follows.
        # The twin gets the nonce of a client in its own process.
        header, sent = greeting(True, 1) if is_open(request) else (b"", encode_frame(request))
        self._twin.write(sent)
        frames = split_frames(self._twin.read())[0]
        reply = next(filter(None, map(decode_frame, frames)), None)
        if reply is None:
            return b""
        self._run_until = self._twin.time + _LONGEST_RUN
        return encode_frame(request[: len(header)] + reply[len(header) :])
