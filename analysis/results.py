"""An arm's figures, averaged over its seeds: as numbers for a CSV, and as text for reading."""

from collections.abc import Sequence
from statistics import fmean, stdev
from typing import Any

from analysis.arms import Arm
from analysis.tables import Cells
from records import Row

SIDES = ("near", "far")
FORGETTING = ("forgetting", *SIDES)  # in all, and on each side

# A column of results.csv, and where metrics.json has it. A * stands for the task.
_COLUMNS = {
    "before": "tasks.*.before",
    "after": "tasks.*.after",
    "gain": "tasks.*.gain",
    "prior_before": "prior.before",
    "prior_after": "prior.after",
    "forgetting": "prior.forgetting",
    "kl": "prior.kl",
    "near": "prior.near.forgetting",
    "far": "prior.far.forgetting",
    "changed_form": "prior.changed_form",
    "wrong_in_form": "prior.wrong_in_form",
    "task_kl": "tasks.*.kl",
    "open_kl": "open.kl",
    "words_before": "open.words_before",
    "words_after": "open.words_after",
    "surprise": "closeness.*.target",
    "kept": "closeness.*.kept",
}
_FIRST = """task arm model hardware seeds before after gain prior_before prior_after forgetting kl gain_sd forgetting_sd
    runs after_sd near near_sd far far_sd changed_form changed_form_sd wrong_in_form wrong_in_form_sd
    forgetting_from_near collapsed curve varied value""".split()  # people's spreadsheets rely on these places

# The headings of the two tables, with their columns.
LEARNT = {name: name for name in ("before", "after", "gain", *FORGETTING)}
MOVED = {
    "changed form": "changed_form",
    "short and wrong": "wrong_in_form",
    "words before": "words_before",
    "words after": "words_after",
    "KL": "kl",
    "KL, task": "task_kl",
    "KL, open": "open_kl",
}


def result(arm: Arm, task: str) -> Row:
    """A row of results.csv: means over the seeds, their spread, and their mean interval. None if not recorded."""
    runs = arm.metrics
    row = dict.fromkeys(_FIRST) | {
        "task": task,
        "arm": arm.name,
        "model": arm.config["model"],
        "hardware": arm.first["hardware"],
        "seeds": len(runs),
        "runs": " ".join(map(str, arm.folders)),
        "forgetting_from_near": _mean([_from_near(m["prior"]) for m in runs]),
        "collapsed": sum(bool(m.get("collapse")) for m in runs),
        "curve": arm.curve,
        "varied": arm.axis,
        "value": arm.config.get(arm.axis or ""),
    }
    for name, place in _COLUMNS.items():
        values = [_at(metrics, place, task) for metrics in runs]
        lows, highs = zip(*(_at(metrics, f"{place}_ci", task) or (None, None) for metrics in runs))
        row |= {
            name: _mean(values),
            f"{name}_sd": _spread(values),
            f"{name}_low": _mean(lows),
            f"{name}_high": _mean(highs),
        }
    return row


def _at(found: Any, place: str, task: str) -> Any:
    for key in place.split("."):
        found = (found or {}).get(task if key == "*" else key)
    return found


def _from_near(prior: Row) -> float | None:
    """The points of the whole forgetting that are due to near skills. Every skill counts alike."""
    if not prior.get("near"):
        return None
    return fmean(skill["forgetting"] if skill["near"] else 0 for skill in prior["skills"].values())


def _mean(values: Sequence) -> float | None:
    return None if None in values else round(fmean(values), 3)


def _spread(values: Sequence) -> float | None:
    return None if None in values or len(values) < 2 else round(stdev(values), 3)


def points(value: float | None, spread: float | None = None, digits: int = 1) -> str:
    if value is None:
        return "–"
    text = f"{value:z.{digits}f}"  # never -0.0
    return text if spread is None else f"{text} ± {spread:.{digits}f}"


def for_reading(row: Row, columns: dict[str, str] = LEARNT | MOVED) -> Cells:
    """A result as the terminal and the page show it. Each figure has its interval, unless that has no width."""
    cells = {"task": row["task"], "method": row["arm"] + (" (collapsed)" if row.get("collapsed") else "")}
    for heading, key in columns.items():
        digits = 3 if key.endswith("kl") else 1
        low, high = (points(row.get(f"{key}_{end}"), None, digits) for end in ("low", "high"))
        cells[heading] = points(row.get(key), row.get(f"{key}_sd"), digits) + f" [{low}, {high}]" * (low != high)
    return cells | {"seeds": str(row["seeds"])}


def closeness_for_reading(found: Row, target: str = "target") -> Row:
    """A run's closeness as a row of a table. A text's name alone heads its perplexity."""
    names = {"reference": "reference", "draft": "draft", "target": target}
    row = {"prompts": found["prompts"]} | {name: found.get("perplexity", {}).get(kind) for kind, name in names.items()}
    return row | {f"surprise, {name}": found[kind] for kind, name in names.items()} | {"kept": found["kept"]}


def yields(arm: Arm) -> list[Row]:
    """Z, r and S on each of an arm's tasks, if its method drafts."""
    rows = []
    for task in arm.first.get("yield", ()):
        row = {"task": task, "method": arm.name}
        for key in ("Z", "r", "S"):
            values = [m["yield"][task][key] for m in arm.metrics]
            row[key] = points(_mean(values), _spread(values))
        rows.append(row)
    return rows


def collapses(arm: Arm) -> list[str]:
    sentences = [m["collapse"] for m in arm.metrics if m.get("collapse")]
    seeds = f", {len(sentences)} of {len(arm.metrics)} seeds" if len(arm.metrics) > 1 else ""
    return [f"{arm.title}{seeds}: {sentence}" for sentence in sentences[:1]]
