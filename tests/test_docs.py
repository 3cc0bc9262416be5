"""The manual's links lead somewhere, and the names and flags in it exist."""

import re
import shutil
from dataclasses import fields

import pytest
from conftest import ROOT

from settings import Settings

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


def test_the_figure_can_be_drawn_again_and_the_readme_quotes_its_table(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/results.md").read_text("utf-8"), re.S)[1], names)
    assert (tmp_path / "smolvlm.png").read_bytes().startswith(b"\x89PNG")

    readme = (ROOT / "README.md").read_text("utf-8").replace("−", "-")
    rows = [row for row in names["rows"] if row["seeds"] == 3]
    cells = [" | ".join(f"{row[key]:.1f} ± {row[key + '_sd']:.1f}" for key in ("after", "forgetting")) for row in rows]
    assert len(cells) == 3 and all(cell in readme for cell in cells)
