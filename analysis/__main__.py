"""Compare runs: a table in the terminal, and a page, PNG figures and a CSV in a folder."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean, stdev

import tyro

import records
from analysis import figures, report
from records import Row
from settings import FREE
from terminal import UserError, guarded, say, show_table

UNNAMED = {
    *FREE,
    "seed",
    "task",
    "method",
    "cache",
    "model_key",
    "prompts_key",
    "adapter_key",
}  # left out of an arm's name


@dataclass
class Arm:
    """Runs that differ only by seed. What needs weights or text is taken from the first."""

    config: Row
    folders: list[Path] = field(default_factory=list)
    metrics: list[Row] = field(default_factory=list)
    name: str = ""

    @property
    def title(self) -> str:
        return f"{self.name} on {'+'.join(self.config['task'])}"


def group_by_seed(folders: Sequence[Path]) -> list[Arm]:
    found: dict[str, Arm] = {}
    for folder in {folder.resolve(): folder for folder in folders}.values():
        config, metrics = records.read_run(folder)
        key = records.digest(
            {k: v for k, v in config.items() if k not in (*FREE, "seed", "cache")}, metrics["data_keys"]
        )
        found.setdefault(key, Arm(config)).folders.append(folder)
        found[key].metrics.append(metrics)
    arms = list(found.values())
    for arm in arms:  # named by its method, and by how it differs from the first run of that method
        first = next(other.config for other in arms if other.config["method"] == arm.config["method"])
        changes = [f"{k}={v}" for k, v in arm.config.items() if k not in UNNAMED and v != first.get(k)]
        arm.name = " ".join(
            [
                report.METHODS[arm.config["method"]],
                *["mixed"] * (len(arm.config["task"]) > 1 and not arm.config["sequential"]),
                *changes,
            ]
        )
        if sum(other.title == arm.title for other in arms) > 1:
            arm.name += f" ({arm.folders[0].name})"
    return arms


def mismatches(arms: Sequence[Arm]) -> Iterator[str]:
    seen = defaultdict(set)
    for arm in arms:
        seen["model"].add((arm.config["model_key"], arm.config["quantize"], arm.config.get("adapter_key")))
        if "prior" in arm.metrics[0]:
            seen["way of sampling answers"].add(
                tuple(arm.config[key] for key in ("temperature", "max_new_tokens", "max_pixels", "retention_pixels"))
            )
            for name in (*arm.config["task"], "retention"):
                seen[f"{name} test set"].add(arm.metrics[0]["data_keys"][name])
    return (
        f"Not comparable: these runs do not all have the same {what}." for what, kinds in seen.items() if len(kinds) > 1
    )


def results(arms: Sequence[Arm]) -> list[Row]:
    rows = []
    for arm in arms:
        for task in arm.metrics[0].get("tasks", ()):
            row = {
                "task": task,
                "arm": arm.name,
                "model": arm.config["model"],
                "hardware": arm.metrics[0]["hardware"],
                "seeds": len(arm.metrics),
            }
            columns = {key: [m["tasks"][task][key] for m in arm.metrics] for key in ("before", "after", "gain")}
            columns |= {
                key: [m["prior"][key.removeprefix("prior_")] for m in arm.metrics]
                for key in ("prior_before", "prior_after", "forgetting", "kl")
            }
            row |= {key: round(fmean(values), 3) for key, values in columns.items()}
            row |= {
                f"{key}_sd": round(stdev(columns[key]), 3) if len(arm.metrics) > 1 else None
                for key in ("gain", "forgetting")
            }
            rows.append(row | {"runs": " ".join(map(str, arm.folders))})
    return sorted(rows, key=lambda row: row["task"])


def results_table(rows: Sequence[Row]) -> list[Row]:
    def spread(row: Row, key: str) -> str:
        return f"{row[key]:.1f}" + (f" ± {row[key + '_sd']:.1f}" if row["seeds"] > 1 else "")

    return [
        {
            "task": r["task"],
            "method": r["arm"],
            "gain": spread(r, "gain"),
            "forgetting": spread(r, "forgetting"),
            "before": f"{r['before']:.1f}",
        }
        | {"after": f"{r['after']:.1f}", "KL": f"{r['kl']:.3f}", "seeds": str(r["seeds"])}
        for r in rows
    ]


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe, also where it would split a cell at `;`."""
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(rows[0] if rows else ())
        writer.writerows(
            [re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])", r"\1'", v) if isinstance(v, str) else v for v in row.values()]
            for row in rows
        )


