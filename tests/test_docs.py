"""The manual's links lead somewhere, and the names and flags in it exist."""

import csv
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


def test_the_studies_snippets_run(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    monkeypatch.chdir(tmp_path)
    results = (ROOT / "docs/results.md").read_text("utf-8")
    for snippet in re.findall(r"```python\n(.*?)```", results, re.S):
        exec(snippet, {})
    assert (tmp_path / "smolvlm.png").read_bytes().startswith(b"\x89PNG")
    assert len((tmp_path / "names/names.csv").read_text().splitlines()) == 1 + 128 + 64


@pytest.mark.parametrize(
    "name, arms, last",
    [("smolvlm", 12, ["surprise"]), ("counting-anchor", 2, []), ("cold-start", 6, []), ("cold-start-controls", 10, [])],
)
def test_the_results_quote_every_arm_of_a_study(name, arms, last):
    def cell(row, key):
        return f"{float(row[key]):.1f}" + (f" ± {float(row[f'{key}_sd']):.1f}" if row[f"{key}_sd"] else "")

    results = (ROOT / "docs/results.md").read_text("utf-8").replace("−", "-")
    rows = list(csv.DictReader((ROOT / f"docs/{name}.csv").read_text("utf-8-sig").splitlines()))
    cells = [" | ".join(cell(row, key) for key in ("after", "forgetting", "words_after", *last)) for row in rows]
    assert len(rows) == arms and [text for text in cells if text not in results] == []


def test_the_readme_quotes_the_studies():
    def figures(name, key, *arms):
        rows = csv.DictReader((ROOT / f"docs/{name}.csv").read_text("utf-8-sig").splitlines())
        found = {row["arm"]: float(row[key]) for row in rows}
        return [found[arm] for arm in arms]

    readme = " ".join((ROOT / "README.md").read_text("utf-8").split())
    counting = ("ReDraft blends=1 lr=0.0005", "SFT lr=0.0005", "Answers lr=0.0005")
    assert (
        "to {:.1f} by ReDraft, to {:.1f} by SFT and to {:.1f}".format(*figures("smolvlm", "after", *counting)) in readme
    )
    assert "forgets {:.1f}, {:.1f} and {:.1f} points".format(*figures("smolvlm", "forgetting", *counting)) in readme
    assert "names to {:.1f}".format(*figures("cold-start", "after", "SFT anchor=1")) in readme
    assert "otherwise forgets {:.0f} points".format(*figures("cold-start", "forgetting", "SFT anchor=0")) in readme
    assert "(or {:.0f} at".format(*figures("cold-start-controls", "forgetting", "SFT lr=0.000167 epochs=4")) in readme
