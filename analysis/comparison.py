"""A comparison of runs: tables in the terminal, and a folder with a page, its figures and its tables."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from operator import itemgetter
from pathlib import Path
from urllib.parse import quote

from matplotlib.figure import Figure
from more_itertools import map_reduce

import records
from analysis import figures, report, results, tables, tradeoff
from analysis.arms import Arm, baseline_for, group_by_seed, mismatches
from analysis.tables import Cells, Row
from analysis.tradeoff import at_equal_accuracy
from terminal import UserError, say, show_table

FILES = ("index.html", "results.csv", "results.md", "results.tex")  # that every comparison writes
_SOMETIMES = ("*.png", "*.pdf", "equal-accuracy.csv", "yields.csv")
_TABLES = {
    "results": "Gain and forgetting",
    "differences": "Differences from the baseline",
    "moved": "How the answers changed",
    "equal": "Forgetting at equal accuracy",
    "closeness": "Closeness of the targets",
    "yields": "Yield",
    "perplexity": "Closeness under the base, on more prompts",
    "updates": "The updates",
}
_INTERVALS = "A ± is the standard deviation over seeds. Brackets are 95% intervals that cover both prompts and seeds."


def compare(
    runs: Sequence[Path],
    out: Path,
    quick: bool,
    perplexity_n: int = 400,
    baseline: str | None = None,
    left_out: Sequence[str] = (),
    vouched: Mapping[Path, Row] = {},
) -> None:
    """`left_out` holds a note for each run that was asked for and cannot be shown."""
    if records.is_run(out):
        raise UserError(f"{out} is a run. Choose another --out.")
    records.refuse_to_replace(out, FILES)
    arms = group_by_seed(runs, vouched)
    if baseline and not any(baseline in arm.aliases for arm in arms):
        names = ", ".join(dict.fromkeys(arm.name for arm in arms))
        raise UserError(f"--baseline takes a method or an arm's name: {names}.")

    rows = []
    differences = []
    unmeasured = [arm for arm in arms if "prior" not in arm.first]
    notes = [f"No gain for {arm.title}: it measured only the yield." for arm in unmeasured if arms != unmeasured]
    for task, arm in _by_task(arms, "tasks"):
        other = baseline_for(arm, arms, task, baseline)
        rows.append(results.result(arm, task, other))
        if other and rows[-1]["baseline"]:
            differences.append(results.difference_for_reading(rows[-1], min(len(arm.folders), len(other.folders))))
        elif other:
            notes.append(f"No difference for {arm.title}: it or {other.name} did not record each prompt's score.")
    equal, more_notes = at_equal_accuracy(rows)

    # What metrics.json can tell. It is shown at once, since the rest may take long.
    page: Row = {
        "results": tables.as_text([results.for_reading(row, results.LEARNT) for row in rows]),
        "differences": differences,
        "moved": tables.as_text([results.for_reading(row, results.MOVED) for row in rows]),
        "equal": tables.as_text([_equal_for_reading(row) for row in equal]),
        "closeness": _table(arms, "closeness", results.closeness),
        "yields": _table(arms, "yield", results.yields),
    }
    for name in ("results", "differences", "equal") if len(rows) >= len(arms) else page:
        if table := page[name]:
            say(f"\n{_TABLES[name]}")
            show_table(list(table[0]), [list(row.values()) for row in table])

    plots = _plots(arms, rows)
    notes = [*left_out, *notes, *more_notes]
    if quick:
        notes.append("`python -m analysis` on these runs adds what needs the model: the updates and token credit.")
    else:
        from analysis.inside import look_inside  # only now, since it needs torch

        page |= look_inside(arms, perplexity_n, plots, notes)

    machines = dict.fromkeys(f"Model: {arm.config['model']}, on {arm.first['hardware']}." for arm in arms)
    page |= {"caption": " ".join(machines), "intervals": _INTERVALS, "warnings": list(_warnings(arms)), "notes": notes}
    page |= {"held_out": _side_by_side(arms, report.held_out), "open": _side_by_side(arms, report.open_replies)}
    page |= {"revisions": _revisions(arms), "reports": [(arm, _links(arm, out)) for arm in arms]}

    yields = [results.of_revising(arm, task) for task, arm in _by_task(arms, "yield")]
    files = _files(page, arms, plots) | {"results.csv": tables.as_csv(rows or yields)}
    if rows and yields:
        files["yields.csv"] = tables.as_csv(yields)
    if equal:
        files["equal-accuracy.csv"] = tables.as_csv(equal)
    records.publish(out, files)
    records.withdraw(out, _SOMETIMES, but=files)  # so that nobody takes an earlier comparison's files for this one's
    closing = f"Open {out / 'index.html'}. The figures, and the tables as CSV, Markdown and LaTeX, are beside it."
    say("\n".join(["", _INTERVALS, *page["warnings"], *notes, closing]))


def _by_task(arms: Sequence[Arm], key: str) -> list[tuple[str, Arm]]:
    """Each task of each arm for which all its seeds have this part of metrics.json."""
    pairs = [(task, arm) for arm in arms for task in arm.config["task"]]
    whole = [(task, arm) for task, arm in pairs if all(task in metrics.get(key, ()) for metrics in arm.metrics)]
    return sorted(whole, key=itemgetter(0))


def _table(arms: Sequence[Arm], key: str, cells: Callable[[list[Row]], Cells]) -> list[Cells]:
    """The `cells` of each seed's figures under this key."""
    rows = []
    for task, arm in _by_task(arms, key):
        rows.append({"task": task, "method": arm.name} | cells([metrics[key][task] for metrics in arm.metrics]))
    return tables.as_text(rows)


