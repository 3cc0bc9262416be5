"""The part of a comparison that needs the adapters or the model: perplexity, the updates and token credit."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from operator import itemgetter

from analysis import figures
from analysis.arms import Arm
from records import Row, differences
from terminal import UserError, progress


def look_inside(arms: Sequence[Arm], prompts: int, plots: dict[str, bytes], notes: list[str]) -> Row:
    """Each measure that a run cannot supply leaves a note."""
    from analysis import tokens, weights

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
        if "closeness" not in arm.first and any(y["repaired"] for y in arm.first.get("yield", {}).values()):
            with attempt("perplexity", arm):
                perplexity.append({"run": arm.title} | tokens.median_perplexities(run, prompts))
        if (run / "examples.jsonl").exists():
            with attempt("token credit", arm):
                credit.append((arm, tokens.credit(run)))

        # How its weights moved.
        with attempt("measures of the update", arm):
            update = weights.load(run / "adapter")
            updates.append(row := {"run": arm.title, **weights.spectrum(update)})
            with attempt("direction", arm):
                cosines = weights.direction(update, weights.load(_sft_for(arm, arms).folders[0] / "adapter"))
                row |= {f"cosine, {group}": cosine for group, cosine in cosines.items()}
            base = base_squares(tokens.policy_of(run).folder)
            row |= {f"size, {group}": 1000 * size for group, size in weights.size(update, base).items()}
            for (group, layer), size in sorted(weights.size(update, base, weights.depth).items()):
                if group != "projector":
                    depths[f"{group} layer, {arm.tasks}"].setdefault(arm.name, []).append((layer, 1000 * size))

    for name, series in sorted(depths.items()):
        plots[f"Size of the update by {name}"] = figures.lines(series, "layer", "size (thousandths)")
    if not credit:
        notes.append("No token credit: that needs an OPSD run.")
    return {"perplexity": perplexity, "updates": updates, "credit": credit}


def _sft_for(arm: Arm, arms: Sequence[Arm]) -> Arm:
    """Of the SFT arms with this one's model and tasks, the one whose settings are most like its own."""
    same = itemgetter("task", "model_key")
    sfts = [sft for sft in arms if sft.method == "sft" and same(sft.config) == same(arm.config)]
    if not sfts:
        raise UserError("no SFT run has the same model and tasks.")
    return max(sfts, key=lambda sft: (-len(differences(sft.config, arm.config)), len(sft.folders)))
