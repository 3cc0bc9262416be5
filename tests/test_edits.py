"""An edit is never met with old figures."""

import csv
import json

import pytest
from conftest import TINY, argv, contents, edit, read, run

import train
from analysis import __main__ as comparison
from runner import code

SFT = f"train.py {TINY} --task counting --method sft"


def accept_everything(checkout):
    with (checkout / "verifiers.py").open("a") as file:
        file.write("\n\ndef verify_count(response, answer):\n    return True\n")


def arms(folder):
    return list(csv.DictReader((folder / "results.csv").read_text("utf-8-sig").splitlines()))


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_sweep_runs_again_what_an_edit_has_outdated_unless_the_user_vouches_for_it(cli, checkout):
    sweep = f"-m extras.sweep {TINY} --task counting --out sweep --baseline redraft --vary method=redraft,sft"
    cli(sweep, cwd=checkout)
    [old] = checkout.glob("sweep/*redraft*/metrics.json")
    edit(checkout / "prompts/guided/counting.revise.txt", "{draft}", "{draft}.")

    said = cli(sweep, "seed=0,1 --accept-old", cwd=checkout)
    found = [(arm["arm"], arm["seeds"], arm["baseline"]) for arm in arms(checkout / "sweep/comparison")]
    assert found == [("ReDraft (with old runs)", "2", ""), ("SFT", "2", "ReDraft (with old runs)")]
    assert "Not comparable" not in said
    assert f'href="./../{old.parent.name}/report.html"' in (checkout / "sweep/comparison/index.html").read_text("utf-8")

    assert "of which 1 finished earlier" in cli(sweep, cwd=checkout)
    assert old.exists() and old.parent.name not in (checkout / "sweep/comparison/results.csv").read_text("utf-8")


SCRIPT = """
import train
import redraft
import words
from terminal import guarded

LIMIT = 20


def brief(run, examples):
    return [pair for pair in train.revised_targets(run, examples) if len(pair[1].split()) < LIMIT]


def polite(run, examples):
    return [(example, words.WORD + example.reference) for example in examples]


train.METHODS["brief"] = train.METHODS["redraft"]._replace(collect=brief)
train.METHODS["polite"] = train.METHODS["sft"]._replace(collect=polite)
# More

if __name__ == "__main__":
    guarded(train.main)
"""
KEYS = """
import json, runpy, sys
from pathlib import Path
import settings, train
from runner import code

runpy.run_path("mine.py")
runs = {name: settings.Settings(("counting",), method=name) for name in ("sft", "redraft", "brief", "polite")}
runs["table"] = settings.Settings(("counting",), method="sft", data=(Path("t.csv"),))
with code.started_by(Path("mine.py")):
    print(json.dumps({name: code.keys_of(s, train.METHODS[s.method]) for name, s in runs.items()}))
"""
NEW = """
import torch
from checks.short_answers import read_text
from tasks import TASKS, Task

def collect(run, examples):
    return [(example, read_text(example.reference)) for example in examples]

train.METHODS["new"] = train.Method("New", collect)
TASKS["new"] = Task(verify=lambda response, answer: True)
"""
EVERY = "sft redraft brief polite table"


def test_an_edit_outdates_only_the_runs_that_it_reaches(cli, checkout):
    (checkout / "mine.py").write_text(SCRIPT)
    (checkout / "words.py").write_text("WORD = 'Well. '")
    (checkout / "keys_of.py").write_text(KEYS)
    before = json.loads(cli("keys_of.py", cwd=checkout))
    new_row = 'METHODS = {\n    "new": Method("New", lambda run, examples: []),'
    for file, old, new, outdated in [
        ("mine.py", "# More", NEW, ""),
        ("train.py", "METHODS = {", f"def brand_new():\n    return 1\n\n\n{new_row}", ""),
        ("mine.py", "LIMIT = 20", "LIMIT = 21", "brief"),
        ("words.py", "Well", "So", "polite"),
        ("train.py", "(example, example.reference)", "(example, example.reference.strip())", "sft polite table"),
        ("mine.py", "# More", "redraft.fault = lambda *_: None", EVERY),
        ("mine.py", "# More", "_ = setattr(redraft, 'fault', None)", EVERY),
        ("mine.py", "# More", "old = vars(redraft).update(fault=None)\ndef other():\n    return old", EVERY),
        ("mine.py", "# More", "from train import METHODS\nMETHODS |= {'sft': METHODS['answers']}", EVERY),
        ("mine.py", "# More", "import re\nWORD = re.compile('a b'.split()[0])", ""),
        ("sources/coco.py", "import os", "import os\nWORDING = 1", "table"),
    ]:
        text = (checkout / file).read_text("utf-8")
        edit(checkout / file, old, new)
        after = json.loads(cli("keys_of.py", cwd=checkout))
        assert [name for name in before if before[name] != after[name]] == outdated.split(), (file, new)
        (checkout / file).write_text(text, "utf-8")


def test_a_stopped_run_names_its_script_keeps_a_copy_and_starts_again_after_an_edit(cli, checkout):
    (checkout / "mine.py").write_text(SCRIPT)
    (checkout / "words.py").write_text("WORD = 'Well. '")
    out = checkout / "out"
    flags = f"mine.py {TINY} --task counting --method brief --batch 1 --save-every 0 --out out"
    cli(flags, cwd=checkout, die_at="checkpoint.safetensors")
    assert f"python {checkout / 'mine.py'} --out out" in cli("train.py --out out", cwd=checkout, fails=True)
    assert (out / "source/mine.py").read_text() == SCRIPT and read(out / "config.json")["version"] == code.VERSION

    edit(checkout / "prompts/guided/counting.revise.txt", "{draft}", "{draft}.")
    assert "edited, so it starts again" in cli(flags, cwd=checkout, die_at="checkpoint.safetensors")
    assert "{draft}." in (out / "source/prompts/counting.revise.txt").read_text()

    edit(checkout / "mine.py", "LIMIT = 20", "LIMIT = 200")
    assert "edited, so it starts again" in cli(flags, cwd=checkout)
    assert (out / "earlier-work-2/checkpoint.safetensors").exists() and not read(out / "config.json")["earlier_code"]


def test_prompts_are_compared_by_their_revisions(tmp_path):
    for prompts in ("guided", "concise"):
        run(tmp_path / prompts, TINY, "--task jigsaw --yield-only --prompts", prompts)
    comparison.main([tmp_path / "guided", tmp_path / "concise"], tmp_path / "out", quick=True)
    guided, _ = arms(tmp_path / "out")
    metrics = read(tmp_path / "guided/metrics.json")
    assert float(guided["r"]) == pytest.approx(metrics["yield"]["jigsaw"]["r"], abs=0.01)
    assert float(guided["surprise"]) == pytest.approx(metrics["closeness"]["jigsaw"]["target"], abs=0.01)
    assert {"Z", "signs", "dropped"} < set(guided)
    assert (tmp_path / "out/index.html").read_text("utf-8").count("<dt>ReDraft prompts=concise") == 4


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


@pytest.mark.slow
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
