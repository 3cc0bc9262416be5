"""The recipes of docs/your-task.md, as a reader would save and run them."""

import re
import shutil

import pytest
from conftest import ROOT, SMALL, argv, backward, edit, examples, load, read, run

import redraft
import train
from objectives import cross_entropy_loss
from settings import MINI
from terminal import UserError

PAGE = (ROOT / "docs/your-task.md").read_text("utf-8")
FRAME, TASK, RULE, LOSS, HELD, FIELD, BRIEF, _ = re.findall(r"```python\n(.*?)```", PAGE, re.S)
TINY = "--model mini --n 8 --eval-n 1 --retention-n 8"


def save(folder, *recipes):
    (folder / "mine.py").write_text(FRAME.replace("# Your tasks and methods go here.", "\n".join(recipes)), "utf-8")
    return folder / "mine.py"


def test_a_task_and_a_rule_are_swept_and_an_edit_is_noticed(cli, tmp_path):
    script = save(tmp_path, TASK, RULE)
    vary = "--vary task=angle method=sft + task=counting blends=4 method=shortest"
    sweep = ("-m extras.sweep --script", script, TINY, "--out", tmp_path / "out", vary)
    assert "Warning" not in cli(*sweep)
    assert all(word in (tmp_path / "out/comparison/results.md").read_text("utf-8") for word in ("angle", "Shortest"))
    (shortest,) = tmp_path.glob("out/counting-*/metrics.json")
    assert read(shortest)["yield"]["counting"]["repaired"] and (shortest.parent / "rollouts.jsonl").exists()

    edit(script, "min(accepted", "max(accepted")
    assert "2 were made before an edit" in cli(*sweep, "--accept-old")
    assert "(out of date)" in (tmp_path / "out/comparison/results.md").read_text("utf-8")


def test_a_loss(tmp_path, monkeypatch):
    monkeypatch.setattr(train, "METHODS", dict(train.METHODS))
    exec(LOSS, {"train": train})
    metrics = run(tmp_path, "--task counting --method even")
    assert metrics["method_name"] == "Even" and metrics["yield"]["counting"]["repaired"]

    # A short target counts as much as a long one.
    policy, even = load(MINI), train.METHODS["even"].loss
    batch = [(example.prompt, target) for example, target in zip(examples(), ("3", "I see 4 of them."))]
    alone = [backward(policy, cross_entropy_loss, [pair])[0] for pair in batch]
    assert backward(policy, even, batch)[0] == pytest.approx(sum(alone) / 2, rel=1e-4)
    assert backward(policy, cross_entropy_loss, batch)[0] != pytest.approx(sum(alone) / 2, rel=1e-2)


def test_a_loss_with_a_kl_and_a_figure_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setattr(train, "METHODS", dict(train.METHODS))
    exec(HELD, {"train": train})
    run(tmp_path, TINY, "--task counting --method held --batch 2")
    first, *_, last = read(tmp_path / "log.jsonl")
    assert first["kl"] < 1e-3 and last["kl"] > first["kl"]


def test_a_flag_that_only_its_own_method_reads(cli, checkout):
    edit(checkout / "settings.py", "    blends: int", f"{FIELD}    blends: int")
    script = save(checkout, BRIEF)
    cli(script, TINY, "--task counting --method brief --most-words 14 --out out", cwd=checkout)
    words = [len(row["target"].split()) for row in read(checkout / "out/targets.jsonl")]
    assert max(words) <= 14 and len(words) < 8 * read(checkout / "out/metrics.json")["yield"]["counting"]["S"] / 100

    plan = "from extras.sweep import combinations as c; print(len(c({'task': ('clock',)}, sys.argv[1:])[0]), 'runs')"
    (checkout / "plan.py").write_text(f"import sys, mine; {plan}")
    assert "3 runs" in cli("plan.py method=redraft,brief most-words=20,40", cwd=checkout)


def test_a_method_that_collects_its_own_rollouts_keeps_its_yield(tmp_path, monkeypatch):
    def own(run, examples):
        return [(r.example, r.target) for r in redraft.collect(examples, run.policy) if r.target]

    monkeypatch.setitem(train.METHODS, "own", train.METHODS["redraft"]._replace(collect=own))
    assert run(tmp_path, "--task counting --method own")["yield"]["counting"]["prompts"] == 32
    assert len(read(tmp_path / "rollouts.jsonl")) == 32


def test_a_row_brings_its_defaults_under_any_name(tmp_path, monkeypatch):
    monkeypatch.setitem(train.METHODS, "mine", train.METHODS["grpo"])
    config = read(train.main(argv(SMALL, "--task counting --method mine --eval-only --out", tmp_path)) / "config.json")
    assert (config["batch"], config["lr"]) == (32, pytest.approx(3e-3 / 5))


def test_answers_serve_as_references_for_revising_but_not_for_sft(tmp_path, capsys):
    table = ROOT / "tests/data/tables/zero-in-a-sentence"
    shutil.copytree(table, tmp_path / "set", ignore=shutil.ignore_patterns("t.*"))
    rows = "".join(f"{n}.png,Which tree?,{name}\n" for n, name in enumerate(("oak", "elm", "ash", "fir")))
    (tmp_path / "set/t.csv").write_text(f"image,question,answer\n{rows}")
    flags = ("--task custom --max-new-tokens 4 --data", tmp_path / "set/t.csv")
    run(tmp_path / "run", *flags, "--yield-only")
    assert "The answer alone serves as the reference" in capsys.readouterr().out
    assert all(row["reference"] == row["answer"] for row in read(tmp_path / "run/rollouts.jsonl"))
    with pytest.raises(UserError, match="needs references"):
        run(tmp_path / "sft", *flags, "--method sft")
