"""SerialTransport on a pseudo-terminal and a loopback socket that the tests open."""

import errno
import os
import socket
import termios

import pytest
import serial

from fmafm.driver.transport import SerialTransport
from fmafm.models.vocabulary.errors import DeviceError

EVERY_BYTE = bytes(range(256))


def read_all(read):
    data = b""
    while len(data) < len(EVERY_BYTE) and (chunk := read()):
        data += chunk
    return data


@pytest.fixture
def terminal():
    far, near = os.openpty()
    with open(far, "r+b", buffering=0) as far_end, open(near, "rb", buffering=0):
        yield far_end, os.ttyname(near)


def test_a_port_carries_every_byte_until_the_cable_is_pulled(terminal):
    far_end, name = terminal
    transport = SerialTransport(name)
    assert transport.read() == b""
    transport.write(EVERY_BYTE)
    assert read_all(lambda: far_end.read(256)) == EVERY_BYTE
    far_end.write(EVERY_BYTE)
    assert read_all(transport.read) == EVERY_BYTE
    far_end.close()
    for action in (transport.read, lambda: transport.write(b"x")):
        with pytest.raises(DeviceError, match="check the cable"):
            action()
    transport.close()


def test_a_second_client_is_refused_and_disturbs_nothing(terminal):
    far_end, name = terminal
    first = SerialTransport(name)
    far_end.write(EVERY_BYTE)
    with pytest.raises(DeviceError, match="another program is using it"):
        SerialTransport(name)
    assert read_all(first.read) == EVERY_BYTE
    first.close()
    SerialTransport(name).close()


def test_closing_does_not_drop_the_modem_lines(terminal):
    far_end, name = terminal
    attributes = termios.tcgetattr(far_end)
    attributes[2] |= termios.HUPCL
    termios.tcsetattr(far_end, termios.TCSANOW, attributes)
    SerialTransport(name).close()
    assert not termios.tcgetattr(far_end)[2] & termios.HUPCL


def test_a_socket_carries_every_byte_until_the_server_stops():
    with socket.create_server(("127.0.0.1", 0)) as server:
        transport = SerialTransport(f"socket://127.0.0.1:{server.getsockname()[1]}")
        with server.accept()[0] as far_end:
            transport.write(EVERY_BYTE)
            assert read_all(lambda: far_end.recv(256)) == EVERY_BYTE
            far_end.sendall(EVERY_BYTE)
            assert transport.read() == EVERY_BYTE
    with pytest.raises(DeviceError, match="the server has stopped"):
        transport.read()
    transport.close()


def test_a_socket_that_does_not_listen_is_named():
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        with pytest.raises(DeviceError, match="fmafm serve"):
            SerialTransport(f"socket://127.0.0.1:{bound.getsockname()[1]}")


@pytest.mark.parametrize("url", ["socket://", "socket://127.0.0.1:port", "loop://"])
def test_a_malformed_address_shows_the_form(url):
    with pytest.raises(DeviceError, match="socket://HOST:PORT"):
        SerialTransport(url)


def test_what_is_no_port_is_named(tmp_path):
    with pytest.raises(DeviceError, match="no such port"):
        SerialTransport(str(tmp_path / "ttyUSB9"))
    (tmp_path / "notes").write_text("kept")
    with pytest.raises(DeviceError, match="does not work as a serial port"):
        SerialTransport(str(tmp_path / "notes"))
    assert (tmp_path / "notes").read_text() == "kept"


def test_no_permission_says_which_group_to_join(monkeypatch):
    def deny(*args, **options):
        raise serial.SerialException(errno.EACCES, "could not open port")

    monkeypatch.setattr(serial, "serial_for_url", deny)
    with pytest.raises(DeviceError, match="dialout"):
        SerialTransport("port")
