"""--anchor, as a part of a run. Its loss is checked in test_objectives.py."""

import re
from dataclasses import replace

import pytest
from conftest import TINY, adapter, examples, load, read, run, table

import objectives
import prior
from engine import anchors
from settings import SMOL, defaults_for
from sources import retention
from terminal import UserError

SFT = f"{TINY} --task counting --method sft --batch 2"


@pytest.fixture(autouse=True)
def few(monkeypatch, request):
    if "wording" not in request.node.name:
        monkeypatch.setattr(anchors, "_TOKENS", 6)
        monkeypatch.setattr(anchors, "_WITH_A_PICTURE", 4)


def test_no_built_in_anchor_shares_a_picture_or_a_wording_with_what_is_measured(tmp_path):
    def phrases(text):
        words = re.findall(r"\w+", text.lower())
        return {tuple(words[i : i + 4]) for i in range(max(1, len(words) - 3))}

    s = replace(defaults_for(SMOL), height=64)
    suites = [retention.suite(replace(s, retention=name, retention_n=200), tmp_path) for name in ("probe", "easy")]
    measured = [question.example for suite in (*suites, prior.open_suite(s, tmp_path)) for question in suite]
    training = [example.prompt for example in examples()]
    built_in = anchors.built_in(training)
    assert not {p for x in built_in for p in phrases(x.text)} & {p for e in measured for p in phrases(e.question)}
    assert all(x.images in [(), *(prompt.images[:1] for prompt in training)] for x in built_in)
    assert {len(x.images) for x in built_in} == {0, 1}


def test_it_holds_the_model_closer_and_the_log_shows_it(tmp_path):
    for weight in (0, 0.001, 100):
        run(tmp_path / str(weight), SFT, f"--epochs 4 --anchor {weight}")
    free, light, heavy = (read(tmp_path / f"{weight}/log.jsonl") for weight in (0, 0.001, 100))
    assert "anchor_kl" not in free[0] and light[0]["anchor_kl"] < 1e-3
    assert 3 * sum(row["anchor_kl"] for row in heavy[8:]) < sum(row["anchor_kl"] for row in light[8:])


@pytest.mark.parametrize("method", ["redraft", "opsd", "grpo"])
def test_any_method_takes_it(tmp_path, method):
    run(tmp_path, TINY, "--task counting --batch 4 --anchor 1 --method", method)
    assert read(tmp_path / "log.jsonl")[1]["anchor_kl"] > 0


def test_it_holds_the_model_to_what_it_was_when_its_stage_began(runs, tmp_path):
    """The KL is zero at a stage's first step, where it would be large if it were taken from the base."""
    run(tmp_path / "later", SFT, "--dtype float32 --anchor 1 --adapter", runs / "sft")
    run(tmp_path / "turns", SFT, "--dtype float32 --anchor 1 --task counting clock --sequential")
    for name, first in (("later", 0), ("turns", 4)):
        kl = [row["anchor_kl"] for row in read(tmp_path / name / "log.jsonl")]
        assert abs(kl[first]) < 1e-6 and kl[first + 2] > 1e-5


def test_a_run_that_is_stopped_in_its_second_stage_ends_with_the_same_adapter(tmp_path, monkeypatch):
    flags = f"{SFT} --anchor 1 --task counting clock --sequential --save-every 0"
    run(tmp_path / "whole", flags)
    real = objectives.Trainer.step

    def step(trainer, batch, lr):
        if len(trainer.log) == 6:
            raise KeyboardInterrupt
        return real(trainer, batch, lr)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(objectives.Trainer, "step", step)
        run(tmp_path / "stopped", flags)
    run(tmp_path / "stopped", flags)
    assert adapter(tmp_path / "stopped") == adapter(tmp_path / "whole")


def test_a_user_s_own_questions_need_no_answers_and_make_half_of_the_anchors(tmp_path, monkeypatch):
    real, seen = objectives.anchor_loss, []
    monkeypatch.setattr(
        objectives, "anchor_loss", lambda policy, own, step: seen.append(own) or real(policy, own, step)
    )
    old = table(tmp_path / "old.csv", [{"image": i, "question": "Which is mine?"} for i in range(2)])
    run(tmp_path / "run", SFT, "--anchor 1 --anchor-on", old)
    assert 2 * sum(anchor.prompt.text == "Which is mine?" for anchor in seen[-1]) == len(seen[-1])
    with pytest.raises(UserError, match="needs a weight"):
        run(tmp_path / "other", SFT, "--anchor-on", old)


def test_a_trainer_in_a_program_obeys_the_setting():
    log = objectives.Trainer(load("mini", anchor=1, batch=1, max_pixels=6144)).fit(
        [(e.prompt, "Yes.") for e in examples()]
    )
    assert log[-1]["anchor_kl"] > 0
