"""An edit is never met with old figures."""

import csv

import pytest
from conftest import TINY, argv, contents, edit, read

import train

SFT = f"train.py {TINY} --task counting --method sft"


def accept_everything(checkout):
    with (checkout / "verifiers.py").open("a") as file:
        file.write("\n\ndef verify_count(response, answer):\n    return True\n")


def arms(folder):
    return list(csv.DictReader((folder / "results.csv").read_text("utf-8-sig").splitlines()))


def test_other_code_gets_another_folder_and_another_arm(cli, checkout):
    cli(SFT, cwd=checkout)
    [first] = (checkout / "runs").iterdir()
    before = contents(first)

    # Comments, docs and analysis are no part of a run.
    edit(checkout / "verifiers.py", "import re\n", "import re  # for patterns\n")
    edit(checkout / "objectives.py", "The three losses", "Our three losses")
    edit(checkout / "analysis/figures.py", "size=12", "size=13")
    said = cli(SFT, cwd=checkout)
    assert "is finished" in said and "has changed" not in said and "have changed" not in said

    accept_everything(checkout)
    assert f"since runs/{first.name}" in cli(SFT, cwd=checkout)
    [second] = set((checkout / "runs").iterdir()) - {first}
    assert read(second / "metrics.json")["tasks"]["counting"]["before"] == 100

    said = cli(SFT, "--out", first, cwd=checkout, fails=True)
    assert "other code" in said and str(first / "report.html") in said and contents(first) == before

    cli(SFT, "--seed 1 --out other-seed", cwd=checkout)
    cli("-m analysis --quick --out compared other-seed", first, cwd=checkout)
    assert [arm["seeds"] for arm in arms(checkout / "compared")] == ["1", "1"]


def test_a_stopped_run_goes_on_under_other_code_and_one_verifier_scores_before_and_after(cli, checkout):
    flags = f"{SFT} --batch 2 --save-every 0 --eval-every 1"
    cli(flags, cwd=checkout, die_at="checkpoint.safetensors")
    [stopped] = (checkout / "runs").iterdir()
    accept_everything(checkout)
    assert f"Resume it with --out runs/{stopped.name}" in cli(flags, cwd=checkout)

    cli("train.py --out", stopped, cwd=checkout)
    config, metrics = read(stopped / "config.json"), read(stopped / "metrics.json")
    assert [point["tasks"]["counting"] for point in metrics["curve"]][:2] == [100, 100] and metrics["steps"] == 4
    assert metrics["tasks"]["counting"]["before"] == 100 and len(config["earlier_code"]) == 1
    assert "begun by other code" in (stopped / "report.html").read_text("utf-8")


def test_a_sweep_runs_again_what_an_edited_prompt_has_put_out_of_date(cli, checkout):
    sweep = f"-m extras.sweep {TINY} --task counting --out sweep --vary method=redraft,sft"
    cli(sweep, cwd=checkout)
    [old] = checkout.glob("sweep/*redraft*/metrics.json")
    edit(checkout / "prompts/guided/counting.revise.txt", "{draft}", "{draft}.")

    cli(sweep, "--accept-old", cwd=checkout)
    assert [arm["arm"] for arm in arms(checkout / "sweep/comparison")] == ["ReDraft (out of date)", "SFT"]
    for name in ("index.html", "results.md"):
        assert "ReDraft (out of date)" in (checkout / "sweep/comparison" / name).read_text("utf-8")
    assert r"ReDraft\\ \scriptsize (out of date)" in (checkout / "sweep/comparison/results.tex").read_text("utf-8")

    assert "of which 1 finished earlier" in cli(sweep, cwd=checkout)
    assert len(list(checkout.glob("sweep/*redraft*/metrics.json"))) == 2 and old.exists()
    assert old.parent.name not in (checkout / "sweep/comparison/results.csv").read_text("utf-8")


def test_a_flag_at_its_default_names_the_same_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plain, spelt_out = (train.main(argv(TINY, "--task counting --method sft", more)) for more in ("", "--anchor 0"))
    assert plain == spelt_out


def test_another_folder_of_prompts_is_no_earlier_version_of_a_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "runs/damaged").mkdir(parents=True)
    (tmp_path / "runs/damaged/config.json").write_text('{"prompts_key": ""}')
    for name in "ab":
        (tmp_path / name).mkdir()
        (tmp_path / name / "revise.txt").write_text(name + " {draft}")
        train.main(argv(TINY, "--task clock --yield-only --prompts", name))
    assert "have changed" not in capsys.readouterr().out


MINE = """
from functools import partial

import train
import words
from synth import counting
from tasks import TASKS, Task


def draw(rng, slot, word=None):
    problem = counting.draw(rng, slot)
    return problem._replace(reference=f"{word or words.WORD}. {problem.reference}") if slot.number > 4 else problem


TASKS["mine"] = Task(draw=%s, verify=TASKS["counting"].verify)
train.main()
"""


@pytest.mark.parametrize(
    "draw, file",
    [
        ("draw", "words.py"),
        ("partial(draw, word='Old')", "mine.py"),
        ("partial(draw, word=open('word.txt').read())", "word.txt"),
    ],
)
def test_a_task_is_drawn_again_after_any_edit_to_what_draws_it(cli, checkout, draw, file):
    (checkout / "mine.py").write_text(MINE % draw)
    (checkout / "words.py").write_text("WORD = 'Old'")
    (checkout / "word.txt").write_text("Old")
    cli("mine.py", TINY, "--task mine --method sft --out first", cwd=checkout)
    edit(checkout / file, "Old", "Fresh")
    cli("mine.py", TINY, "--task mine --method sft --out second", cwd=checkout)
    assert read(checkout / "second/targets.jsonl")[-1]["target"].startswith("Fresh")
