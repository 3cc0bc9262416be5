"""The project as a library."""

from dataclasses import replace
from random import Random

import torch
from conftest import examples, read, run
from PIL import Image

import redraft
import train
from objectives import Trainer
from policy import Policy
from settings import defaults_for
from synth import Problem, Slot, jigsaw
from tasks import TASKS, Example, Task


def weights(policy):
    return torch.cat([weight.flatten() for weight in policy.adapter().values()])


def test_the_five_lines_need_no_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("REDRAFT_CACHE", str(tmp_path / "cache"))
    problems = [Example(str(i), "jigsaw", *jigsaw.draw(Random(i), Slot(64, plain=True))) for i in range(6)]
    for number, image in enumerate(problems[0].images):
        image.save(f"{number}.png")
    problems[0] = replace(problems[0], images=[f"{number}.png" for number in range(4)])

    policy = Policy(defaults_for("auto"))
    rollouts = redraft.collect(problems, policy)
    pairs = [(r.example.prompt, r.target) for r in rollouts if r.target]
    trainer = Trainer(policy)
    trainer.fit(pairs)
    assert policy.settings == defaults_for("mini") and len(pairs) >= 5 and not policy.is_base()

    once = weights(policy)
    log = trainer.fit(pairs)
    assert [row["step"] for row in log] == [1, 2] and not torch.equal(once, weights(policy))
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".png"] * 4


def test_a_named_part_is_resumed_and_not_repeated(tmp_path):
    pairs, seen = [(e.prompt, e.reference) for e in examples()], []
    first, second = (Policy(defaults_for("mini")) for _ in range(2))
    Trainer(first, tmp_path / "checkpoint").fit(pairs, 0, seen.append)
    assert Trainer(second, tmp_path / "checkpoint").fit(pairs, 0, seen.append) == seen and len(seen) == 1
    assert torch.equal(weights(first), weights(second))


def test_a_method_is_one_row_and_a_drawn_task_another(tmp_path, monkeypatch):
    def draw(rng, slot):
        colour = rng.choice(["red", "blue"])
        return Problem(
            (Image.new("RGB", (slot.height, rng.randint(32, 999)), colour),),
            "Colour?",
            colour,
            f"It is \\boxed{{{colour}}}",
        )

    def boxes_only(run, problems):
        return [(example, f"\\boxed{{{example.answer}}}") for example in problems]

    monkeypatch.setitem(TASKS, "colour", Task(verify=lambda response, answer: answer in response, draw=draw))
    monkeypatch.setitem(train.METHODS, "boxes", train.Method("Boxes", boxes_only))
    metrics = run(tmp_path, "--task colour --method boxes")
    assert metrics["method"] == "boxes" and "colour" in metrics["tasks"]
    assert {row["target"] for row in read(tmp_path / "targets.jsonl")} == {"\\boxed{red}", "\\boxed{blue}"}
