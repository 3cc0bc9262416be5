"""An arm's figures, averaged over its seeds: as numbers for a CSV, and as text for reading."""

from collections.abc import Sequence
from statistics import fmean, stdev

from analysis.arms import Arm
from records import Row

SIDES = ("near", "far")
_FORMS = ("changed_form", "wrong_in_form")


def result(arm: Arm, task: str) -> Row:
    """A row of results.csv: means over the seeds, and their spread. What a run does not record is None."""
    runs = arm.metrics
    columns = {key: [m["tasks"][task][key] for m in runs] for key in ("before", "after", "gain")}
    for key in ("prior_before", "prior_after", "forgetting", "kl"):
        columns[key] = [m["prior"][key.removeprefix("prior_")] for m in runs]
    sides = {side: [(m["prior"].get(side) or {}).get("forgetting") for m in runs] for side in SIDES}
    sides |= {form: [m["prior"].get(form) for m in runs] for form in _FORMS}

    row = {"task": task, "arm": arm.name, "model": arm.config["model"], "hardware": runs[0]["hardware"]}
    row |= {"seeds": len(runs)} | {key: _mean(values) for key, values in columns.items()}
    row |= {f"{key}_sd": _spread(columns[key]) for key in ("gain", "forgetting")}
    row |= {"runs": " ".join(map(str, arm.folders)), "after_sd": _spread(columns["after"])}
    for side, values in sides.items():
        row |= {side: _mean(values), f"{side}_sd": _spread(values)}
    row["forgetting_from_near"] = _mean([_from_near(m["prior"]) for m in runs])
    row["collapsed"] = sum(bool(m.get("collapse")) for m in runs)
    return row | {"curve": arm.curve, "varied": arm.axis, "value": arm.config.get(arm.axis or "")}


def _from_near(prior: Row) -> float | None:
    """The points of the whole forgetting that are due to near skills. Every skill counts alike."""
    if not prior.get("near"):
        return None
    return fmean(skill["forgetting"] if skill["near"] else 0 for skill in prior["skills"].values())


def _mean(values: Sequence) -> float | None:
    return None if None in values else round(fmean(values), 3)


def _spread(values: Sequence) -> float | None:
    return None if None in values or len(values) < 2 else round(stdev(values), 3)


def points(value: float | None, spread: float | None = None) -> str:
    if value is None:
        return "–"
    text = f"{round(value, 1) + 0.0:.1f}"  # never -0.0
    return text if spread is None else f"{text} ± {spread:.1f}"


def for_reading(row: Row) -> dict[str, str]:
    """A result as the terminal and the page show it."""
    cells = {"task": row["task"], "method": row["arm"] + (" (collapsed)" if row.get("collapsed") else "")}
    for key in ("gain", "forgetting", *SIDES, *_FORMS, "before", "after"):
        cells[key.replace("_", " ")] = points(row.get(key), row.get(f"{key}_sd"))
    return cells | {"KL": f"{row['kl']:.3f}", "seeds": str(row["seeds"])}


def yields(arm: Arm) -> list[Row]:
    """Z, r and S on each of an arm's tasks, if its method drafts."""
    rows = []
    for task in arm.metrics[0].get("yield", ()):
        seeds = {key: [m["yield"][task][key] for m in arm.metrics] for key in ("Z", "r", "S")}
        cells = {key: points(_mean(values), _spread(values)) for key, values in seeds.items()}
        rows.append({"task": task, "method": arm.name, **cells})
    return rows


def collapses(arm: Arm) -> list[str]:
    sentences = [m["collapse"] for m in arm.metrics if m.get("collapse")]
    seeds = f", {len(sentences)} of {len(arm.metrics)} seeds" if len(arm.metrics) > 1 else ""
    return [f"{arm.title}{seeds}: {sentence}" for sentence in sentences[:1]]
