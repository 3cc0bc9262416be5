import math
from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from conftest import examples, gradient, load, plain_logits

from objectives import Trainer, backward, cross_entropy, grpo, opsd
from tasks import Response
from terminal import UserError


@pytest.fixture(params=["mini", "qwen"])
def model(request, monkeypatch):
    monkeypatch.setattr("objectives.SLICE", 4 * 151936)  # the stand-in's logits come four tokens at a time
    return "mini" if request.param == "mini" else request.getfixturevalue("qwen")


def agree(policy, terms, dense):
    loss = backward(policy, terms)
    ours = gradient(policy)
    policy.model.zero_grad()
    dense.backward()
    assert loss == pytest.approx(dense.item(), rel=1e-3, abs=1e-5)
    assert (ours - gradient(policy)).norm() < 1e-3 * ours.norm()


@pytest.mark.parametrize("micro_batch", [1, 4])
def test_cross_entropy_is_the_mean_over_response_tokens(model, micro_batch):
    policy = load(model, micro_batch=micro_batch, max_pixels=6144 if model == "mini" else 10**6)
    batch = [(e.prompt, e.reference[: 5 + 9 * i]) for i, e in enumerate(examples(4))]
    ids = [policy.tokens(target) for _, target in batch]
    logits = torch.cat([plain_logits(policy, prompt, row) for (prompt, _), row in zip(batch, ids)])
    agree(policy, cross_entropy(policy, batch)[0], F.cross_entropy(logits, torch.tensor(sum(ids, []))))


@pytest.mark.parametrize("teacher", ["current", "base"])
def test_opsd_equals_a_dense_kl(model, teacher):
    policy = load(model, micro_batch=3, teacher=teacher, max_pixels=6144 if model == "mini" else 10**6)
    lengths, real = iter([6, 2, 4]), policy.generate
    policy.generate = lambda *args, **options: [replace(r, ids=r.ids[: next(lengths)]) for r in real(*args, **options)]
    terms, dense = opsd(policy, examples(), 0)[0], []
    for example, term in zip(examples(), terms):
        assert example.reference in term.teacher.text and term.prompt.text == example.question
        with torch.no_grad(), policy.base(teacher == "base"):
            p = torch.distributions.Categorical(logits=plain_logits(policy, term.teacher, term.ids) / 1.1)
        q = torch.distributions.Categorical(logits=plain_logits(policy, term.prompt, term.ids) / 1.1)
        dense.append(torch.distributions.kl_divergence(p, q).mean())
    agree(policy, terms, torch.stack(dense).mean())


def test_opsd_is_zero_when_the_teacher_knows_no_more(model):
    policy = load(model)
    terms = [replace(term, teacher=term.prompt) for term in opsd(policy, examples(), 0)[0]]
    assert abs(backward(policy, terms)) < 1e-6 and gradient(policy).abs().max() < 1e-4


def test_grpo_on_a_hand_worked_case(model):
    policy, example = load(model, group=3), replace(examples()[0], answer="01:00:00")
    texts = ["\\boxed{1:00:00}", "\\boxed{2:00:00}", "no idea"] + ["\\boxed{3:00:00}"] * 3
    policy.generate = lambda *args, **options: [Response(text, ids=tuple(policy.tokens(text))) for text in texts]
    terms, log = grpo(policy, [example, example], 0)
    assert log == pytest.approx({"answer_reward": 1 / 6, "format_reward": 5 / 6, "groups_dropped": 1 / 2})
    # The first group's rewards are 1.1, 0.1 and 0: mean 0.4, variance (0.49 + 0.09 + 0.16) / 2. The second's are equal.
    advantages, ids = [a / math.sqrt(0.37) for a in (0.7, -0.3, -0.4)], [policy.tokens(text) for text in texts]
    agree(
        policy,
        terms,
        sum(
            a * F.cross_entropy(plain_logits(policy, example.prompt, i), torch.tensor(i))
            for a, i in zip(advantages, ids)
        )
        / 3,
    )


def test_grpo_skips_a_step_with_no_usable_group(tmp_path):
    policy = load("mini", method="grpo", max_new_tokens=1)
    before = [weight.clone() for weight in policy.adapter().values()]
    row = Trainer(policy, tmp_path / "none").step(examples(), 1.0)
    assert (row["loss"], row["groups_dropped"]) == (None, 1)
    assert all(map(torch.equal, before, policy.adapter().values()))


def run_out(policy, when):
    def hook(module, args, kwargs):
        if when(len(kwargs["inputs_embeds"])):
            raise torch.OutOfMemoryError("CUDA out of memory")

    policy.core.language_model.register_forward_pre_hook(hook, with_kwargs=True)


def test_running_out_of_memory_halves_the_batch_and_counts_nothing_twice():
    calm, tight = load("mini", micro_batch=2), load("mini", micro_batch=2)
    terms, calls = cross_entropy(calm, [(e.prompt, e.reference) for e in examples(4)])[0], iter(range(99))
    run_out(tight, lambda rows: next(calls) == 1)  # after the first micro-batch has left its gradient
    assert backward(tight, terms) == pytest.approx(backward(calm, terms), rel=1e-4) and tight.sizes["score"] == 1
    assert (gradient(tight) - gradient(calm)).norm() < 1e-3 * gradient(calm).norm()


def test_running_out_of_memory_in_sampling():
    policy, prompts = load("mini", sample_batch=16), [e.prompt for e in examples()]
    expected = policy.generate(prompts, 0, 8, temperature=0)
    run_out(policy, lambda rows: rows > 4)
    assert policy.generate(prompts, 0, 8, temperature=0) == expected and policy.sizes["sample"] == 4
    run_out(policy, lambda rows: True)
    with pytest.raises(UserError, match="one example does not fit.*--max-pixels"):
        policy.generate(prompts, 0, temperature=0)
