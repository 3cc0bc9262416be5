"""The manual's links lead somewhere, and the names and flags in it exist."""

import csv
import re
import shutil
from dataclasses import fields

import pytest
from conftest import ROOT

from extras import sweep
from settings import SMOL, Settings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "docs/walkthrough.ipynb"]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_the_functions_that_they_name(page):
    for label, file, anchor in re.findall(
        r"\[([^\[\]]+)\]\((?!http)([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")
    ):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{file}#{anchor}"
        if target.suffix == ".py":
            assert all(f"def {name}(" in target.read_text("utf-8") for name in re.findall(r"`(\w+)`", label)), label


def test_the_flags_given_to_train_exist():
    known = {field.name.replace("_", "-") for field in fields(Settings)} | {"help"}
    commands = [line for page in PAGES for line in re.findall(r"train\.py (--[^`\n#]*)", page.read_text("utf-8"))]
    used = {flag for command in commands for flag in re.findall(r"--(?:no-)?([a-z-]+)", command)}
    assert len(used) > 10 and used <= known


def test_the_studies_scripts_draw_their_files_and_name_their_runs(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    monkeypatch.chdir(tmp_path)
    for name in ("smolvlm", "cold-start"):
        script = (ROOT / f"docs/{name}.sh").read_text("utf-8")
        exec(re.search(r"<<'END'\n(.*?)END", script, re.S)[1], {})

        vary = re.search(r"--vary (.*?[^\\])\n", script.replace("\\\n", " "))[1].split()
        small = [word for word in vary if not word.startswith("model=")]  # so that nothing is downloaded
        runs, _ = sweep.combinations({"task": ("counting",), "model": SMOL}, small)
        assert len(runs) == sum(int(row["seeds"]) for row in study(name) if row["model"] == SMOL)
    assert (tmp_path / "smolvlm.png").read_bytes().startswith(b"\x89PNG")
    assert len((tmp_path / "names/names.csv").read_text().splitlines()) == 1 + 128 + 64


def study(name):
    return list(csv.DictReader((ROOT / f"docs/{name}.csv").read_text("utf-8").splitlines()))


@pytest.mark.parametrize("name", ["smolvlm", "cold-start"])
def test_the_results_quote_every_arm_of_a_study(name):
    def cell(row, key):
        return f"{float(row[key]):z.1f}" + (f" ± {float(row[f'{key}_sd']):.1f}" if row[f"{key}_sd"] else "")

    results = (ROOT / "docs/results.md").read_text("utf-8").replace("−", "-")
    cells = [" | ".join(cell(row, key) for key in ("after", "forgetting", "words_after")) for row in study(name)]
    assert cells and [text for text in cells if text not in results] == []


def test_the_manual_stays_short():
    assert sum(len(page.read_text("utf-8").split()) for page in PAGES if page.suffix == ".md") <= 16_000
