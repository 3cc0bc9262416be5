"""Revisions that are sampled from two prompts at once."""

from dataclasses import replace
from functools import partial
from random import Random
from unittest import mock

import pytest
import torch
from conftest import examples, load, plain_logits, read, run
from transformers.generation.utils import DeferredStopCheck

import redraft
import train
from engine import refill, shortcuts
from engine.blend import Blends
from settings import Settings
from tasks import Example
from terminal import UserError
from wording.chat import Prompt, Response

ONE, OTHER = examples(3)[0].images, examples(3)[2].images
PAIRS = [
    (Prompt(ONE, "What time is it?"), Prompt(ONE, "What time is it? It is half past three. Say it again.")),
    (Prompt(OTHER + ONE, "Which is a clock?"), Prompt(OTHER + ONE, "Which is a clock? Not the first. " * 3)),
    (Prompt(OTHER, "How many stars can you see here?"), Prompt(OTHER, "How many? Two.")),
]
SHARES = [0, 0.25, 0.75]


@pytest.mark.parametrize("mishap", [None, "memory runs out", "generate stops a step late"])
def test_the_distribution_and_the_surprise_are_those_of_the_equation(qwen, monkeypatch, mishap):
    policy = load(qwen, sample_batch=4, max_new_tokens=6)
    drawn_from, rng, multinomial = {}, Random(0), torch.multinomial

    def draw(probabilities, num_samples):
        """Notes what each token is drawn from. Random weights never stop, so it stops them now and then."""
        if mishap == "memory runs out" and len(drawn_from) > 12 and len(probabilities) > 2:
            raise torch.OutOfMemoryError("CUDA out of memory")
        for row, values in zip(blends.live, probabilities):
            drawn_from[row, len(blends.tokens[row]) + blends.plain.ids.shape[1] - start[0]] = values
        stops = torch.tensor([[rng.random() < 0.25] for _ in probabilities])
        return multinomial(probabilities, num_samples).masked_fill(stops, policy.stops[0])

    def decode(*arguments):
        start[:] = [blends.plain.ids.shape[1]]
        return policy._decode(*arguments)

    start = []
    monkeypatch.setattr(torch, "multinomial", draw)
    if mishap == "generate stops a step late":  # as it does on Apple's GPU
        monkeypatch.setattr(DeferredStopCheck, "is_supported", lambda *_, **__: True)
        monkeypatch.setattr(torch, "Event", mock.MagicMock())
    with shortcuts.for_sampling(policy):
        blends = Blends(policy, decode, PAIRS, replace(policy._job(0, 3, 0.7), shares=SHARES), True)
        rows = blends.run()
    assert len({len(row) for row in rows}) > 2 and bool(policy.sampling_limit) == (mishap == "memory runs out")

    for row, ids in enumerate(rows):
        with torch.no_grad():
            p, q = (plain_logits(policy, prompt, ids).double().softmax(-1) for prompt in PAIRS[row // 3])
        s = SHARES[row % 3]
        expected = (p**s * q ** (1 - s)) ** (1 / 0.7)
        expected[:, policy.banned] = 0
        expected /= expected.sum(-1, keepdim=True)
        found = torch.stack([drawn_from[row, t] for t in range(len(ids))]).double()
        torch.testing.assert_close(found, expected, rtol=5e-3, atol=1e-9)
        assert blends.surprise(row) == pytest.approx(-p[range(len(ids)), ids].log().sum().item(), abs=5e-3)


def test_each_prompt_is_read_once_and_the_responses_are_stored(tmp_path, monkeypatch):
    policy, prefilled, real = load("mini", False, sample_batch=6, max_pixels=6144), [], refill.prefill
    policy.work = tmp_path
    monkeypatch.setattr(
        refill, "prefill", lambda model, read, *more: prefilled.extend(read) or real(model, read, *more)
    )
    first, again = (policy.blend(PAIRS, SHARES, "revise") for _ in range(2))
    assert first == again and len(first) == 9 and all(response.surprise > 0 for response in first)
    assert sorted(prompt.text for prompt in prefilled) == sorted(prompt.text for pair in PAIRS for prompt in pair)


def test_a_row_is_sized_with_both_its_prompts():
    policy = load("mini", max_pixels=6144)
    alone = [refill.Refill(policy, None, [prompt], policy._job(0, 1)).row_bytes() for prompt in PAIRS[0]]
    assert Blends(policy, None, PAIRS[:1], policy._job(0, 3), True).row_bytes() == sum(alone)


class Script:
    """Drafts wrongly, and at each attempt blends these revisions, given as (text, surprise)."""

    def __init__(self, *attempts, **settings):
        self.attempts = list(attempts)
        self.settings = Settings(blends=4, **settings)

    def on_rollouts(self, rollouts):
        pass

    def sample(self, prompts, label):
        return [Response(r"I see a black cat and a white cat. \boxed{2}")] * len(prompts)

    def blend(self, pairs, shares, label):
        assert shares == [0, 0.25, 0.5, 0.75] and all(plain == CATS.prompt != request for plain, request in pairs)
        return [Response(text, surprise=nats, share=s) for (text, nats), s in zip(self.attempts.pop(0), shares)] * len(
            pairs
        )


CATS = Example("1", "counting", (), "How many cats?", "3", r"One on the sofa, and two by the door. \boxed{3}")
LONG, SHORT = r"A black cat, a white cat and a small tabby. \boxed{3}", r"Black, white and a tabby. \boxed{3}"
BARE, WRONG = r"\boxed{3}", r"A black cat and a white cat. \boxed{2}"


def test_the_target_is_the_least_surprising_that_passes_and_the_rule_can_be_replaced():
    revisions = [(SHORT, 9.0), (BARE, 2.0), (LONG, 5.0), (WRONG, 1.0)]
    (rollout,) = redraft.collect([CATS], Script(revisions, filters=True))
    assert (rollout.target, rollout.share, rollout.surprise) == (LONG, 0.5, 5.0)
    assert redraft.collect([CATS], Script(revisions))[0].target == BARE

    shortest = partial(min, key=lambda rollout: len(rollout.revision))
    (rollout,) = redraft.collect([CATS], Script(revisions, filters=True), choose=shortest)
    assert (rollout.target, rollout.share) == (SHORT, 0)


def test_attempts_repeat_the_whole_try():
    tries = [(WRONG, 1.0), (BARE, 2.0), (WRONG, 1.0), (WRONG, 1.0)], [(WRONG, 1.0)] * 3 + [(LONG, 5.0)]
    (once,) = redraft.collect([CATS], Script(*tries, filters=True))
    assert (once.reason, once.verified) == ("wrong answer", True)
    assert redraft.collect([CATS], Script(*tries, filters=True), attempts=2)[0].share == 0.75


def test_a_run_with_a_rule_of_its_own_keeps_its_rollouts_and_its_yield(tmp_path, monkeypatch):
    last = partial(train.revised_targets, choose=lambda accepted: accepted[-1])
    monkeypatch.setitem(train.METHODS, "last", train.METHODS["redraft"]._replace(collect=last))
    metrics = run(tmp_path, "--task clock --method last --blends 2 --n 8 --yield-only")
    assert metrics["yield"]["clock"]["S"] > 50 and 0.5 in {row["share"] for row in read(tmp_path / "rollouts.jsonl")}


def test_an_outside_reviser_is_refused_before_anything_is_fetched(tmp_path):
    with pytest.raises(UserError, match="--blends .* cannot go with --reviser"):
        run(tmp_path, "--task clock --blends 2 --reviser nobody/nothing")
    with pytest.raises(UserError, match="another reviser"):
        redraft.collect([CATS], Script(), Script())
