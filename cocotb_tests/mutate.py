"""Plants faults in a copy of the gateware, and checks that the benches catch each one.

    python cocotb_tests/mutate.py [WORD ...]

With words, only the faults whose description holds one of them are planted. The work tree is
only read. The exit status is 1 if a fault survives or no longer applies, or if a bench fails
with no fault planted.
"""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from mutate_faults import FAULTS, Fault

ROOT = Path(__file__).resolve().parents[1]
TIME_LIMIT = 900
"""Seconds for one bench."""
CAUGHT = ("cocotb tests failed", "proof failed")
"""A fault that only breaks the build shows nothing about the benches."""


def planted(fault: Fault) -> str:
    """The text of the fault's file with the fault in it."""
    text = (ROOT / fault.file).read_text(encoding="utf-8")
    if (count := text.count(fault.old)) != 1:
        raise ValueError(f"{fault} no longer applies: its text is there {count} times, not once")
    return text.replace(fault.old, fault.new)


def stage(folder: Path) -> None:
    """Copy the package as it is installed, and the benches."""
    shutil.copytree(ROOT / "host", folder / "fmafm")
    for name in ("models", "hdl", "boards", "sim"):
        stale = shutil.ignore_patterns("*.pyc")
        shutil.copytree(ROOT / name, folder / "fmafm" / name, ignore=stale)
    for name in ("cocotb_tests", "tests/formal"):
        shutil.copytree(ROOT / name, folder / name)
    shutil.copy(ROOT / "pyproject.toml", folder)


def python(folder: Path, *arguments: str) -> tuple[int, str]:
    """Run Python on the copy, which has a build cache of its own."""
    environment = os.environ | {
        "PYTHONPATH": str(folder),
        "PYTHONDONTWRITEBYTECODE": "1",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        "FMAFM_CACHE": str(folder / "cache"),
        "COCOTB_MAX_FAILURES": "1",
    }
    with subprocess.Popen(
        [sys.executable, *arguments],
        cwd=folder,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        start_new_session=True,
    ) as process:
        try:
            output, _ = process.communicate(timeout=TIME_LIMIT)
        except subprocess.TimeoutExpired:
            output = f"no result within {TIME_LIMIT} s"
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)  # the simulator too
        return process.wait(), output


def run_benches(folder: Path, *benches: str) -> tuple[int, str]:
    return python(folder, "-m", "pytest", "-xq", "--tb=short", "-m", "not slow", *benches)


@contextlib.contextmanager
def planting(fault: Fault, package: Path) -> Iterator[None]:
    path = package / fault.file.removeprefix("host/")
    original = path.read_bytes()
    path.write_text(planted(fault), encoding="utf-8")
    try:
        yield
    finally:
        path.write_bytes(original)


def judge(fault: Fault, folder: Path) -> str:
    with planting(fault, folder / "fmafm"):
        status, output = run_benches(folder, fault.test)
    if status == 0:
        return "SURVIVED"
    if any(sign in output for sign in CAUGHT):
        return "caught"
    print(output[-2000:])
    return "BROKEN"


def main(words: list[str]) -> int | str:
    faults = [fault for fault in FAULTS if not words or any(w in str(fault) for w in words)]
    if not faults:
        return f"no fault's description holds {' or '.join(words)}"
    with tempfile.TemporaryDirectory(prefix="fmafm-mutate-") as scratch:
        folder = Path(scratch).resolve()
        stage(folder)
        try:
            for fault in faults:
                planted(fault)
        except ValueError as error:
            return str(error)
        _, home = python(folder, "-c", "import fmafm.hdl.core as core; print(core.__file__)")
        if not home.startswith(str(folder)):
            return f"the benches would not run on the copy, but on {home}"
        print("Running the benches with no fault planted", flush=True)
        status, output = run_benches(folder, *dict.fromkeys(fault.test for fault in faults))
        if status:
            return f"{output[-4000:]}\na bench fails with no fault planted"

        verdicts = []
        for fault in faults:
            verdicts.append(judge(fault, folder))
            print(f"{verdicts[-1]:9}{fault}", flush=True)
    print(f"{verdicts.count('caught')} of {len(faults)} faults caught")
    return int(set(verdicts) != {"caught"})


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
