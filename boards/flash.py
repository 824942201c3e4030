"""Loads a bitstream into a board with openFPGALoader."""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from serial.tools import list_ports

from fmafm.boards.board import Board, choose
from fmafm.boards.platforms import BOARDS
from fmafm.boards.tools import FLOWS
from fmafm.models.vocabulary.errors import DeviceError, InputError

_LIMIT_SECONDS = 600
_LIMIT_BYTES = 16 << 20
_PREAMBLES = {"ice40": b"\x7e\xaa\x99\x7e", "ecp5": b"\xff\xff\xbd\xb3"}
_TARGETS = {"sram": ["--write-sram"], "flash": ["--write-flash", "--verify"]}
_CAUSES = (
    (
        r"device not found|no cable",
        "no {board} found: plug it in with a USB cable that carries data, and check --board",
    ),
    (
        r"usb_open\(\) failed|permission|access denied|LIBUSB_ERROR_ACCESS",
        "no permission to use the {board}: on Linux, copy openFPGALoader's udev rules to "
        "/etc/udev/rules.d, join the plugdev group, log in again and replug the board; on "
        "Windows, give it the WinUSB driver with Zadig",
    ),
    (
        r"unable to claim|resource busy",
        "the {board} is in use: close the program that has its serial port open",
    ),
    (
        r"mismatch between target's idcode",
        "the bitstream is for another FPGA than the one on this {board}: read the size off the "
        "chip and give it with --fpga",
    ),
    (
        r"error while loading shared libraries",
        "openFPGALoader cannot start: install libusb (Debian and Ubuntu: apt install libusb-1.0-0)",
    ),
)


def find_loader() -> str:
    """The program that OPENFPGALOADER names, or else the one on the PATH."""
    name = os.environ.get("OPENFPGALOADER") or "openFPGALoader"
    if found := shutil.which(name):
        return os.path.abspath(found)
    raise DeviceError(
        f"{name} was not found: install openFPGALoader (Debian and Ubuntu: apt install "
        "openfpgaloader; macOS: brew install openfpgaloader), or name it in OPENFPGALOADER"
    )


def choose_target(board: Board, target: str | None) -> str:
    """ "sram", which a power cycle clears, or "flash"."""
    return choose("memory", target, dict.fromkeys(board.loader_targets))[0]


def read_bitstream(path: Path, board: Board, fpga: str | None = None) -> bytes:
    """The file's content, if it is a bitstream for this board's FPGA."""
    try:
        with path.open("rb") as file:
            content = file.read(_LIMIT_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    head = content[:512]
    wanted = f"{board.title} {choose(f'{board.title} FPGA', fpga, board.fpgas)[0]}"
    matches = [
        f"{other.title} {name}"
        for other in BOARDS.values()
        for name, chip in other.fpgas.items()
        if _PREAMBLES[other.family] in head and chip.signature in head
    ]
    if not matches or len(content) > _LIMIT_BYTES:
        raise InputError(f"{path} is not a bitstream for the {wanted}: `fmafm build` makes one")
    if wanted not in matches:
        raise InputError(
            f"{path} is a bitstream for the {matches[0]}, not the {wanted}: "
            "check --board and --fpga"
        )
    return content


def flash(path: Path, board: Board, *, fpga: str | None = None, target: str | None = None) -> None:
    """Write a bitstream to the board, which then restarts with it."""
    target = choose_target(board, target)
    content = read_bitstream(path, board, fpga)
    command = [find_loader(), "--board", board.loader_board, *_TARGETS[target]]
    with tempfile.TemporaryDirectory() as scratch:
        # The loader goes by the file's extension, whatever the user's copy is called.
        copy = Path(scratch, FLOWS[board.family].bitstream)
        copy.write_bytes(content)
        try:
            done = subprocess.run(
                [*command, copy],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_LIMIT_SECONDS,
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            raise DeviceError(f"openFPGALoader did not run to its end: {error}") from error
    output = done.stdout + done.stderr
    # An iCE40 that does not start is reported with this word alone, and status 0.
    if done.returncode or "FAIL" in output:
        raise DeviceError(_explain(output, board, target))


def _explain(output: str, board: Board, target: str) -> str:
    for pattern, message in _CAUSES:
        if re.search(pattern, output, re.IGNORECASE):
            return message.format(board=board.title)
    usual = board.loader_targets[0]
    hint = "" if target == usual else f" (try --to {usual})"
    return f"openFPGALoader failed{hint}: " + "\n".join(output.strip().splitlines()[-5:])


def serial_ports(board: Board) -> list[str]:
    """The serial port of each USB device like this board's. Of two ports, it is the second."""
    found: dict[object, str] = {}
    for port in sorted(list_ports.comports()):
        if (port.vid, port.pid) == board.usb_id:
            found[(port.location or "").partition(":")[0] or port.serial_number] = port.device
    return list(found.values())
