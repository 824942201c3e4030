"""The host's Port against the Verilated link, over a line that misbehaves."""

import ctypes
import random
from collections import Counter, deque
from pathlib import Path

import numpy as np
import pytest

from fmafm.driver import protocol
from fmafm.driver.protocol import MAX_SAMPLES, MAX_WORDS, MAX_WRITES, DeviceResetError, Port
from fmafm.hdl.link.link import Link
from fmafm.hdl.verilog import to_verilog
from fmafm.models.vocabulary.errors import DeviceError
from fmafm.sim import toolchain

STAGE, COMMIT, APPLY, SAMPLE = 1, 2, 3, 4
MIX = 0x9E3779B97F4A7C15

# The core's stand-in logs every action. What it reads out depends on an epoch that the test sets,
# so that a reply to an earlier request cannot pass.
HARNESS = f"""
static void tick(Vlink* d) {{ d->clk = 0; d->eval(); d->clk = 1; d->eval(); }}
extern "C" {{
Vlink* create() {{ return new Vlink(new VerilatedContext); }}
void reset(Vlink* d) {{ d->rst = 1; tick(d); d->rst = 0; }}
int run(Vlink* d, const uint8_t* in, int size, uint64_t epoch, uint8_t* out, int64_t* log) {{
    int sent = 0;
    log[0] = 0;
    auto note = [&](int64_t what, int64_t address, int64_t value) {{
        int64_t* row = log + 1 + 3 * log[0]++;
        row[0] = what; row[1] = address; row[2] = value;
    }};
    d->tx__ready = d->bus__samples__ready = 1;
    d->bus__status = epoch * 0x01010101;
    d->bus__head = epoch;
    for (int clock = 0, quiet = 0; quiet < 16; clock++, quiet++) {{
        if (clock == 100000) return -1;
        d->rx__valid = clock < size;
        d->rx__payload = clock < size ? in[clock] : 0;
        d->bus__done = d->bus__request;
        if (d->tx__valid) out[sent++] = d->tx__payload;
        if (d->bus__samples__valid) note({SAMPLE}, 0, int16_t(d->bus__samples__payload));
        if (d->bus__request && d->bus__access == {COMMIT}) note({COMMIT}, 0, 0);
        else if (d->bus__request && d->bus__access)
            note(d->bus__access, d->bus__address, d->bus__w_data);
        else if (d->bus__request)
            d->bus__r_data = (epoch << 18 | d->bus__space << 16 | d->bus__address) * {MIX}u >> 16;
        if (d->rx__valid || d->tx__valid || d->bus__request || d->bus__samples__valid) quiet = 0;
        tick(d);
    }}
    return sent;
}}
}}
"""


@pytest.fixture(scope="module")
def library():
    harness = HARNESS.replace("__", "___05F")  # as Verilator spells it
    sources = {"link.v": to_verilog(Link(), "link"), "harness.cpp": harness}
    library = ctypes.CDLL(toolchain.shared_library("link", sources))
    library.create.restype = ctypes.c_void_p
    return library


