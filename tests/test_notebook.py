"""The walkthrough runs, exercises and all, and what is committed of it is small and private."""

import re

import nbformat
import pytest
from conftest import ROOT
from nbclient import NotebookClient

PATH = ROOT / "docs/walkthrough.ipynb"


def printed(notebook):
    return "".join(output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", ()))


@pytest.mark.slow
def test_it_runs_from_top_to_bottom_with_its_exercises():
    notebook = nbformat.read(PATH, 4)
    (sizes,) = [cell for cell in notebook.cells if "SIZES =" in cell.source]
    sizes.source = re.sub(r"SIZES = .*", "SIZES = dict(n=48, eval_n=2, retention_n=16)", sizes.source)
    *exercises, swap = re.findall(r"```python\n(.*?)```", notebook.cells[-1].source, re.S)
    notebook.cells += map(nbformat.v4.new_code_cell, exercises)

    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": PATH.parent}}).execute()
    assert len(exercises) == 4 and swap.split("=")[0] in sizes.source
    assert re.search(r"Accepted: False.*Of 48 puzzles.*\nReDraft .*\nSFT .*Boxes alone", printed(notebook), re.S)


def test_it_is_committed_with_its_outputs_and_without_paths():
    notebook = nbformat.read(PATH, 4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1)) and PATH.stat().st_size < 10**6
    assert "forgetting" in printed(notebook)
    assert not re.search(r"/(?:home|root|tmp|work|Users|usr)/|site-packages|Warning", printed(notebook))
