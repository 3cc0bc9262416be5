"""Imports point down, and the main job loads only what it needs."""

import ast

import pytest
from conftest import ROOT, TINY

# From the top. A room may import its own files, and the rooms that come after it.
FLOORS = """bench mini extras train  runner analysis  data_gen measure objectives redraft signs  policy engine
sources records settings tasks  checks synth verifiers wording keys terminal""".split()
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
    assert found == {*FLOORS, "minimal"}


def test_imports_point_down():
    upward = [
        f"{path.relative_to(ROOT)} imports {module}"
        for path in SOURCE
        for module in imported(path)
        if module.split(".")[0] in FLOORS[: FLOORS.index(room(path))]
    ]
    assert not upward


def test_no_two_files_import_each_other():
    def files(path):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from (ROOT / f"{node.module.replace('.', '/')}/{alias.name}.py" for alias in node.names)
        yield from (ROOT / f"{module.replace('.', '/')}.py" for module in imported(path))

    needs = {path: set(files(path)) for path in SOURCE}
    assert not [(a.name, b.name) for a in needs for b in needs[a] if a in needs.get(b, ())]


@pytest.mark.parametrize("name", ["minimal.py", "verifiers.py"])
def test_what_a_student_may_copy_imports_nothing_of_ours(name):
    assert not {module.split(".")[0] for module in imported(ROOT / name)} & set(FLOORS)


def test_the_main_job_loads_at_most_55_of_our_files(cli, tmp_path):
    (tmp_path / "loaded.py").write_text(
        "import sys; sys.path.insert(0, '.'); import train; train.main(); print(*sys.modules)"
    )
    modules = cli(tmp_path / "loaded.py", TINY, "--task jigsaw --out", tmp_path / "run").splitlines()[-1].split()
    loaded = {name for name in modules if name.split(".")[0] in FLOORS}
    assert 20 < len(loaded) <= 55 and "data_gen" in loaded
    assert not {"sources.tables", "sources.coco", "engine.server", "engine.blend"} & loaded
