"""The early signs: what they say, and that they leave the run as it would have been."""

import re
from dataclasses import replace

import pytest
import torch
from conftest import adapter, read, run

import objectives
import train
from engine.refill import Refill, Tally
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


def seconds_of(printed):
    number, unit = re.search(r"about ([\d.]+) (s|min|h) in all", printed).groups()
    return float(number) * {"s": 1, "min": 60, "h": 3600}[unit]


@pytest.mark.parametrize(
    "flags, said, unsaid",
    [
        ("--task jigsaw --n 64", r"Yield on 32 jigsaw.*Dropped.*Cut off.*One repair.*fits.*draft and revise", "Advice"),
        ("--task jigsaw --method sft", "fits.*estimate.*: train .* measure", "Yield|Advice"),
        ("--task clock --method rs", "Yield on 32.*Advice: few drafts are right", "repair \\("),
        ("--task clock --method opsd", "fits.*a step's 16 samples, 0% are right.*estimate", "Yield"),
        ("--task clock --method grpo --batch 4", "32 samples.*teach nothing.*Advice: no sample is right", "Yield"),
        ("--task clock --max-new-tokens 8", "100% of drafts, 100% of revisions.*--max-new-tokens 16", "--reviser"),
        ("--task clock --yield-only", "Yield on 32.*estimate", "fits|measure "),
        ("--task clock --eval-only", "estimate.*: measure", "Yield|fits"),
    ],
)
def test_every_method_gets_the_signs_that_apply_to_it(signs, flags, said, unsaid):
    printed = signs(flags)
    assert re.search(said, printed, re.S) and not re.search(unsaid, printed)


def test_the_estimate_grows_with_the_run(signs):
    assert seconds_of(signs("--task counting --n 320 --epochs 1000")) > 60  # even at 0.2 ms an example


@pytest.mark.parametrize("lora, passes", [("language", 1), ("all", 4)])  # two snapshots, and both sides of the KL
def test_the_estimate_has_an_untrained_tower_see_each_picture_once(signs, monkeypatch, lora, passes):
    real = Refill.run

    def a_second_for_each_picture(self):
        tokens = real(self)
        seconds = len(self.prompts) if self.tally.seeing_seconds else 0
        self.tally = replace(self.tally, prefill_seconds=seconds, seeing_seconds=seconds, decode_seconds=0)
        return tokens

    monkeypatch.setattr(Refill, "run", a_second_for_each_picture)
    printed = signs(f"--task counting --n 8 --eval-n 4 --retention-n 8 --no-cache --feature-gib 1 --lora {lora}")
    assert f"measure {passes * (4 + 8)} s" in printed


def test_a_gpu_s_estimate_goes_by_its_steps_and_a_cpu_s_by_its_tokens():
    tally = Tally(responses=32, tokens=3200, steps=200, room=320, prefill_seconds=1, decode_seconds=10)
    assert rehearsal.sampling_seconds(tally, 100, 100, on_cpu=True) == 1100
    assert rehearsal.sampling_seconds(tally, 100, 100) == pytest.approx(100 + (320000 / 272 + 200) / 20)


def test_it_is_not_repeated_on_resume(signs):
    assert "Rehearsing" in signs("--task counting")
    assert "Rehearsing" not in signs("--task counting")


@pytest.mark.parametrize("method", ["redraft", "sft", "opsd", "grpo"])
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
    "right, advice", [(True, "does this task already"), (False, "few revisions succeed.*--attempts 3.*--reviser")]
)
def test_a_yield_at_either_end_gets_advice(signs, monkeypatch, right, advice):
    monkeypatch.setattr(Example, "accepts", lambda self, response: right)
    assert re.search(advice, signs("--task clock --yield-only"))