def look_inside(arms: Sequence[Arm], prompts: int, plots: dict[str, bytes], notes: list[str]) -> Row:
    """The measures that need the adapters or the model. Each one that a run cannot supply leaves a note."""
    from analysis import tokens, weights

    @contextmanager
    def attempt(what: str, arm: Arm) -> Iterator[None]:
        try:
            yield
        except (UserError, OSError) as error:
            notes.append(f"No {what} for {arm.title}: {error}")

    found: Row = {"perplexity": [], "updates": [], "credit": []}
    bases, depths = {}, defaultdict[str, Row](dict)
    for arm in arms:
        run, row = arm.folders[0], dict[str, object](run=arm.title)
        if any(y["repaired"] for y in arm.metrics[0].get("yield", {}).values()):
            with attempt("perplexity", arm):
                found["perplexity"].append(row | tokens.median_perplexities(run, prompts))
        with attempt("measures of the update", arm):
            if not (run / "adapter").exists():
                raise UserError("it has no adapter.")
            update, same = weights.load(run / "adapter"), [arm.config[key] for key in ("task", "model_key")]
            found["updates"].append(row := row | weights.spectrum(update))
            sft = next(
                (
                    a.folders[0] / "adapter"
                    for a in arms
                    if [a.config[key] for key in ("method", "task", "model_key")] == ["sft", *same]
                ),
                None,
            )
            if sft and sft.exists():
                row |= {f"cosine, {key}": value for key, value in weights.direction(update, weights.load(sft)).items()}
            else:
                notes.append(f"No direction for {arm.title}: no SFT run has the same model and tasks.")
            if same[1] not in bases:
                bases[same[1]] = weights.base_squares(tokens.policy_of(run).folder)
            row |= {f"size, {key}": 1000 * value for key, value in weights.size(update, bases[same[1]]).items()}
            for key, value in sorted(weights.size(update, bases[same[1]], weights.depth).items()):
                if key[0] != "projector":
                    depths[f"{key[0]} layer, {'+'.join(arm.config['task'])}"].setdefault(arm.name, []).append(
                        (key[1], 1000 * value)
                    )
        if arm.config["method"] == "opsd":
            with attempt("token credit", arm):
                found["credit"].append((arm, tokens.credit(run)))
    plots |= {
        f"Size of the update by {name}": figures.lines(series, "layer", "size (thousandths)")
        for name, series in sorted(depths.items())
    }
    missing = {
        "perplexity": "No perplexity: that needs a run with repairs.",
        "credit": "No token credit: that needs an OPSD run.",
    }
    notes += [note for key, note in missing.items() if not found[key]]
    return found


def main(runs: list[Path], /, out: Path, quick: bool = False, perplexity_n: int = 400) -> None:
    """Compare finished runs.

    Args:
        runs: Their folders.
        out: A folder for index.html, results.csv and the figures.
        quick: Leave out what needs the model: perplexity, the updates and token credit.
        perplexity_n: Prompts to measure perplexity on.
    """
    if not runs or perplexity_n < 1:
        raise UserError("name at least one run, and keep --perplexity-n at 1 or more.")
    arms = group_by_seed(runs)
    rows, warnings = results(arms), list(mismatches(arms))
    notes = [
        f"No gain or forgetting for {arm.title}: it measured only the yield."
        for arm in arms
        if "prior" not in arm.metrics[0]
    ]
    if table := results_table(rows):
        show_table(list(table[0]), [list(row.values()) for row in table])
    plots = {"Gain against forgetting": figures.arrows(rows)} if rows else {}
    for arm in arms:
        if len(curve := arm.metrics[0].get("curve", ())) > 1 and (len(curve) > 2 or len(arm.config["task"]) > 1):
            plots[f"Accuracy along the way, {arm.title}"] = figures.curve(curve)
        if rewards := figures.rewards(list(records.read_rows(arm.folders[0] / "log.jsonl"))):
            plots[f"Rewards, {arm.title}"] = rewards
    inside = {} if quick else look_inside(arms, perplexity_n, plots, notes)
    notes += ["Perplexity, the updates and token credit are left out, as --quick asks."] * quick

    out.mkdir(parents=True, exist_ok=True)
    write_csv(out / "results.csv", rows)
    for title, plot in plots.items():
        (out / (re.sub(r"[^a-z0-9]+", "-", title.lower())[:150] + ".png")).write_bytes(plot)
    report.render(
        "comparison.html",
        out / "index.html",
        arms=arms,
        table=table,
        plots=plots,
        warnings=warnings,
        notes=notes,
        **inside,
    )
    say("\n".join([*warnings, *notes, f"Open {out / 'index.html'}. The figures and results.csv are beside it."]))


if __name__ == "__main__":
    guarded(lambda: tyro.cli(main))
