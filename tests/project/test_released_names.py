"""A script or a command line written for a release still runs. The interface may only grow.

The stored lists describe the release, so never regenerate them. A new release adds a folder.
"""

import ast
import csv
import inspect
from collections.abc import Iterator
from functools import reduce
from inspect import Parameter
from pathlib import Path
from typing import Any

import numpy as np
import pytest
import typer
from amaranth import Fragment, Value

import fmafm
from fmafm.cli import build_app

STORED = Path(__file__).parents[1] / "stored"
RELEASE = STORED / "release-51533f4"
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)


def lines(name: str) -> list[str]:
    return (RELEASE / name).read_text(encoding="utf-8").splitlines()


def lists(name: str) -> dict[str, list[str]]:
    """From lines such as ``Trace: units lost``."""
    return {key: rest.split() for key, _, rest in (line.partition(":") for line in lines(name))}


@pytest.fixture(scope="module")
def examples(tmp_path_factory: pytest.TempPathFactory) -> Iterator[dict[str, Any]]:
    """A real object for each name in members.txt, got as a script would get it."""
    sweep = tmp_path_factory.mktemp("released") / "sweep.csv"
    with fmafm.connect("model", board="ulx3s", settings={"sensor.quality": 200}) as afm:
        tuning = afm.tune()
        tuning.sweep.save(sweep)
        curve = afm.spectroscopy("3 nm", "1 nm", points=16, dwell="1 ms")
        kelvin = afm.bias_spectroscopy(-1, 1, z="3 nm", points=8, dwell="1 ms")
        yield {
            "Controller": afm,
            "Curve": curve,
            "Curve.force()": curve.force(),
            "Curve.parabola()": kelvin.parabola(),
            "Identity": afm.identity,
            "Image": afm.scan("1 nm", pixels=4),
            "Jitter": afm.jitter(oscillation=True, duration="20 ms"),
            "Prediction": afm.design()["pll"],
            "Sample": fmafm.Sample("flat", np.zeros((2, 2)), 1e-9, 1e-9),
            "Settings": afm.settings,
            "SPECS[key]": fmafm.SPECS["sensor.f0"],
            "Status": afm.status(),
            "Trace": afm.record("2 ms"),
            "TrippedError": fmafm.TrippedError(("lock",)),
            "Tuning": tuning,
            "fit_file()": fmafm.fit_file(sweep),
            "force_from_file()": fmafm.force_from_file(STORED / "format-1" / "curve.csv"),
            "stability_of_file()": fmafm.stability_of_file(STORED / "format-1" / "jitter.csv"),
        }


def member(owner: Any, path: str) -> Any:
    return reduce(getattr, path.split("."), owner)


def test_names_are_exported_and_classes_keep_their_bases() -> None:
    for name, bases in lists("names.txt").items():
        assert name in fmafm.__all__
        ancestors = getattr(getattr(fmafm, name), "__mro__", ())
        assert set(bases) <= {ancestor.__name__ for ancestor in ancestors}, name


@pytest.mark.parametrize("owner", lists("members.txt"))
def test_members_exist_and_are_not_methods(owner: str, examples: dict[str, Any]) -> None:
    for path in lists("members.txt")[owner]:
        assert not inspect.isroutine(member(examples[owner], path)), path


@pytest.mark.parametrize("line", lines("calls.txt"), ids=lambda line: line.partition(" (")[0])
def test_an_old_call_binds_and_means_the_same(line: str, examples: dict[str, Any]) -> None:
    """A line is a function, or an example and its method, and then the released parameters."""
    name, _, parameters = line.partition(" (")
    owner, _, path = name.rpartition(" ")
    now = inspect.signature(member(examples[owner] if owner else fmafm, path)).parameters
    released = inspect.signature(eval(f"lambda {parameters[:-1]}: None")).parameters

    for place, old in enumerate(released.values()):
        assert old.name in now
        new = now[old.name]
        assert new.kind in (old.kind, Parameter.POSITIONAL_OR_KEYWORD), old.name
        assert old.kind not in POSITIONAL or list(now).index(old.name) == place, old.name
        assert old.default is Parameter.empty or new.default == old.default, old.name
    for new in now.values():
        gathers = new.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
        assert new.name in released or gathers or new.default is not Parameter.empty, new.name


def test_the_pll_keeps_its_ports() -> None:
    pll = fmafm.PLL(sample_rate=1e6, center=100e3, bandwidth=1e3)
    Fragment.get(pll, None)
    ports = {
        ".".join(path): [port.flow.name, repr(Value.cast(value).shape())]
        for path, port, value in pll.signature.flatten(pll)
    }
    released = lists("pll_ports.txt")
    assert {name: ports.get(name) for name in released} == released


def test_settings_keep_their_units_defaults_and_choices() -> None:
    for row in csv.DictReader(lines("settings.csv")):
        key, spec = row["key"], fmafm.SPECS[row["key"]]
        assert (spec.unit, spec.default) == (row["unit"], ast.literal_eval(row["default"])), key
        assert spec.kind == row["kind"] and set(row["choices"].split()) <= set(spec.choices), key
        member(fmafm.Settings(), key)


def options_of(command: Any) -> dict[str, Any]:
    """Options by each of their flags, and arguments by their place: 1, 2 and so on."""
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    options = [p for p in command.params if p.param_type_name == "option"]
    by_flag = {flag: p for p in options for flag in (*p.opts, *p.secondary_opts)}
    return by_flag | {str(place): p for place, p in enumerate(arguments, 1)}


def test_commands_take_their_old_options_and_need_no_others() -> None:
    """`values` is how many follow the flag, with -1 for any number."""
    root = typer.main.get_command(build_app())
    commands = {"fmafm": root, **root.commands}
    rows = list(csv.DictReader(lines("commands.csv")))
    for name in dict.fromkeys(row["command"] for row in rows):
        options = options_of(commands[name])
        newly_required = {option.name for option in options.values() if option.required}
        for row in (row for row in rows if row["command"] == name):
            assert row["option"] in options, row
            option = options[row["option"]]
            values = 0 if getattr(option, "is_flag", False) else option.nargs
            assert values == int(row["values"]), row
            assert option.multiple or row["use"] != "repeatable", row
            if row["use"] == "required":
                newly_required.discard(option.name)
            else:
                default = (
                    str(option.default) if isinstance(option.default, Path) else option.default
                )
                assert default == ast.literal_eval(row["default"]), row
        assert not newly_required, name
