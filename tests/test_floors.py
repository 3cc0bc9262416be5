"""Imports point down, and the main job loads only what it needs."""

import ast
import re
from pathlib import Path

import pytest
from conftest import ROOT, command

# From the top. A room may import its own files, and the rooms that come after it.
FLOORS = """bench mini extras data_gen train  runner analysis  measure objectives redraft  policy engine loading
sources settings records tasks  verifiers synth wording terminal""".split()
SOURCE = [path for room in FLOORS for path in (*ROOT.glob(f"{room}.py"), *ROOT.glob(f"{room}/**/*.py"))]


def imported(path):
    """Every module that a file imports, also within a function or for its types alone."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        if isinstance(node, ast.ImportFrom):
            yield node.module


def room(path):
    return path.relative_to(ROOT).parts[0].removesuffix(".py")


def test_every_script_and_folder_has_a_floor():
    found = {room(path) for path in (*ROOT.glob("*.py"), *ROOT.glob("*/__init__.py"))}
    assert found == {*FLOORS, "legacy", "minimal"}


def test_imports_point_down():
    upward = [
        f"{path.relative_to(ROOT)} imports {module}"
        for path in SOURCE
        for module in imported(path)
        if module.split(".")[0] in FLOORS[: FLOORS.index(room(path))]
    ]
    assert not upward


def test_old_formats_are_behind_one_door_and_nothing_is_mocked():
    modules = {module for path in SOURCE for module in imported(path)}
    assert {module for module in modules if module.startswith("legacy")} == {"legacy"}
    assert not [path for path in (*SOURCE, *ROOT.glob("legacy/*.py")) if "unittest" in path.read_text("utf-8")]


def test_minimal_imports_nothing_of_ours():
    assert not {module.split(".")[0] for module in imported(ROOT / "minimal.py")} & {*FLOORS, "legacy"}


def test_the_main_job_loads_at_most_60_of_our_modules(tmp_path):
    (tmp_path / "loaded.py").write_text("import sys; sys.path.insert(0, '.'); import train; print(*sys.modules)")
    loaded = [
        name for name in command(tmp_path / "loaded.py").stdout.split() if name.split(".")[0] in (*FLOORS, "legacy")
    ]
    assert 20 < len(loaded) <= 60
    assert not {"sources.tables", "sources.coco", "runner.experts", "legacy.run"} & set(loaded)


def test_the_reading_path_says_nothing_of_older_releases():
    for name in "train redraft objectives policy tasks verifiers data_gen measure".split():
        assert not re.search("legacy|released|old_run", (ROOT / f"{name}.py").read_text("utf-8")), name


@pytest.mark.parametrize("name", ["verifiers.STYLE", "tasks.QUADRANTS", "synth.probe.example", "engine.card.is_there"])
def test_a_released_name_is_there_when_its_module_is_the_first_to_be_imported(name):
    assert command("-c", Path(f"import {name.rpartition('.')[0]}; {name}")).returncode == 0
