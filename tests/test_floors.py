"""Imports point down, and the core stands alone."""

import ast
import shutil

import pytest
from conftest import ROOT, SMALL, TINY, adapter, command, read

from settings import OPTIONAL

# From the top. A room may import its own files, and the rooms that come after it.
FLOORS = """bench mini extras train  runner analysis  data_gen sources  measure objectives redraft signs  policy engine
prior overlap records settings tasks  checks synth verifiers wording model_files keys terminal""".split()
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


@pytest.fixture
def core(checkout):
    for folder in OPTIONAL:
        shutil.rmtree(checkout / folder)
    return checkout


def test_the_core_alone_gives_the_same_run(cli, core, tmp_path):
    flags = f"train.py {SMALL} --task jigsaw --batch 4 --save-every 0 --no-cache --out"
    cli(flags, tmp_path / "whole")
    cli(flags, tmp_path / "alone", cwd=core, die_at="checkpoint.safetensors")
    said = cli("train.py --out", tmp_path / "alone", cwd=core)
    assert "gain" in said and "report.html" not in said
    assert adapter(tmp_path / "alone") == adapter(tmp_path / "whole")
    alone, whole = (read(tmp_path / name / "metrics.json") | {"machine": None} for name in ("alone", "whole"))
    assert alone == whole


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sft", "answers", "rs", "opsd", "grpo", "redraft --blends 2 --anchor 1"])
def test_the_core_alone_runs_every_method(cli, core, method):
    assert "forgetting" in cli("train.py", TINY, "--task clock counting jigsaw --method", method, cwd=core)


def test_a_flag_that_needs_a_missing_folder_says_so(cli, core):
    for flags, folder in {"--data t.csv": "sources", "--retention paper": "sources", "--no-boxes": "checks"}.items():
        said = cli("train.py", TINY, "--task clock", flags, cwd=core, fails=True)
        assert f"{flags.split()[0]} needs the project's folder {folder}/" in said


@pytest.mark.slow
def test_no_library_is_loaded_before_it_is_kept_from_fetching_kernels():
    done = command(["-c", "import sys, train; assert sys.modules['kernels'] is None"])
    assert done.returncode == 0, done.stderr
