"""Each folder imports only from those below it."""

import ast
import re
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LAYERS = ["models", "hdl", "boards", "sim", "gateware", "files", "driver", "tip", "measurements"]
LAYERS += ["controller", "studies", "cli", "panel"]
MODELS = ["vocabulary", "blocks", "tables", "virtual", "papers", "analysis", "design", "golden"]
TOP_LEVEL = LAYERS[:4]


def sources(layer):
    place = ROOT / layer if layer in TOP_LEVEL else ROOT / "host" / layer
    return sorted(place.rglob("*.py")) if place.is_dir() else [place.with_suffix(".py")]


def imported_layers(path):
    """The top-level package, `fmafm` itself, counts as the controller."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        for package, *rest in (name.split(".") for name in names):
            assert package not in TOP_LEVEL, f"{path} imports a bare {package}"
            if package == "fmafm":
                yield rest[0] if rest and rest[0] in LAYERS else "controller"


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_downwards(layer):
    allowed = set(LAYERS[: LAYERS.index(layer) + 1])
    for path in sources(layer):
        opens_the_window = path == ROOT / "host" / "cli" / "panel.py"
        assert set(imported_layers(path)) - allowed <= ({"panel"} if opens_the_window else set()), (
            path
        )


@pytest.mark.parametrize("folder", MODELS)
def test_imports_point_downwards_within_the_models(folder):
    text = "".join(
        path.read_text(encoding="utf-8") for path in (ROOT / "models" / folder).glob("*.py")
    )
    assert text and set(re.findall(r"fmafm\.models\.(\w+)", text)) <= set(
        MODELS[: MODELS.index(folder) + 1]
    )


def test_the_panel_uses_only_the_public_interface():
    for path in sources("panel"):
        assert set(imported_layers(path)) <= {"controller", "panel"}, path


def names_in(path):
    """Attributes, and what is imported, as dotted text."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Attribute):
            yield ast.unparse(node)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_nothing_that_moves_the_tip_can_see_the_virtual_microscope():
    """The jitter of a simulated clock is a stimulus that the measurement makes itself."""
    truth = re.compile(
        r"\b(microscope|Microscope|dynamics|samples\.Sample|opening|golden|virtual)\b"
    )
    paths = [*sources("tip"), *sources("measurements"), ROOT / "host/driver/instrument.py"]
    seen = {(path.name, name) for path in paths for name in names_in(path) if truth.search(name)}
    stimulus = ("afm.settings.virtual", "virtual.jitter", "virtual.seed")
    assert seen == {("jitter.py", name) for name in (*stimulus, "fmafm.models.virtual.clock.Clock")}


def test_jobs_write_no_registers():
    writes = re.compile(
        r"device\.(write|command|restart)$|\.registers\.(?!State$|design$)|\.port\b"
    )
    for path in [*sources("measurements"), *sources("controller")]:
        names = [name for name in names_in(path) if not name.startswith("fmafm.models.")]
        assert [name for name in names if writes.search(name)] == [], path


def test_every_package_is_in_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {
        ".".join(
            ["fmafm", *(part for part in path.parent.relative_to(ROOT).parts if part != "host")]
        )
        for folder in [*TOP_LEVEL, "host"]
        for path in (ROOT / folder).rglob("*.py")
    }
    assert found == set(listed)
