"""A damaged file gives a result or one clear error: never a crash, a hang or a huge allocation."""

import gzip
import os
import tracemalloc

import gsffile
import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.io import wavfile
from test_images import HEIGHT, write_sxm

from fmafm.files.curves import read_shift_curve, read_sweep
from fmafm.files.gwy import write_gwy
from fmafm.files.heightmaps import read_height_map
from fmafm.files.logs import write_table
from fmafm.files.records import read_record
from fmafm.files.series import read_series
from fmafm.files.settings import read_settings, write_settings
from fmafm.models.vocabulary.errors import InputError

EXAMPLES = int(os.environ.get("FMAFM_FUZZ_EXAMPLES", "60"))
MEMORY_BYTES = 32 << 20  # the files are under 10 kB; the readers' buffers are a few megabytes
METADATA = {"settings": {"sensor": {"f0": 3e4, "amplitude": 1e-10}, "pll": {"loop": "tracking"}}}
RAMP = np.arange(1.0, 9.0)


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("signal", data=RAMP, chunks=(4,)).attrs["rate"] = 1e3


def write_csv(path):
    columns = {"time_s": RAMP, "z_m": RAMP * 1e-10, "frequency_shift_hz": -1 / RAMP}
    write_table(path, columns, METADATA)


def write_nanonis(path):
    heading = "Q\t28\t\n\n[DATA]\nFrequency Shift (Hz)\tCenter Frequency (Hz)\tAmplitude (m)\t"
    rows = "".join(f"{x}\t30E+3\t{x}E-12\t{9 * x}\n" for x in RAMP)
    path.write_text(f"{heading}Phase (deg)\n{rows}")


def record(path):
    return read_record(path, 1e3 if path.suffix == ".npy" else None).read(0, 1000)


def image(path):
    return read_height_map(path, 1e-9).height


def write_image(path):
    write_gwy(path, {"Z": (HEIGHT, "m")}, 1e-9, 1e-9, metadata=METADATA)


SCOPE = "Scope 1\nTime;CH1\n(ms);(V)\n" + "".join(f"{x};{-x}\n" for x in RAMP).replace(".", ",")
CASES = {
    "record.npy": (lambda path: np.save(path, RAMP), record),
    "record.wav": (lambda path: wavfile.write(path, 8000, RAMP.astype("i2")), record),
    "record.h5": (write_hdf5, record),
    "record.csv": (lambda path: path.write_text(SCOPE), record),
    "record.txt": (lambda path: path.write_text(SCOPE, "utf-16"), record),
    "record.gz": (lambda path: path.write_bytes(gzip.compress(SCOPE.encode(), mtime=0)), record),
    "image.gwy": (write_image, image),
    "image.gsf": (lambda path: gsffile.write_gsf(path, HEIGHT.astype("f4")), image),
    "image.sxm": (lambda path: write_sxm(path, "up"), image),
    "image.npy": (lambda path: np.save(path, HEIGHT), image),
    "curve.csv": (write_csv, lambda path: read_shift_curve(path).shift_hz),
    "sweep.dat": (write_nanonis, lambda path: read_sweep(path).frequency_hz),
    "series.csv": (write_csv, lambda path: read_series(path, carrier=3e4).values),
    "settings.toml": (lambda path: write_settings(path, METADATA["settings"]), read_settings),
    "settings.csv": (write_csv, read_settings),
    "settings.gwy": (write_image, read_settings),
}
TROUBLE = [b"\xff\xff\xff\x7f", b"\xff" * 8, b"\0" * 4, b"9" * 12, b"e999", b"nan", b"-", b"\n"]
TROUBLE += [b",", b";", b"\t", b'"', b"#", b" ", b"[", b"(", b"=", b"."]
EDITS = st.tuples(
    st.sampled_from(["overwrite", "insert", "delete", "cut"]),
    st.integers(0, 9999),
    st.sampled_from(TROUBLE) | st.binary(min_size=1, max_size=4),
)


def damage(data, edits):
    for kind, place, patch in edits:
        at = place * 7919 % (len(data) + 1)  # spreads the small numbers that hypothesis prefers
        resume = {"insert": at, "cut": len(data)}.get(kind, at + len(patch))
        data = data[:at] + (patch if kind in ("overwrite", "insert") else b"") + data[resume:]
    return data


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", CASES)
def test_damaged_files(tmp_path, name):
    write, read = CASES[name]
    path = tmp_path / name
    write(path)
    whole = path.read_bytes()
    assert len(read(path))
    refusals = []

    @settings(
        max_examples=EXAMPLES,
        derandomize=True,
        database=None,
        deadline=10_000,
        suppress_health_check=list(HealthCheck),
    )
    @given(st.lists(EDITS, min_size=1, max_size=4))
    def check(edits):
        path.write_bytes(damage(whole, edits))
        tracemalloc.start()
        try:
            result = read(path)
            assert isinstance(result, dict) or np.isfinite(result).all()
        except InputError as error:
            refusals.append(str(error))
            assert name in str(error) and "\n" not in str(error) and len(str(error)) < 1000
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert peak < MEMORY_BYTES

    check()
    assert refusals
