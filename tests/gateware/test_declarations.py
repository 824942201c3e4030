"""A mistake in a declaration or in a block's statements fails the build, and is named."""

import importlib
import inspect
from dataclasses import FrozenInstanceError, replace

import pytest

from fmafm.cli import main
from fmafm.hdl.core import plans_of
from fmafm.hdl.image import connects
from fmafm.models.blocks.agc import AGC
from fmafm.models.blocks.detector import DETECTOR
from fmafm.models.blocks.pll import PLL
from fmafm.models.blocks.tracker import TRACKER
from fmafm.models.golden import loop
from fmafm.models.tables import images
from fmafm.models.tables.images import profile_for
from fmafm.models.vocabulary.block import Block, Channel, Rate
from fmafm.models.vocabulary.errors import BuildError
from fmafm.models.vocabulary.register import GAIN, reading, setting

pytestmark = pytest.mark.filterwarnings("ignore::amaranth.hdl.UnusedElaboratable")
ICEBREAKER = profile_for("icebreaker")
GAIN_AT = setting(0xA0, "gain", GAIN, "", "")
TRIAL = Block("trial", Rate.FRAME, (GAIN_AT,), states=("total",))


def with_block(block):
    return replace(ICEBREAKER, blocks=(*ICEBREAKER.blocks, block))


def build(mistake, block=TRIAL):
    @connects(block)
    def connect(b, io):
        b.frame.set(b.s.total, b.s.total + b.of(AGC).s.drive * b.k.gain)
        mistake(b)

    return plans_of(with_block(block))


def test_a_block_that_is_right_takes_its_clock_and_its_words():
    (before,), (after,) = plans_of(ICEBREAKER), build(lambda b: None)
    assert after.clocks - before.clocks == 1 and after.register_words - before.register_words == 2


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda b: b.of(DETECTOR).s.reciprocol, "detector has no state 'reciprocol': it has amp"),
        (lambda b: b.of(DETECTOR).s.estimate, "detector has no state 'estimate'"),
        (lambda b: b.k.gian, "trial has no setting 'gian': it has gain"),
        (lambda b: b.state("forgotten"), "nothing writes the state trial.forgotten"),
        (lambda b: b.state("total"), "the name 'total' is used twice"),
        (lambda b: b.frame.set(b.of(AGC).s.drive, 0.0), "trial cannot write agc.drive"),
        (lambda b: b.frame.set(b.k.gain, 0.0), "trial cannot write trial.gain"),
        (lambda b: b.frame.below(b.s.total, 0.0) and None, "give it as `when=`"),
        (lambda b: setattr(b.s, "total", 0.0), "write total with a thread's `set`"),
        (lambda b: b.s.total * b.k.gain * 0.5, "one product and one addition"),
        (lambda b: TRIAL.named(gian=1), "trial has no register 'gian'"),
        (lambda b: b.step, "trial does not declare Rate.STEP"),
        (lambda b: b.of(TRACKER), "trial needs the block tracker"),
        (lambda b: b.publish(done=b.of(PLL).flags.closed), "trial declares no flag 'done'"),
    ],
)
def test_a_mistake_in_the_statements(mistake, message):
    with pytest.raises(BuildError, match=message):
        build(mistake)


def test_a_register_that_nothing_writes():
    block = replace(TRIAL, registers=(GAIN_AT, reading(0xE0, "result", GAIN, "", "")))
    with pytest.raises(BuildError, match=r"nothing writes the state trial\.result"):
        build(lambda b: None, block)


def test_a_setting_cannot_be_read_from_another_engine():
    with pytest.raises(BuildError, match=r"not on the engine that has agc\.kp"):
        build(lambda b: b.frame.let(b.s.total * b.of(AGC).k.kp), TRIAL.on(1))


def test_no_block_can_edit_a_statement():
    def edit(b):
        b.program.statements(Rate.STEP)[0].negate = True

    with pytest.raises(FrozenInstanceError):
        build(edit)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"states": ("gain",)}, "the name 'gain' is used twice"),
        ({"registers": (replace(GAIN_AT, address=0x1A4),)}, "from 0x00 to 0xFE"),
        ({"channels": (Channel("mean", 10, column="z_m"),)}, "the column 'z_m' is used twice"),
        ({"name": "agc"}, "the block 'agc' is used twice"),
        (
            {"registers": (replace(GAIN_AT, address=0x4A),)},
            "0x4A is used twice: by agc.kp and by trial",
        ),
        ({"aliases": {"gain": "level"}}, "the register 'level' is used twice"),
        ({"aliases": {"gian": "gain"}}, "no 'gian' to give an alias"),
        ({"channels": (Channel("mean", row=0),)}, "the place in a row 0 is used twice"),
    ],
)
def test_a_mistake_in_the_declaration(changes, message):
    with pytest.raises(BuildError, match=message):
        with_block(replace(TRIAL, **changes))


def test_a_block_with_no_statements_is_one_message(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(images, "PROFILES", [with_block(Block("unwritten", Rate.FRAME))])
    assert main(["export", "-o", str(tmp_path / "core.v")]) == 2
    assert capsys.readouterr().err == (
        "Error: hdl/blocks/unwritten.py has no function marked with `@connects`\n"
    )


@pytest.mark.parametrize("block", images.BLOCKS, ids=lambda block: block.kind)
def test_the_golden_model_runs_every_equation_that_is_declared(block):
    equations = importlib.import_module(f"fmafm.models.blocks.{block.kind}")
    declared = {"sample", "step", "end_frame", "update"} & set(vars(equations))
    assert [f for f in declared if f"{block.kind}.{f}(" not in inspect.getsource(loop)] == []
