"""A comparison of runs: tables in the terminal, and a folder with a page, its figures and its tables."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from operator import itemgetter
from pathlib import Path

from more_itertools import duplicates_everseen, flatten

import records
from analysis import figures, report, results, tables, tradeoff
from analysis.arms import Arm, group_by_seed, mismatches
from analysis.curves import at_equal_accuracy
from analysis.inside import look_inside
from analysis.tables import Cells
from records import Row
from terminal import say, show_table

_TABLES = {
    "results": "Gain and forgetting",
    "moved": "How the answers changed",
    "equal": "Forgetting at equal accuracy",
    "closeness": "Closeness of the targets",
    "yields": "Yield",
    "perplexity": "Perplexity under the base",
    "updates": "The updates",
}
_OPTIONAL_FILES = (
    "gain-against-*.png",
    "accuracy-along-the-way-*.png",
    "rewards-*.png",
    "size-of-the-update-by-*.png",
    "equal-accuracy.csv",
)


def compare(
    runs: Sequence[Path],
    out: Path,
    quick: bool,
    perplexity_n: int = 400,
    left_out: Sequence[str] = (),
    warnings: Sequence[str] = (),
) -> None:
    """`left_out` holds a note for each run that was asked for and cannot be shown. `warnings` head the page."""
    arms = group_by_seed(runs)
    by_task = itemgetter("task")
    rows = sorted((results.result(arm, task) for arm in arms for task in arm.first.get("tasks", ())), key=by_task)
    equal, notes = at_equal_accuracy(rows)
    yield_only = [arm for arm in arms if "prior" not in arm.first]
    notes += [f"No gain or forgetting for {arm.title}: it measured only the yield." for arm in yield_only]

    # What metrics.json can tell. It is shown at once, since the rest may take long.
    closeness = [
        {"task": task, "method": arm.name} | results.closeness_for_reading(found)
        for arm in arms
        for task, found in arm.first.get("closeness", {}).items()
    ]
    page: Row = {
        "results": tables.as_text([results.for_reading(row, results.LEARNT) for row in rows]),
        "moved": tables.as_text([results.for_reading(row, results.MOVED) for row in rows]),
        "closeness": tables.as_text(closeness),
        "equal": tables.as_text([_equal_for_reading(row) for row in equal]),
        "yields": sorted(flatten(map(results.yields, arms)), key=by_task),
        "warnings": [*warnings, *mismatches(arms)],
        "collapses": list(flatten(map(results.collapses, arms))),
    }
    for name in ("results", "moved", "equal", "closeness", "yields") if yield_only else ("results", "moved", "equal"):
        if table := page[name]:
            say(f"\n{_TABLES[name]}")
            show_table(list(table[0]), [list(row.values()) for row in table])

    plots = _plots(arms, rows)
    if quick:
        notes.append("The updates and token credit come from `python -m analysis` without --quick.")
    else:
        inside = look_inside(arms, perplexity_n, plots, notes)
        page |= inside | {name: tables.as_text(inside[name]) for name in ("perplexity", "updates")}
    page |= {
        "arms": arms,
        "plots": plots,
        "notes": [*left_out, *notes],
        "held_out": _side_by_side(arms, report.held_out),
        "open": _side_by_side(arms, report.open_replies),
    }

    remarks = [*page["warnings"], *page["collapses"], *page["notes"]]
    _write(out, page, remarks)
    tables.write_csv(out / "results.csv", rows)
    if equal:
        tables.write_csv(out / "equal-accuracy.csv", equal)
    closing = f"Open {out / 'index.html'}. The figures, results.csv and results.md are beside it."
    say("\n".join(["", *remarks, closing]))


def _side_by_side(arms: Sequence[Arm], prompts_of: Callable[[Path], list[Row]]) -> list[list[tuple[Arm, Row]]]:
    """For each question, what each arm made of it in its first seed. A picture's name stands for its content."""
    found = defaultdict(list)
    for arm in arms:
        for row in prompts_of(arm.folders[0]):
            found[arm.config["model_key"], row["task"], row["question"], *row["images"]].append((arm, row))

    # The open questions that changed most, over all arms; and otherwise the first of each model and task.
    questions = sorted(found, key=lambda question: -sum(row.get("changed", 0) for _, row in found[question]))
    return [found[question] for question in report.some(questions, lambda question: question[:2], 4)]


def _equal_for_reading(row: Row) -> Cells:
    return {
        "task": row["task"],
        "accuracy": results.points(row["accuracy"]),
        "method": row["curve"],
        **{kind: results.points(row[kind]) for kind in results.FORGETTING},
        "at": row["at"],
    }


def _plots(arms: Sequence[Arm], rows: Sequence[Row]) -> dict[str, bytes]:
    plots = {}

    # If there are curves to compare, the first figure shows only them: one collapsed arm would stretch its axes.
    curves = {curve for _, curve in duplicates_everseen((row["task"], row["curve"]) for row in rows)}
    shown = [row for row in rows if row["curve"] in curves or len(curves) < 2]
    if shown:
        plots["Gain against forgetting"] = tradeoff.arrows(shown)
    if len(shown) < len(rows):
        plots["Gain against forgetting, every arm"] = tradeoff.arrows(rows)
    if moved := [row for row in rows if row["task_kl"] is not None]:
        plots["Gain against KL"] = tradeoff.arrows(
            moved, [kind for kind in tradeoff.MOVES if moved[0][kind] is not None]
        )

    # How each arm got there, in its first seed.
    for arm in arms:
        steps = arm.first.get("curve", ())
        if len(steps) > (1 if len(arm.config["task"]) > 1 else 2):
            plots[f"Accuracy along the way, {arm.title}"] = figures.curve(steps)
        if rewards := figures.rewards(list(records.read_rows(arm.folders[0] / "log.jsonl"))):
            plots[f"Rewards, {arm.title}"] = rewards
    return plots


def _write(out: Path, page: Row, remarks: list[str]) -> None:
    """The page, its figures, and its tables as Markdown."""
    # Delete an earlier comparison's files, so that nobody takes them for this one's.
    if (out / "index.html").exists():
        for pattern in _OPTIONAL_FILES:
            for path in out.glob(pattern):
                path.unlink()
    report.render("comparison.html", out / "index.html", **page)  # this also makes the folder
    for title, plot in page["plots"].items():
        (out / (re.sub(r"[^a-z0-9]+", "-", title.lower())[:150] + ".png")).write_bytes(plot)

    machines = dict.fromkeys(f"Model: {arm.config['model']}, on {arm.first['hardware']}." for arm in page["arms"])
    blocks = [tables.no_markup(line) for line in (*machines, *remarks)]
    blocks += [f"## {title}\n\n{tables.markdown(page[name])}" for name, title in _TABLES.items() if page.get(name)]
    (out / "results.md").write_text("\n\n".join(blocks) + "\n", encoding="utf-8")
