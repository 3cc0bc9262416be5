import math
from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from conftest import backward, examples, gradient, load, plain_logits

import objectives
from engine.anchors import anchors_for
from engine.step import Step
from objectives import Trainer, cross_entropy_loss, grpo_loss, opsd_loss
from tasks import Example
from wording.chat import Prompt, Response


@pytest.fixture(params=["mini", "qwen"])
def model(request, monkeypatch):
    monkeypatch.setattr("engine.memory.SLICE", 4 * 151936)  # the stand-in's logits come four tokens at a time
    return "mini" if request.param == "mini" else request.getfixturevalue("qwen")


def agree(policy, loss, batch, dense, anchors=()):
    """Our loss and its gradient against `dense(step)`."""
    value, step = backward(policy, loss, batch, anchors)
    ours = gradient(policy)

    policy.model.zero_grad()
    expected = dense(step)
    expected.backward()
    assert value == pytest.approx(expected.item(), rel=1e-3, abs=1e-5)
    assert (ours - gradient(policy)).norm() < 1e-3 * ours.norm()
    return step


@pytest.mark.parametrize("micro_batch", [1, 4])
def test_cross_entropy_is_the_mean_over_response_tokens(model, micro_batch):
    policy = load(model, micro_batch=micro_batch, max_pixels=6144 if model == "mini" else 10**6)
    batch = [(e.prompt, e.reference[: 5 + 9 * i]) for i, e in enumerate(examples(4))]
    ids = [policy.tokens(target) for _, target in batch]

    def dense(step):
        logits = torch.cat([plain_logits(policy, prompt, row) for (prompt, _), row in zip(batch, ids)])
        return F.cross_entropy(logits, torch.tensor(sum(ids, [])))

    agree(policy, cross_entropy_loss, batch, dense)


@pytest.mark.parametrize("teacher", ["current", "base"])
def test_opsd_equals_a_dense_kl(model, teacher):
    policy = load(model, micro_batch=2, teacher=teacher, max_pixels=6144 if model == "mini" else 10**6)
    real = policy.generate

    def generate(prompts, seed, n=1, temperature=None):
        assert temperature == 1.1 and prompts == [e.prompt for e in examples()]
        return [replace(r, ids=r.ids[:k]) for r, k in zip(real(prompts, seed, temperature=1.1), (6, 2, 4))]

    def dense(step):
        means = []
        for example, sample in zip(examples(), step.sampled[0][1]):
            assert example.reference in example.teacher_prompt().text
            with torch.no_grad(), policy.base(teacher == "base"):
                q = torch.distributions.Categorical(
                    logits=plain_logits(policy, example.teacher_prompt(), sample.ids) / 1.1
                )
            p = torch.distributions.Categorical(logits=plain_logits(policy, example.prompt, sample.ids) / 1.1)
            means.append(torch.distributions.kl_divergence(q, p).mean())
        return torch.stack(means).mean()

    policy.generate = generate
    agree(policy, opsd_loss, examples(), dense)


def test_opsd_is_zero_when_the_teacher_knows_no_more(model, monkeypatch):
    monkeypatch.setattr(Example, "teacher_prompt", lambda self, prompts: self.prompt)
    policy = load(model, teacher="current")
    assert abs(backward(policy, opsd_loss, examples())[0]) < 1e-6 and gradient(policy).abs().max() < 1e-4


def test_grpo_on_a_hand_worked_case(model):
    policy, example = load(model, group=3, micro_batch=2), replace(examples()[0], answer="01:00:00")
    texts = ["\\boxed{1:00:00}", "\\boxed{2:00:00}", "no idea"] + ["\\boxed{3:00:00}"] * 3
    ids = [policy.tokens(text) for text in texts]

    def generate(prompts, seed, n, temperature):
        assert (n, temperature) == (3, 1)
        return [Response(text, ids=tuple(row)) for text, row in zip(texts, ids)]

    def dense(step):
        # The first group's rewards are 1.1, 0.1 and 0: mean 0.4, variance (0.49 + 0.09 + 0.16) / 2. The second's are equal.
        advantages = [a / math.sqrt(0.37) for a in (0.7, -0.3, -0.4)]
        losses = [F.cross_entropy(plain_logits(policy, example.prompt, row), torch.tensor(row)) for row in ids[:3]]
        return sum(a * loss for a, loss in zip(advantages, losses)) / 3

    policy.generate = generate
    step = agree(policy, grpo_loss, [example, example], dense)
    assert step.stats == pytest.approx({"answer_reward": 1 / 6, "format_reward": 5 / 6, "groups_dropped": 1 / 2})