def _warnings(arms: Sequence[Arm]) -> Iterator[str]:
    yield from mismatches(arms)
    remarked = [(remark, arm.title) for arm in arms for remark in records.remarks(arm.config, arm.first)]
    for remark, titles in map_reduce(remarked, itemgetter(0), itemgetter(1)).items():
        yield f"{', '.join(titles)}: {remark}"
    for arm in arms:
        for key in ("collapse", "half_trained"):
            if sentences := [metrics[key] for metrics in arm.metrics if metrics.get(key)]:
                seeds = f", {len(sentences)} of {len(arm.metrics)} seeds" * (len(arm.metrics) > 1)
                yield f"{arm.title}{seeds}: {sentences[0]}"


def _side_by_side(arms: Sequence[Arm], prompts_of: Callable[[Path], list[Row]]) -> list[list[tuple[Arm, Row]]]:
    """For each question, what each arm made of it in its first seed. A picture's name stands for its content."""
    found = defaultdict(list)
    for arm in arms:
        for row in prompts_of(arm.folders[0]):
            found[arm.config["model_key"], row["task"], row["question"], *_names(row)].append((arm, row))

    # The open questions that changed most, over all arms; and otherwise the first of each model and task.
    questions = sorted(found, key=lambda question: -sum(row.get("changed", 0) for _, row in found[question]))
    return [found[question] for question in report.some(questions, lambda question: question[:2], 4)]


def _revisions(arms: Sequence[Arm]) -> list[list[tuple[Arm, Row]]]:
    """The first few drafts that several arms have revised, with what each made of them in its first seed."""
    found = defaultdict(list)
    for arm in arms:
        for row in islice(records.read_rows(arm.folders[0] / "rollouts.jsonl"), 1000):
            if row["revision"] is not None:
                found[row["task"], row["draft"], row["question"], *_names(row)].append((arm, row))
    widest_first = sorted((draft for draft in found if found[draft][1:]), key=lambda draft: -len(found[draft]))
    return [found[draft] for draft in report.some(widest_first, itemgetter(0), 4)]


def _names(row: Row) -> list[str]:
    return [Path(image).name for image in row["images"]]


def _links(arm: Arm, out: Path) -> list[tuple[int, str]]:
    """Each seed, with the way from the page to its run's report."""
    paths = {records.read_config(run)["seed"]: run / "report.html" for run in arm.folders}
    ways = {seed: Path(os.path.relpath(path.resolve(), out.resolve())) for seed, path in paths.items() if path.exists()}
    return [(seed, "./" + quote(os.fsencode(way.as_posix()))) for seed, way in sorted(ways.items())]


def _equal_for_reading(row: Row) -> Cells:
    return {
        "task": row["task"],
        "method": row["curve"],
        "accuracy": results.points(row["accuracy"]),
        **{kind: results.points(row[kind]) for kind in results.FORGETTING},
        "at": row["at"],
    }


def _plots(arms: Sequence[Arm], rows: Sequence[Row]) -> dict[str, Figure]:
    plots = {}

    # If there are curves to compare, the first figure shows only them: one collapsed arm would stretch its axes.
    points = Counter((row["task"], row["curve"]) for row in rows)
    curves = {curve for (_, curve), count in points.items() if count > 1}
    shown = [row for row in rows if row["curve"] in curves or len(curves) < 2]
    if shown:
        plots["Gain against forgetting"] = tradeoff.plot(shown)
    if len(shown) < len(rows):
        plots["Gain against forgetting, every arm"] = tradeoff.plot(rows)
    if moved := [row for row in rows if row["task_kl"] is not None]:
        plots["Gain against KL"] = tradeoff.plot(moved, [kind for kind in tradeoff.MOVES if moved[0][kind] is not None])

    # How the arms got there, where they were measured along the way.
    along: dict[str, dict[str, list[list[Row]]]] = defaultdict(dict)
    for task, arm in _by_task(arms, "tasks"):
        if len(arm.first.get("curve", ())) > 2:
            along[task][arm.name] = [metrics["curve"] for metrics in arm.metrics]
    plots |= {f"Accuracy along the way, {task}": figures.along_the_way(task, along[task]) for task in along}
    for arm in arms:
        if rewards := figures.rewards(list(records.read_rows(arm.folders[0] / "log.jsonl"))):
            plots[f"Rewards, {arm.title}"] = rewards
    return plots


def _files(page: Row, arms: Sequence[Arm], plots: dict[str, Figure]) -> dict[str, bytes]:
    """The page, the Markdown and the LaTeX are made of the same tables."""
    names = {title: re.sub(r"[^a-z0-9]+", "-", title.lower())[:150] for title in plots}
    pictures = {title: figures.png(plot) for title, plot in plots.items()}
    files = {f"{names[title]}.png": picture for title, picture in pictures.items()}
    files |= {f"{names[title]}.pdf": figures.pdf(plot) for title, plot in plots.items()}

    titled = {title: page[name] for name, title in _TABLES.items() if page.get(name)}
    words = [page["caption"], _INTERVALS, *page["warnings"], *page["notes"]]
    files["results.md"] = tables.as_markdown(words, titled)
    files["results.tex"] = tables.as_latex(f"{page['caption']} {_INTERVALS}", page["warnings"], titled, names)
    return files | {"index.html": report.render("comparison.html", arms=arms, plots=pictures, **page)}
