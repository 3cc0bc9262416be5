"""The recipes of docs/your-task.md, as a reader would save and run them."""

import math
import re
import shutil

import pytest
import torch
from conftest import ROOT, SMALL, argv, backward, edit, examples, load, plain_logits, read, run

import redraft
import train
from objectives import cross_entropy_loss
from settings import MINI
from terminal import UserError

PAGE = (ROOT / "docs/your-task.md").read_text("utf-8")
FRAME, TASK, RULE, SEVERAL, EDITED, PREFER, FIELD, BRIEF, _ = re.findall(r"```python\n(.*?)```", PAGE, re.S)
TINY = "--model mini --n 8 --eval-n 1 --retention-n 8"


def save(folder, *recipes):
    (folder / "mine.py").write_text(FRAME.replace("# Your tasks and methods go here.", "\n".join(recipes)), "utf-8")
    return folder / "mine.py"


@pytest.mark.slow
def test_a_task_and_a_rule_are_swept_and_an_edit_is_noticed(cli, tmp_path):
    script = save(tmp_path, TASK, RULE)
    vary = "--vary task=angle method=sft + task=counting blends=4 method=shortest"
    sweep = ("-m extras.sweep --script", script, TINY, "--out", tmp_path / "out", vary)
    assert "Warning" not in cli(*sweep)
    assert all(word in (tmp_path / "out/comparison/results.md").read_text("utf-8") for word in ("angle", "Shortest"))
    (shortest,) = tmp_path.glob("out/counting-*/metrics.json")
    assert read(shortest)["yield"]["counting"]["repaired"] and (shortest.parent / "rollouts.jsonl").exists()

    edit(script, "min(accepted", "max(accepted")
    assert "1 were made before an edit" in cli(*sweep, "--accept-old")
    assert "Shortest (with old runs)" in (tmp_path / "out/comparison/results.md").read_text("utf-8")


@pytest.fixture
def methods(monkeypatch):
    monkeypatch.setattr(train, "METHODS", dict(train.METHODS))
    exec(SEVERAL + EDITED + PREFER, {"train": train})
    return train.METHODS


def nats(policy, prompt, text):
    """By the library's own forward."""
    ids = policy.tokens(text)
    with torch.no_grad():
        return -plain_logits(policy, prompt, ids).log_softmax(-1)[range(len(ids)), ids]


def test_several_revisions_of_each_prompt(tmp_path, methods):
    run(tmp_path, TINY, "--task jigsaw --method several")
    targets = [(row["id"], row["target"]) for row in read(tmp_path / "targets.jsonl")]
    assert len({name for name, _ in targets}) == 8 and len(set(targets)) == len(targets) > 16


def test_edited_tokens_weigh_three_times_as_much(tmp_path, methods):
    assert run(tmp_path, TINY, "--task counting --method edited")["method_name"] == "Edited"
    policy, prompt = load(MINI), examples()[0].prompt
    target, draft = "I see 4 of them.", "I see 3 of them."
    weights = torch.tensor([3.0 if a != b else 1.0 for a, b in zip(policy.tokens(target), policy.tokens(draft))])
    expected = float((weights * nats(policy, prompt, target)).sum() / weights.sum())
    assert weights.max() == 3
    assert backward(policy, methods["edited"].loss, [(prompt, target, draft)])[0] == pytest.approx(expected, rel=1e-3)


def test_the_revision_is_preferred_to_its_draft(tmp_path, methods):
    assert run(tmp_path, TINY, "--task counting --method prefer")["steps"] == 1
    policy, prompt = load(MINI), examples()[0].prompt
    batch = [(prompt, "I see 4 of them.", "I see 3.")]
    ours = [nats(policy, prompt, text).sum() for text in batch[0][1:]]
    with policy.base():
        base = [nats(policy, prompt, text).sum() for text in batch[0][1:]]
    margin = (base[0] - ours[0]) - (base[1] - ours[1])
    added = backward(policy, methods["prefer"].loss, batch)[0] - backward(policy, cross_entropy_loss, batch)[0]
    assert added == pytest.approx(math.log(1 + math.exp(-0.1 * margin)), rel=1e-2)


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
