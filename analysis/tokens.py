"""What the model makes of a run's text: perplexity under the frozen base, and OPSD's credit for each token."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from statistics import median
from typing import Any

import torch

import records
from engine.memory import batches
from objectives import OPSD_TEMPERATURE, surprise
from policy import Policy
from records import Row
from settings import Settings
from terminal import UserError, progress
from wording.chat import Prompt


def policy_of(run: Path, **changes: Any) -> Policy:
    """A finished run's model with its adapter, on whatever this machine has."""
    config = records.read_run(run)[0]
    saved: Row = {field.name: config[field.name] for field in fields(Settings) if field.name in config}
    saved |= {"adapter": run, "device": "auto", "dtype": "auto", **changes}
    policy = Policy(Settings(**saved), cache=records.shared_cache() if config["cache"] else None)
    if policy.key != config["model_key"]:
        raise UserError(f"{config['model']} is no longer the model that {run} was trained on.")
    return policy


def perplexities(policy: Policy, pairs: Sequence[tuple[Prompt, str]]) -> list[float]:
    return [loss.mean().exp().item() for loss in _surprises(policy, pairs)]


def _surprises(policy: Policy, pairs: Sequence[tuple[Prompt, str]]) -> list[torch.Tensor]:
    """For each text, minus the base's log-probability of each of its tokens."""

    def work(size: int) -> list[torch.Tensor]:
        found: list[torch.Tensor] = []
        for part in progress(batches(pairs, size), "perplexity", len):
            responses = [policy.tokens(text) for _, text in part]
            found += surprise(policy, [prompt for prompt, _ in part], responses).split(list(map(len, responses)))
        return found

    with torch.no_grad(), policy.base():
        return policy.fitting("score", work)


def median_perplexities(run: Path, n: int) -> Row:
    """Medians for the reference, the wrong draft and the revision of the same `n` repaired prompts.

    Perplexity is per token. Surprise is minus the log-probability of the whole reply, in nats.
    """
    repaired = [row for row in records.read_rows(run / "rollouts.jsonl") if row["outcome"] == "repaired"]
    rows, policy = repaired[:: max(1, len(repaired) // n)][:n], policy_of(run, adapter=None, rank=0)
    found: Row = {"prompts": len(rows)}
    whole: Row = {}
    for kind in ("reference", "draft", "revision"):
        losses = _surprises(policy, [(records.from_row(row, run).prompt, row[kind]) for row in rows])
        found[kind] = median(loss.mean().exp().item() for loss in losses)
        whole[f"surprise, {kind}"] = median(loss.sum().item() for loss in losses)
    return found | whole


def credit(run: Path) -> list[Row]:
    """log p_teacher - log p_student for each token of a few fresh samples from the trained model."""
    policy, rows = policy_of(run), list(records.read_rows(run / "examples.jsonl"))
    for seed, row in enumerate(rows):
        example, s = records.from_row(row, run), policy.settings
        ids = policy.generate([example.prompt], seed, temperature=OPSD_TEMPERATURE)[0].ids
        with torch.no_grad():
            student = surprise(policy, [example.prompt], [ids], OPSD_TEMPERATURE)
            with policy.base(s.teacher == "base"):
                teacher = surprise(policy, [example.teacher_prompt(s.templates)], [ids], OPSD_TEMPERATURE)
        credits = zip(ids, (student - teacher).tolist())
        row["tokens"] = [(policy.tokenizer.decode([i]), value) for i, value in credits if i not in policy.stops]
    return rows