class Line:
    """A transport to the link. Each frame, either way, is damaged with probability `risk`."""

    def __init__(self, library):
        self.library, self.device = library, ctypes.c_void_p(library.create())
        self.out, self.log = ctypes.create_string_buffer(100_000), (ctypes.c_int64 * 150_000)()
        self.random = random.Random(3)
        self.risk = self.interrupt_risk = 0.0
        self.faults = Counter()
        self.requests, self.replies = deque(), deque()
        self.actions, self.epoch, self.reads = [], 0, 0
        library.reset(self.device)

    def damage(self, frame, direction):
        """The pieces that arrive. An empty piece is a silence as long as the time-out."""
        rng = self.random
        if rng.random() >= self.risk:
            return [frame]
        a, b = sorted(rng.sample(range(len(frame)), 2))
        changed = bytes([frame[a] ^ 1 << rng.randrange(8)])
        outcomes = {
            "flipped": [frame[:a] + changed + frame[a + 1 :]],
            "burst": [frame[:a] + rng.randbytes(b - a) + frame[b:]],
            "inserted": [frame[:b] + rng.choice([b"\xc0", b"\xdb", b"\0"]) + frame[b:]],
            "cut": [rng.choice([frame[:b], frame[b:], frame[:-1], frame[:a] + frame[b:]])],
            "dropped": [],
            "repeated": rng.choice([[frame, frame], [frame + frame], [frame, b"", frame]]),
            "late": [frame[:a], b"", frame[a:]],
        }
        fault = rng.choice(list(outcomes))
        self.faults[direction, fault] += 1
        return outcomes[fault]

    def maybe_interrupt(self):
        if self.random.random() < self.interrupt_risk:
            raise KeyboardInterrupt

    def write(self, data):
        try:
            self.maybe_interrupt()
        except KeyboardInterrupt:
            self.requests.append(data[: self.random.choice([-1, len(data) // 2, len(data)])])
            raise
        self.requests.extend(self.damage(data, "request"))

    def read(self):
        self.reads += 1
        while self.requests and not self.replies:
            if not (piece := self.requests.popleft()):
                break
            if reply := self.run(piece):
                self.replies.extend(self.damage(reply, "reply"))
        piece = self.replies.popleft() if self.replies else b""
        self.maybe_interrupt()
        return piece

    def run(self, data):
        epoch = ctypes.c_uint64(self.epoch)
        size = self.library.run(self.device, data, len(data), epoch, self.out, self.log)
        assert size >= 0, "the link hangs"
        rows = self.log[1 : 1 + 3 * self.log[0]]
        self.actions += zip(rows[::3], rows[1::3], rows[2::3], strict=True)
        return ctypes.string_at(self.out, size)

    def close(self):
        pass


@pytest.fixture
def line(library):
    return Line(library)


def actions_of(writes=(), samples=None, **_):
    if samples is not None:
        return [(SAMPLE, 0, value) for value in samples.tolist()]
    passes = [[(access, a, v % 2**48) for a, v in writes] for access in (STAGE, APPLY)]
    return [*passes[0], (COMMIT, 0, 0), *passes[1]] if writes else []


def checked_exchange(port, line, **request):
    line.epoch += 1
    reply = port.exchange(**request)
    space, start = request.get("space", 0), request.get("start", 0)
    half = 2 ** (47, 31, 15)[space]
    words = [
        (((line.epoch << 18 | space << 16 | address % 2**16) * MIX >> 16) + half) % (2 * half)
        - half
        for address in range(start, start + request.get("count", 0))
    ]
    assert (reply.status, reply.head) == (line.epoch * 0x01010101 % 2**32, line.epoch % 2**16)
    assert reply.words.dtype == np.int64
    assert reply.words.tolist() == words


def random_request(rng):
    if rng.random() < 0.2:
        return {"count": 1}  # polling: requests that are all alike
    read = {"space": rng.randrange(3), "start": rng.getrandbits(16), "count": rng.randrange(9)}
    if rng.random() < 0.3:
        return read | {"samples": np.frombuffer(rng.randbytes(2 * rng.randrange(20)), "<i2")}
    values = [-1, 0xC0DBC0DBDCDD, -(2**47), rng.getrandbits(48), rng.getrandbits(48)]
    writes = [(rng.getrandbits(16), rng.choice(values)) for _ in range(rng.randrange(4))]
    return read | {"writes": writes}


def test_ten_thousand_damaged_frames_do_no_harm(line):
    port, rng = Port(line), random.Random(4)
    line.risk = 0.2
    while sum(n for (_, fault), n in line.faults.items() if fault != "late") < 10_000:
        request, line.actions, line.reads = random_request(rng), [], 0
        checked_exchange(port, line, **request)
        assert line.actions == actions_of(**request)
        assert line.reads < 100
    assert len(line.faults) == 14 and min(line.faults.values()) > 500
    assert port.retries > 5000


def test_the_largest_requests_pass_at_the_first_attempt(line):
    port = Port(line)
    for space, body in enumerate(
        [
            {"writes": [(0xC0C0, 0xDBDBDBDBDBDB)] * MAX_WRITES},
            {"samples": np.linspace(-32768, 32767, MAX_SAMPLES).astype(np.int64)},
            {"samples": np.zeros(0, np.int16)},
        ]
    ):
        line.actions = []
        checked_exchange(port, line, **body, space=space, start=65000, count=MAX_WORDS)
        assert line.actions == actions_of(**body)
    assert port.retries == 0


def test_an_interrupted_exchange_acts_wholly_or_not_at_all(line):
    port, rng, outcomes = Port(line), random.Random(5), Counter()
    line.risk = 0.1
    retract = {"writes": [(7, 1)], "count": 1}
    for _ in range(1000):
        request = {"writes": [(1, rng.getrandbits(48)), (2, 3)], "count": 1}
        line.actions, line.interrupt_risk = [], 0.5
        try:
            port.exchange(**request)
        except KeyboardInterrupt:
            line.interrupt_risk = 0
            checked_exchange(port, line, **retract)
            assert line.actions[-3:] == actions_of(**retract)
            assert line.actions[:-3] in ([], actions_of(**request))
            outcomes[len(line.actions)] += 1
    assert len(outcomes) == 2 and min(outcomes.values()) > 100


def test_connecting_acts_on_nothing_and_learns_the_sequence(line):
    first = Port(line)
    for _ in range(5):
        first.exchange()
    line.write(protocol.encode_frame(bytes([6, 8, 0, 0, 0, 0]) + bytes(8))[:-1])  # then killed
    second = Port(line)
    assert line.actions == []
    checked_exchange(second, line, writes=[(1, 2)])
    assert line.actions == actions_of([(1, 2)])


@pytest.mark.parametrize("exchanges", [0, 1, 255, 256])
def test_a_reset_is_noticed_whatever_the_sequence_number(line, exchanges):
    port = Port(line)
    for _ in range(exchanges):
        port.exchange()
    line.library.reset(line.device)
    with pytest.raises(DeviceResetError, match="was reset"):
        port.exchange([(1, 2)])
    assert line.actions == []
    checked_exchange(port, line, writes=[(3, 4)])
    assert line.actions == actions_of([(3, 4)])


def test_another_client_is_noticed(line):
    first, second = Port(line), Port(line)
    second.exchange()
    second.exchange()
    with pytest.raises(DeviceError, match="another program"):
        first.exchange([(1, 2)])
    assert line.actions == []


def test_a_reply_may_arrive_a_byte_at_a_time(line):
    port = Port(line)
    line.damage = lambda frame, _: [frame] if _ == "request" else [bytes([b]) for b in frame]
    checked_exchange(port, line, count=300)
    assert port.retries == 0


class Stranger:
    """Something else on the port."""

    def __init__(self, answer):
        self.answer, self.heard, self.reads = answer, b"", 0

    def write(self, data):
        self.heard = data

    def read(self):
        self.reads += 1
        assert self.reads < 10_000, "the call hangs"
        return self.answer(self.heard)


@pytest.mark.parametrize(
    "answer",
    [lambda _: b"", lambda _: b"$GPGGA,", lambda _: b"\xc0", lambda heard: heard],
    ids=["silent", "chatty", "ends", "echo"],
)
def test_something_else_on_the_port_is_an_error_not_a_hang(answer):
    with pytest.raises(DeviceError, match="no valid reply"):
        Port(Stranger(answer))


@pytest.mark.parametrize(
    "request_",
    [
        {"writes": [(0, 0)] * (MAX_WRITES + 1)},
        {"writes": [(2**16, 0)]},
        {"writes": [(0, 2**48)]},
        {"writes": [(0, -(2**47) - 1)]},
        {"samples": np.zeros(MAX_SAMPLES + 1, np.int16)},
        {"samples": np.array([32768])},
        {"samples": np.array([0.5])},
        {"samples": np.zeros(1, np.int16), "writes": [(0, 0)]},
        {"count": MAX_WORDS + 1},
        {"space": 3},
    ],
)
def test_what_does_not_fit_is_refused_unsent(line, request_):
    port = Port(line)
    with pytest.raises(ValueError):
        port.exchange(**request_)
    assert not line.requests


def test_the_manual_shows_what_is_sent(line):
    port = Port(line)
    sent, send = [], line.write
    line.write = lambda data: (sent.append(data), send(data))
    port.exchange([(5, 0x1234)])
    manual = (Path(__file__).parents[2] / "docs" / "protocol.md").read_text(encoding="utf-8")
    assert sent[0].hex().upper() in manual.replace(" ", "")