@pytest.mark.parametrize("micro_batch", [1, 4])
def test_the_anchor_adds_a_dense_kl_from_the_model_as_it_started(model, micro_batch, monkeypatch):
    """It starts with an adapter that is not zero, as after --adapter, and two of its four prompts have no picture."""
    prompts = [examples()[0].prompt, Prompt((), "Why?"), examples()[1].prompt, Prompt((), "Name three rivers.")]
    monkeypatch.setattr("engine.anchors.built_in", lambda training: prompts)
    monkeypatch.setattr("engine.anchors._TOKENS", 5)
    policy = load(model, anchor=3, micro_batch=micro_batch, max_pixels=6144 if model == "mini" else 10**6)
    anchors = anchors_for(policy, [])
    with torch.no_grad():
        start = [plain_logits(policy, x, y).double().log_softmax(-1) for x, y, _ in anchors]
        for weight in policy.adapter().values():
            weight += 0.03 * torch.randn_like(weight)
    prompt, target, kl = examples()[2].prompt, "Two.", []

    def dense(step):
        for (x, y, _), log_q in zip(anchors, start):
            log_p = plain_logits(policy, x, y).double().log_softmax(-1)
            kl.append(F.kl_div(log_p, log_q, log_target=True, reduction="batchmean"))
        ids = policy.tokens(target)
        return F.cross_entropy(plain_logits(policy, prompt, ids), torch.tensor(ids)) + 3 * sum(kl) / 4

    step = agree(policy, cross_entropy_loss, [(prompt, target)], dense, anchors)
    assert step.stats["anchor_kl"] == pytest.approx(sum(kl).item() / 4, rel=1e-3) and step.stats["anchor_kl"] > 1e-3


def test_the_format_reward_wants_one_full_box_in_a_finished_response():
    bad = [Response("\\boxed{1}", cut=True), Response("\\boxed{1} \\boxed{1}"), Response("\\boxed{}"), Response("1")]
    assert objectives.well_formed(Response("So \\boxed{1}.")) and not any(map(objectives.well_formed, bad))


def test_grpo_skips_a_step_with_no_usable_group():
    policy = load("mini", method="grpo", max_new_tokens=1)
    before = [weight.clone() for weight in policy.adapter().values()]
    row = Trainer(policy, loss=grpo_loss).step(examples(), 1.0)
    assert (row["loss"], row["groups_dropped"]) == (None, 1)
    assert all(map(torch.equal, before, policy.adapter().values()))


def test_each_step_draws_fresh_samples():
    policy = load("mini", max_new_tokens=20)
    drawn = [Step(policy, number).sample([e.prompt for e in examples()], 1.1, 4) for number in (1, 2)]
    assert drawn[0] != drawn[1]


def test_running_out_of_memory_halves_the_batch_and_counts_nothing_twice():
    calm, tight = load("mini", micro_batch=2), load("mini", micro_batch=2)
    batch, calls = [(e.prompt, e.reference) for e in examples(4)], iter(range(99))

    def run_out(*_):
        if next(calls) == 1:  # after the first micro-batch has left its gradient
            raise torch.OutOfMemoryError("CUDA out of memory")

    tight.core.language_model.register_forward_pre_hook(run_out)
    losses = [backward(policy, cross_entropy_loss, batch)[0] for policy in (calm, tight)]
    assert losses[0] == pytest.approx(losses[1], rel=1e-4) and tight.sizes["score"] == 1
    assert (gradient(tight) - gradient(calm)).norm() < 1e-3 * gradient(calm).norm()
