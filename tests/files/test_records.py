"""Records in every format give the same samples, in constant memory."""

import struct
import subprocess
import sys
import wave

import h5py
import numpy as np
import pytest
from scipy.io import wavfile

from fmafm.files.records import read_record
from fmafm.models.vocabulary.errors import InputError

CODES = np.round(100 * np.sin(np.arange(40) * 0.7)).astype(np.int16)
OTHER = CODES[::-1].copy()


def samples(record):
    pieces = list(record.chunks(7))
    assert all(piece.dtype == np.float64 for piece in pieces)
    assert sum(map(len, pieces)) == len(record)
    return np.concatenate(pieces).tolist()


@pytest.mark.parametrize(
    ("array", "channel"),
    [
        (CODES, None),
        (CODES.astype(">f4"), None),
        (CODES[:, None], None),
        (CODES[None, :], None),
        (np.stack([OTHER, CODES]), 2),
        (np.column_stack([OTHER, CODES, OTHER]), "ch2"),
        (np.asfortranarray(np.column_stack([OTHER, CODES])), "2"),
    ],
)
def test_npy(tmp_path, array, channel):
    np.save(tmp_path / "a.npy", array)
    assert samples(read_record(tmp_path / "a.npy", 1e6, channel)) == CODES.tolist()


@pytest.mark.parametrize(
    ("array", "rate", "message"),
    [
        (np.array([{}, {}], dtype=object), 1, "pickled"),
        (CODES + 0j, 1, "complex"),
        (np.stack([CODES, OTHER]), 1, "--channel"),
        (np.zeros((3, 3, 3)), 1, "not a record"),
        (np.array([1, 2, np.nan]), 1, "sample 3"),
        (CODES, None, "--rate"),
        (CODES, 1e13, "--rate"),
    ],
)
def test_npy_refusals(tmp_path, array, rate, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        read_record(tmp_path / "a.npy", rate).read()


@pytest.mark.parametrize("kind", ["u1", "i2", "i4", "f4", "f8"])
def test_wav(tmp_path, kind):
    frames = np.column_stack([OTHER, CODES]) + 128 * (kind == "u1")
    wavfile.write(tmp_path / "a.wav", 48_000, frames.astype(kind))
    record = read_record(tmp_path / "a.wav", channel=2)
    assert (record.rate, samples(record)) == (48_000, CODES.tolist())


def test_24_bit_wav_that_was_cut_short(tmp_path):
    path = tmp_path / "a.wav"
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 3, 96_000, 0, "NONE", ""))
        file.writeframes(b"".join(struct.pack("<i", 50_000 * int(c))[:3] for c in CODES))
    path.write_bytes(path.read_bytes()[:-4])
    record = read_record(path)
    assert samples(record) == (50_000.0 * CODES[:-2]).tolist()
    assert "cut short" in record.warnings[0]


def test_hdf5(tmp_path):
    path = tmp_path / "a.h5"
    with h5py.File(path, "w") as file:
        file["run/time"] = np.arange(40) / 2e6
        file.create_dataset("run/deflection", data=CODES, compression="gzip")
        file["elsewhere"] = h5py.ExternalLink("other.h5", "/data")
    record = read_record(path)
    assert (record.rate, samples(record)) == (pytest.approx(2e6), CODES.tolist())

    with h5py.File(path, "a") as file:
        file["both"] = np.column_stack([CODES, OTHER])
        file["both"].attrs["XInc"] = 1e-3
    with pytest.raises(InputError, match=r"both:2.*run/deflection.*--channel"):
        read_record(path)
    record = read_record(path, channel="both:2")
    assert (record.rate, samples(record)) == (1e3, OTHER.tolist())
    assert samples(read_record(path, channel="Deflection")) == CODES.tolist()


def lines(form):
    times = (np.arange(40) - 20) * 2e-6
    return "".join(
        form.format(i=i, t=t, ms=t * 1e3, v=v) + "\n"
        for i, (t, v) in enumerate(zip(times, CODES, strict=True))
    )


SCOPES = {
    "no heading": lines("{t:.6e} {v}"),
    "numbered channels": "x-axis,1\nsecond,Volt\n" + lines("{t:+.5E},{v:+.5E}"),
    "step in the heading": "X,CH1,Start,Increment,\nSequence,Volt,-4e-05,2e-06\n"
    + lines("{i},{v:.2e},"),
    "settings on top": "Model,X100\nSample Interval,2e-06\nRecord Length,40\n\nTIME,CH1\n"
    + lines("{t:.4e},{v}"),
    "settings alongside": "Record Length,4.0e1,,"
    + lines(",,,{t:.9f},{v:.3f},")[3:].replace("\n,,,", "\nSource,CH1,,", 1),
    "segments": "SCOPE,1234,Waveform\nSegments,1,SegmentSize,40\nSegment,TrigTime,Since\n"
    "#1,01-Jan-2024 10:00:00,0\nTime,Ampl\n" + lines("{t:.6e},{v}"),
    "units below": "Time;Channel A\n(ms);(mV)\n\n" + lines("{ms:.5f};{v:.1f}").replace(".", ","),
    "percent comments": "% Scope\n% Time (s), Channel A (V)\n" + lines("{t:.6e}, {v}"),
}


@pytest.mark.parametrize("name", SCOPES)
def test_oscilloscope_text(tmp_path, name):
    (tmp_path / "a.csv").write_text(SCOPES[name])
    record = read_record(tmp_path / "a.csv")
    assert (record.rate, samples(record)) == (pytest.approx(5e5, rel=1e-12), CODES.tolist())


def test_a_gap_in_time_is_refused_unless_the_rate_is_given(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("time,v\n" + "".join(f"{i + (i >= 30)},{c}\n" for i, c in enumerate(CODES)))
    with pytest.raises(InputError, match=r"data row 31.*--rate"):
        read_record(path)
    assert samples(read_record(path, 1.0)) == CODES.tolist()


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_a_hundred_million_samples_stream_in_little_memory(tmp_path):
    # The file is sparse: 400 MB long, and next to nothing on disk.
    np.lib.format.open_memmap(tmp_path / "long.npy", "w+", np.float32, (100_000_000,))
    script = (
        "import re, sys; from fmafm.files.records import read_record\n"
        "print(sum(map(len, read_record(sys.argv[1], 1e6).chunks())))\n"
        r"print(re.search(r'VmHWM:\s*(\d+)', open('/proc/self/status').read())[1])"
    )
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "long.npy"])
    count, peak_kb = map(int, output.split())
    assert count == 100_000_000
    assert peak_kb < 200_000  # half the file, so holding or mapping it would fail
