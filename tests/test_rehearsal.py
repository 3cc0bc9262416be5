"""The early signs: what they say, and that they leave the run as it would have been."""

import re
from dataclasses import replace

import pytest
import torch
from conftest import adapter, read, run

import objectives
import train
from engine.refill import Refill
from policy import Policy
from runner import rehearsal
from runner.run import Run
from tasks import Example
from terminal import UserError


class Rehearsed(Exception):
    pass


@pytest.fixture
def signs(tmp_path, monkeypatch, capsys):
    """What a run prints before its first long stage."""

    def stop(*_, **__):
        raise Rehearsed

    def printed(flags):
        with monkeypatch.context() as patch, pytest.raises(Rehearsed):
            patch.setattr(train, "learn", stop)
            patch.setattr(Run, "collect", stop)
            run(tmp_path, flags)
        return capsys.readouterr().out

    return printed


@pytest.mark.parametrize(
    "flags, said, unsaid",
    [
        ("--task jigsaw --n 64", r"first 32 prompts.*The first of \d+ repairs.*At this pace", "Advice|yield"),
        ("--task jigsaw --method sft", "At this pace", "repair|Advice"),
        ("--task clock --method rs", "Advice: few drafts are right", "repairs"),
        ("--task clock --method opsd", "a step's 16 samples, 0% are right.*At this pace", "repairs"),
        ("--task clock --method grpo --batch 4", "32 samples.*teach nothing.*Advice: no sample is right", "repairs"),
        ("--task clock --max-new-tokens 8", "100% of drafts and 100% of revisions.*--max-new-tokens 16", "--reviser"),
        ("--task clock --eval-only", "At this pace", "Rehearsing"),
    ],
)
def test_every_method_gets_the_signs_that_apply_to_it(signs, flags, said, unsaid):
    printed = signs(flags)
    assert re.search(said, printed, re.S) and not re.search(unsaid, printed)


def test_the_estimate_scales_the_rehearsal_s_seconds(signs, monkeypatch):
    real = Refill.run

    def an_hour_to_read_each_prompt(self):
        tokens = real(self)
        self.tally = replace(self.tally, prefill_seconds=3600 * len(self.prompts), decode_seconds=0)
        return tokens

    # No clock is read rightly: 64 drafts and their revisions, and twice 4 held-out prompts and 16 prior questions.
    monkeypatch.setattr(Refill, "run", an_hour_to_read_each_prompt)
    assert f"about {2 * 64 + 2 * (4 + 16)}.0 h" in signs("--task clock --n 64 --no-cache")


def test_it_is_not_repeated_on_resume(signs):
    assert "Rehearsing" in signs("--task counting")
    assert "Rehearsing" not in signs("--task counting")


@pytest.mark.parametrize("method", ["redraft", "sft", "opsd", "grpo"])
@pytest.mark.slow
def test_it_changes_nothing_and_its_samples_are_used(tmp_path, monkeypatch, method):
    sampled, real = [], Refill.run
    monkeypatch.setattr(Refill, "run", lambda self: sampled.append(len(self.tokens)) or real(self))
    flags = f"--task counting --n 40 --no-cache --method {method}"

    run(tmp_path / "with", flags)
    with_rehearsal = sum(sampled)
    sampled.clear()
    monkeypatch.setattr(train, "rehearse", lambda *_: None)
    run(tmp_path / "without", flags)

    thrown_away = 1 + {"opsd": 16, "grpo": 32 * 8}.get(method, 0)  # the warm-up, and a trial step
    assert with_rehearsal - thrown_away == sum(sampled) > 0
    assert adapter(tmp_path / "with") == adapter(tmp_path / "without")
    assert read(tmp_path / "with/log.jsonl") == read(tmp_path / "without/log.jsonl")


def test_a_step_that_does_not_fit_stops_the_run_at_once(tmp_path, monkeypatch):
    labels, real = [], Policy.sample
    monkeypatch.setattr(Policy, "sample", lambda self, x, label, **k: labels.append(label) or real(self, x, label, **k))

    def only_short_ones(policy, prompts, responses):
        if max(map(len, responses)) > 80:
            raise torch.OutOfMemoryError
        return objectives.surprise(policy, prompts, responses)

    monkeypatch.setattr(rehearsal, "surprise", only_short_ones)
    with pytest.raises(UserError, match="training step on .* does not fit.*--max-new-tokens"):
        run(tmp_path, "--task counting")
    assert labels == ["draft", "revise 1"]

    # The remedy works in the same folder.
    assert run(tmp_path, "--task counting --max-new-tokens 80")["yield"]["counting"]["S"] > 50


@pytest.mark.parametrize(
    "right, advice", [(True, "does this task already"), (False, "0% of revisions succeed.*--attempts 3.*--reviser")]
)
def test_a_yield_at_either_end_gets_advice(signs, monkeypatch, right, advice):
    monkeypatch.setattr(Example, "accepts", lambda self, response: right)
    assert re.search(advice, signs("--task clock --yield-only"))
