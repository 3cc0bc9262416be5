"""What the model makes of a run's text: perplexity under the frozen base, and OPSD's credit for each token."""

from collections.abc import Sequence
from dataclasses import fields
from math import exp
from pathlib import Path
from statistics import fmean
from typing import Any

import torch

import measure
import records
from analysis.results import closeness_for_reading
from objectives import OPSD_TEMPERATURE, surprise
from policy import Policy
from records import Row
from settings import Settings
from terminal import UserError
from wording.chat import Prompt


def policy_of(run: Path, **changes: Any) -> Policy:
    """A finished run's model with its adapter, on whatever this machine has."""
    config = records.read_run(run)[0]
    saved: Row = {field.name: config[field.name] for field in fields(Settings)}
    saved |= {"adapter": run, "device": "auto", "dtype": "auto", **changes}
    policy = Policy(Settings(**saved), cache=records.shared_cache() if config["cache"] else None)
    if policy.key != config["model_key"]:
        raise UserError(f"{config['model']} is no longer the model that {run} was trained on.")
    return policy


def perplexities(policy: Policy, pairs: Sequence[tuple[Prompt, str]]) -> list[float]:
    with policy.base():
        nats = measure.surprises(policy, [prompt for prompt, _ in pairs], [{"text": text} for _, text in pairs])
    return [exp(fmean(own["text"])) for own in nats]


def median_perplexities(run: Path, n: int) -> Row:
    """The closeness of `n` repaired prompts, for a run that has not recorded its own."""
    repaired = [row for row in records.read_rows(run / "rollouts.jsonl") if row["outcome"] == "repaired"]
    rows = repaired[:: max(1, len(repaired) // n)][:n]
    prompts = [records.from_row(row, run).prompt for row in rows]
    texts = [{"draft": row["draft"], "target": row["revision"], "reference": row["reference"]} for row in rows]
    found = measure.closeness(texts, measure.surprises(policy_of(run, adapter=None, rank=0), prompts, texts))
    return closeness_for_reading(found, target="revision")


def credit(run: Path) -> list[Row]:
    """log p_teacher - log p_student for each token of a few fresh samples from the trained model."""
    policy = policy_of(run)
    rows = list(records.read_rows(run / "examples.jsonl"))
    for seed, row in enumerate(rows):
        example = records.from_row(row, run)
        s = policy.settings
        ids = policy.generate([example.prompt], seed, temperature=OPSD_TEMPERATURE)[0].ids
        with torch.no_grad():
            student = surprise(policy, [example.prompt], [ids], OPSD_TEMPERATURE)
            with policy.base(s.teacher == "base"):
                teacher = surprise(policy, [example.teacher_prompt(s.templates)], [ids], OPSD_TEMPERATURE)
        credits = zip(ids, (student - teacher).tolist())
        row["tokens"] = [(policy.tokenizer.decode([i]), value) for i, value in credits if i not in policy.stops]
    return rows
