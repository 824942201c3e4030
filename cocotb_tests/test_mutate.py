"""The list of planted faults keeps up with the gateware. `make mutate` runs the benches on them."""

import mutate
import pytest
from mutate_faults import FAULTS, KINDS, Fault


def test_every_fault_applies_and_names_a_bench():
    for fault in FAULTS:
        compile(mutate.planted(fault), fault.file, "exec")
        assert (mutate.ROOT / fault.test.partition("::")[0]).exists(), str(fault)
    assert len(set(FAULTS)) >= 40 and {fault.kind for fault in FAULTS} == set(KINDS)


def test_every_file_with_logic_has_a_fault():
    files = {p.relative_to(mutate.ROOT).as_posix() for p in mutate.ROOT.glob("hdl/**/[!_]*.py")}
    without_logic = {f"hdl/{name}.py" for name in ("identity", "image", "verilog", "link/bus")}
    assert files - {fault.file for fault in FAULTS} == without_logic


@pytest.mark.parametrize("old", ["no such text", "self"])
def test_a_fault_that_does_not_apply_just_once_is_an_error(old, monkeypatch):
    monkeypatch.setattr(mutate, "FAULTS", [Fault("hdl/guard.py", "guard", "sign", old, "")])
    assert "no longer applies" in mutate.main([])


@pytest.mark.slow
def test_a_harmless_change_survives_and_a_broken_build_is_no_catch(monkeypatch, capsys):
    changes = [
        Fault("hdl/fast/sine.py", "sine[16]", "logic", "_GUARD_BITS = 3", new)
        for new in ("_GUARD_BITS = 2 + 1", "")
    ]
    monkeypatch.setattr(mutate, "FAULTS", changes)
    assert mutate.main([]) == 1
    verdicts = [line.split()[0] for line in capsys.readouterr().out.splitlines() if "`" in line]
    assert verdicts == ["SURVIVED", "BROKEN"]
