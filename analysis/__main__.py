"""Compare runs: a table in the terminal, and a page, PNG figures and a CSV in a folder."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import tyro

import records
from analysis import figures, report
from analysis.arms import Arm, for_reading, group_by_seed, mismatches, result, write_csv
from records import Row
from terminal import UserError, guarded, say, show_table


def look_inside(arms: Sequence[Arm], prompts: int, plots: dict[str, bytes], notes: list[str]) -> Row:
    """The measures that need the adapters or the model. Each one that a run cannot supply leaves a note."""
    from analysis import tokens, weights

    @contextmanager
    def attempt(what: str, arm: Arm) -> Iterator[None]:
        try:
            yield
        except (UserError, OSError) as error:
            notes.append(f"No {what} for {arm.title}: {error}")

    perplexity, updates, credit, depths = [], [], [], defaultdict[str, Row](dict)
    sfts = {(arm.tasks, arm.config["model_key"]): arm for arm in reversed(arms) if arm.config["method"] == "sft"}
    base_squares = cache(weights.base_squares)
    for arm in arms:
        run = arm.folders[0]
        if any(y["repaired"] for y in arm.metrics[0].get("yield", {}).values()):
            with attempt("perplexity", arm):
                perplexity.append({"run": arm.title} | tokens.median_perplexities(run, prompts))
        if arm.config["method"] == "opsd":
            with attempt("token credit", arm):
                credit.append((arm, tokens.credit(run)))
        with attempt("measures of the update", arm):
            update = weights.load(run / "adapter")
            updates.append(row := {"run": arm.title, **weights.spectrum(update)})
            with attempt("direction", arm):
                if not (sft := sfts.get((arm.tasks, arm.config["model_key"]))):
                    raise UserError("no SFT run has the same model and tasks.")
                cosines = weights.direction(update, weights.load(sft.folders[0] / "adapter"))
                row |= {f"cosine, {group}": cosine for group, cosine in cosines.items()}
            base = base_squares(tokens.policy_of(run).folder)
            row |= {f"size, {group}": 1000 * size for group, size in weights.size(update, base).items()}
            for (group, layer), size in sorted(weights.size(update, base, weights.depth).items()):
                if group != "projector":
                    depths[f"{group} layer, {arm.tasks}"].setdefault(arm.name, []).append((layer, 1000 * size))
    for name, series in sorted(depths.items()):
        plots[f"Size of the update by {name}"] = figures.lines(series, "layer", "size (thousandths)")
    if not perplexity:
        notes.append("No perplexity: that needs a run with repairs.")
    if not credit:
        notes.append("No token credit: that needs an OPSD run.")
    return {"perplexity": perplexity, "updates": updates, "credit": credit}


def main(runs: list[Path], /, out: Path, quick: bool = False, perplexity_n: int = 400) -> None:
    """Compare finished runs.

    Args:
        runs: Their folders.
        out: A folder for index.html, results.csv and the figures.
        quick: Leave out what needs the model: perplexity, the updates and token credit.
        perplexity_n: Prompts to measure perplexity on.
    """
    compare(runs, out, quick, perplexity_n)


def compare(runs: Sequence[Path], out: Path, quick: bool, perplexity_n: int = 400, notes: Sequence[str] = ()) -> None:
    if not runs or perplexity_n < 1:
        raise UserError("name at least one run, and keep --perplexity-n at 1 or more.")
    unfinished = [run for run in runs if (run / ".lock").exists() and not (run / "metrics.json").exists()]
    arms = group_by_seed([run for run in runs if run not in unfinished] or runs)
    rows = [result(arm, task) for arm in arms for task in arm.metrics[0].get("tasks", ())]
    rows.sort(key=lambda row: row["task"])
    table, warnings = list(map(for_reading, rows)), list(mismatches(arms))
    plots, notes = dict[str, bytes](), [*notes, *(f"{run} is left out: it is not finished." for run in unfinished)]
    if rows:
        show_table(list(table[0]), [list(row.values()) for row in table])
        plots["Gain against forgetting"] = figures.arrows(rows)
    for arm in arms:
        curve = arm.metrics[0].get("curve", ())
        if not curve:
            notes.append(f"No gain or forgetting for {arm.title}: it measured only the yield.")
        if len(curve) > (1 if len(arm.config["task"]) > 1 else 2):
            plots[f"Accuracy along the way, {arm.title}"] = figures.curve(curve)
        if rewards := figures.rewards(list(records.read_rows(arm.folders[0] / "log.jsonl"))):
            plots[f"Rewards, {arm.title}"] = rewards
    page = {"arms": arms, "table": table, "plots": plots, "warnings": warnings, "notes": notes}
    if quick:
        notes.append("Perplexity, the updates and token credit are left out, as --quick asks.")
    else:
        page |= look_inside(arms, perplexity_n, plots, notes)

    out.mkdir(parents=True, exist_ok=True)
    write_csv(out / "results.csv", rows)
    for title, plot in plots.items():
        (out / (re.sub(r"[^a-z0-9]+", "-", title.lower())[:150] + ".png")).write_bytes(plot)
    report.render("comparison.html", out / "index.html", **page)
    say("\n".join([*warnings, *notes, f"Open {out / 'index.html'}. The figures and results.csv are beside it."]))


if __name__ == "__main__":
    guarded(lambda: tyro.cli(main))
