"""The part of a comparison that needs the adapters or the model: perplexity, the updates and token credit."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import torch
from matplotlib.figure import Figure

import measure
import records
from analysis import figures, results, tables, weights
from analysis.arms import Arm, baseline_for
from analysis.tables import Row
from objectives import OPSD_TEMPERATURE, surprise
from policy import policy_of
from terminal import UserError, progress


def look_inside(arms: Sequence[Arm], prompts: int, plots: dict[str, Figure], notes: list[str]) -> Row:
    """Each measure that a run cannot supply leaves a note."""

    @contextmanager
    def attempt(what: str, arm: Arm) -> Iterator[None]:
        try:
            yield
        except (UserError, OSError) as error:
            notes.append(f"No {what} for {arm.title}: {error}")

    perplexity = []
    updates = []
    credit = []
    depths = defaultdict[str, Row](dict)
    base_squares = cache(weights.base_squares)
    for arm in progress(arms, "look inside"):
        run = arm.folders[0]

        # What the model makes of the run's text.
        if any(y["repaired"] for y in arm.first.get("yield", {}).values()):
            with attempt("perplexity", arm):
                perplexity.append({"run": arm.title} | results.closeness([closeness(run, prompts)]))
        if (run / "examples.jsonl").exists():
            with attempt("token credit", arm):
                credit.append((arm, token_credit(run)))

        # How its weights moved.
        with attempt("measures of the update", arm):
            update = weights.load(run / "adapter")
            updates.append(row := {"run": arm.title, **weights.spectrum(update)})
            with attempt("direction", arm):
                sft = arm if arm.method == "sft" else baseline_for(arm, arms, arm.config["task"][0], "sft")
                if not sft or any(sft.config[key] != arm.config[key] for key in ("task", "model_key")):
                    raise UserError("no SFT run has the same model and tasks.")
                cosines = weights.direction(update, weights.load(sft.folders[0] / "adapter"))
                row |= {f"cosine, {group}": cosine for group, cosine in cosines.items()}
            base = base_squares(policy_of(run).folder)
            row |= {f"size, {group}": 1000 * size for group, size in weights.size(update, base).items()}
            for (group, layer), size in sorted(weights.size(update, base, weights.depth).items()):
                if group != "projector":
                    depths[f"{group} layer, {arm.tasks}"].setdefault(arm.name, []).append((layer, 1000 * size))

    for name, series in sorted(depths.items()):
        plots[f"Size of the update by {name}"] = figures.lines(series, "layer", "size (thousandths)")
    if not credit:
        notes.append("No token credit: that needs an OPSD run.")
    return {"perplexity": tables.as_text(perplexity), "updates": tables.as_text(updates), "credit": credit}


def closeness(run: Path, n: int) -> Row:
    """As a run measures it, but on up to `n` repaired prompts from all over the run, and always under the base."""
    repaired = [row for row in records.read_rows(run / "rollouts.jsonl") if row["outcome"] == "repaired"]
    rows = repaired[:: max(1, len(repaired) // n)][:n]
    prompts = [records.from_row(row, run).prompt for row in rows]
    texts = [measure.texts(row["draft"], row["revision"], row["reference"] or None) for row in rows]
    return measure.closeness(texts, measure.surprises(policy_of(run, adapter=None, rank=0), prompts, texts))


def token_credit(run: Path) -> list[Row]:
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
