"""What the reading path claims, each against a calculation that shares no code with it."""

from random import Random

import pytest
import torch
import torch.nn.functional as F
from conftest import examples, load, plain_logits, snapshot

import measure
from objectives import Trainer, shuffled_batches
from prior import Question
from settings import Settings
from tasks import Example
from wording.chat import Response


def question(skill, answer):
    return Question(Example("", skill, (), "?", answer))


def test_eq_1_on_a_hand_worked_case():
    questions = [question("colour", "red"), question("colour", "blue"), *[question("size", "big")] * 4]
    before = snapshot(
        {"tasks": {"clock": [0, 0.25]}, "answers": ["red", "blue", "big", "big", "big", "no"], "kl": [0.0]}
    )
    after = snapshot(
        {"tasks": {"clock": [1, 0.5]}, "answers": ["red", "no", "big", "big", "big", "big"], "kl": [0.1, 0.3]}
    )
    found = measure.compare(before, after, questions)
    assert [found["tasks"]["clock"][key] for key in ("before", "after", "gain")] == [12.5, 75, 62.5]
    # Each skill counts alike, whatever its size: (100 + 75) / 2 before, and (50 + 100) / 2 after.
    assert [found["prior"][key] for key in ("before", "after", "forgetting", "kl")] == [87.5, 75, 12.5, 0.2]
    assert {skill: row["forgetting"] for skill, row in found["prior"]["skills"].items()} == {"colour": 50, "size": -25}


def test_accuracy_is_the_mean_of_eight_samples_and_retention_is_greedy():
    policy, asked = load("mini", trained=False), {}

    def sample(prompts, label, seed=None, n=1, **options):
        asked[label] = options.get("temperature", policy.settings.temperature)
        return [Response(f"\\boxed{{{i}}}") for _ in prompts for i in (1, 1, 1, 2, 2, 2, 2, 2)[:n]]

    policy.sample = sample
    tests = [Example("", "counting", (), "?", answer) for answer in "123"]
    found = measure.snapshot(policy, {"counting": tests}, [question("size", "1")], None)
    assert found["tasks"] == {"counting": [3 / 8, 5 / 8, 0]}
    assert asked == {"avg@8 counting": 0.7, "retention": 0}


def test_training_equals_a_plain_pytorch_loop(tmp_path):
    """Shuffling, epochs, the token mean, clipping, the schedule and AdamW without decay, all at once."""
    ours, plain = (load("mini", batch=3, epochs=6, lr=2e-3, max_pixels=6144, checkpointing=False) for _ in range(2))
    pairs = [(e.prompt, e.reference[: 20 + 9 * i]) for i, e in enumerate(examples(4))]
    log = Trainer(ours, tmp_path / "checkpoint").fit(pairs, 0, lambda row: None)

    weights, rng = list(plain.adapter().values()), Random("order 0 0")
    optimizer = torch.optim.AdamW(weights, weight_decay=0)
    orders = [rng.sample(pairs, 4) for _ in range(6)]
    for step, batch in enumerate(part for order in orders for part in (order[:3], order[3:])):
        ids = [plain.tokens(target) for _, target in batch]
        logits = torch.cat([plain_logits(plain, prompt, row) for (prompt, _), row in zip(batch, ids)])
        loss = F.cross_entropy(logits, torch.tensor(sum(ids, [])))
        optimizer.zero_grad()
        loss.backward()
        norm = torch.nn.utils.clip_grad_norm_(weights, 1.0).item()
        lr = 2e-3 * (5 / 6 if step == 0 else (11.5 - step) / 11.4)  # the middle of each step; the peak is at 0.6
        optimizer.param_groups[0]["lr"] = lr
        optimizer.step()
        assert [log[step][key] for key in ("loss", "gradient_norm", "lr")] == pytest.approx(
            [loss.item(), norm, lr], 2e-3
        )

    assert len(log) == 12 and max(row["gradient_norm"] for row in log) > 2  # so clipping had work to do
    a, b = (torch.cat([weight.flatten() for weight in policy.adapter().values()]) for policy in (ours, plain))
    assert (a - b).norm() < 1e-3 * a.norm()


def test_snapshots_share_their_samples_whatever_the_seed():
    tests = {"counting": examples(3)[2:]}
    a, b = (
        measure.snapshot(load("mini", trained=False, seed=seed), tests, [question("size", "1")], None)
        for seed in (0, 1)
    )
    assert a == b and len(set(a["responses"]["counting"][0])) > 1


def test_drift_is_the_kl_from_the_base_along_its_first_answers():
    policy, example = load("mini", max_pixels=6144, retention_pixels=6144), examples(1)[0]
    found = measure.snapshot(policy, {}, [Question(example)], start=snapshot({"tasks": {}, "answers": ["It is red."]}))

    ids = policy.tokens("It is red.")
    with torch.no_grad():
        log_p = plain_logits(policy, example.prompt, ids).log_softmax(-1)
        with policy.base():
            log_q = plain_logits(policy, example.prompt, ids).log_softmax(-1)
    assert found["kl"] == pytest.approx([F.kl_div(log_p, log_q, reduction="batchmean", log_target=True).item()], 1e-3)


def test_rounds_share_one_schedule():
    pairs = [(e.prompt, "Yes.") for e in examples(2)]
    whole, in_rounds = (Trainer(load("mini", batch=1, rounds=rounds)) for rounds in (1, 2))
    whole.fit(pairs * 2)
    in_rounds.fit(pairs)
    in_rounds.fit(pairs)
    assert [row["lr"] for row in in_rounds.log] == pytest.approx([row["lr"] for row in whole.log])


def test_each_seed_part_and_epoch_has_an_order_of_its_own():
    orders = [
        tuple(order)
        for seed in (0, 1)
        for part in (0, 1)
        for order in shuffled_batches(range(20), Settings(seed=seed, batch=20, epochs=2), part)
    ]
    assert len(set(orders)) == 8 and all(sorted(order) == list(range(20)) for order in orders)
