"""The recipes of docs/your-task.md, as a reader would save and run them."""

import re
import shutil

import pytest
from conftest import ROOT, SMALL, argv, backward, command, examples, load, read, run

import redraft
import train
from objectives import cross_entropy_loss
from settings import MINI

PAGE = (ROOT / "docs/your-task.md").read_text("utf-8")
FRAME, TASK, RULE, LOSS, FIELD, BRIEF, _ = re.findall(r"```python\n(.*?)```", PAGE, re.S)
TINY = "--model mini --n 8 --eval-n 1 --retention-n 8"


def save(folder, *recipes):
    (folder / "mine.py").write_text(FRAME.replace("# Your tasks and methods go here.", "\n".join(recipes)), "utf-8")
    return folder / "mine.py"


def test_a_task_and_a_rule_are_swept_and_an_edit_is_noticed(tmp_path):
    script = save(tmp_path, TASK, RULE)
    vary = "--vary task=angle method=sft + task=counting blends=4 method=shortest"
    sweep = ("-m extras.sweep --script", script, TINY, "--out", tmp_path / "out", vary)
    done = command(*sweep)
    assert done.returncode == 0 and "Warning" not in done.stdout, done.stdout + done.stderr
    assert all(word in (tmp_path / "out/comparison/results.md").read_text("utf-8") for word in ("angle", "Shortest"))
    (shortest,) = tmp_path.glob("out/counting-*/metrics.json")
    assert read(shortest)["yield"]["counting"]["repaired"] and (shortest.parent / "rollouts.jsonl").exists()

    script.write_text(script.read_text("utf-8").replace("min(accepted", "max(accepted"), "utf-8")
    assert command(*sweep).stdout.count("the code has changed") == 2
    assert (tmp_path / "out/comparison/results.md").read_text("utf-8").count("before the code last changed") == 2
    above_the_figures = (tmp_path / "out/comparison/index.html").read_text("utf-8").partition("<figure")[0]
    assert above_the_figures.count("Out of date") == 2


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


def test_a_flag_and_an_edit_of_the_method(tmp_path):
    copy = shutil.copytree(ROOT, tmp_path / "copy", ignore=shutil.ignore_patterns(".*", "tests", "runs", "docs"))
    source = (copy / "settings.py").read_text("utf-8")
    (copy / "settings.py").write_text(source.replace("    blends: int", f"{FIELD}    blends: int"), "utf-8")
    flags = (save(copy, BRIEF), TINY, "--task counting --method brief --most-words 14 --out out")
    done = command(*flags, cwd=copy)
    assert done.returncode == 0, done.stderr
    words = [len(row["target"].split()) for row in read(copy / "out/targets.jsonl")]
    assert max(words) <= 14 and len(words) < 8 * read(copy / "out/metrics.json")["yield"]["counting"]["S"] / 100

    with (copy / "objectives.py").open("a") as file:
        file.write("_WARMUP = 0.5\n")
    said = command(*flags, cwd=copy).stdout
    assert "the code has changed" in said and "To run afresh" in said and "is finished" in said


def test_a_method_that_collects_its_own_rollouts_keeps_its_yield(tmp_path, monkeypatch):
    def own(run, examples):
        return [(r.example, r.target) for r in redraft.collect(examples, run.policy) if r.target]

    monkeypatch.setitem(train.METHODS, "own", train.Method(own))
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
    with pytest.raises(train.UserError, match="needs references"):
        run(tmp_path / "sft", *flags, "--method sft")
