"""An arm's figures over its seeds, and its difference from a baseline: as numbers for a CSV, and as text to read."""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean, stdev, variance
from typing import Any

import numpy as np

import records
from analysis.arms import Arm
from analysis.tables import Cells, Row
from engine.scores import Scores, estimate

SIDES = ("near", "far")
FORGETTING = ("forgetting", *SIDES)  # in all, and on each side
_TOO_WIDE = 50  # points. Two seeds widen their spread twelvefold, and three only fourfold
_STUDENT = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262)  # t for 95%, from 1 degree of freedom

# A column of results.csv, where metrics.json has it, and the least and the most that it can be. A * is the task.
_PERCENT, _POINTS, _AMOUNT = (0, 100), (-100, 100), (0, math.inf)
_COLUMNS = {
    "after": ("tasks.*.after", _PERCENT),
    "gain": ("tasks.*.gain", _POINTS),
    "forgetting": ("prior.forgetting", _POINTS),
    "near": ("prior.near.forgetting", _POINTS),
    "far": ("prior.far.forgetting", _POINTS),
    "before": ("tasks.*.before", _PERCENT),
    "prior_before": ("prior.before", _PERCENT),
    "prior_after": ("prior.after", _PERCENT),
    "words_before": ("open.words_before", _AMOUNT),
    "words_after": ("open.words_after", _AMOUNT),
    "changed_form": ("prior.changed_form", _PERCENT),
    "wrong_in_form": ("prior.wrong_in_form", _PERCENT),
    "kl": ("prior.kl", _AMOUNT),
    "task_kl": ("tasks.*.kl", _AMOUNT),
    "open_kl": ("open.kl", _AMOUNT),
    "surprise": ("closeness.*.target", _AMOUNT),
    "kept": ("closeness.*.kept", _AMOUNT),
}

# The headings of the two tables, with their columns.
LEARNT = {name: name for name in ("gain", *FORGETTING, "before", "after")}
MOVED = {
    "words before": "words_before",
    "words after": "words_after",
    "changed form": "changed_form",
    "short and wrong": "wrong_in_form",
    "KL": "kl",
    "KL, task": "task_kl",
    "KL, open": "open_kl",
}


def result(arm: Arm, task: str, baseline: Arm | None) -> Row:
    """A row of results.csv: the means first, and then how far each can be trusted. None if not recorded."""
    runs = arm.metrics
    means: Row = {"task": task, "arm": arm.name, "seeds": len(runs)}
    spreads: Row = {}
    for name, (place, bounds) in _COLUMNS.items():
        values = [_at(metrics, place, task) for metrics in runs]
        intervals = [_at(metrics, f"{place}_ci", task) for metrics in runs]
        low, high = (None, None) if None in intervals else np.clip(_interval(values, intervals), *bounds).round(3)
        means[name] = _mean(values)
        spreads |= {f"{name}_sd": _spread(values), f"{name}_low": low, f"{name}_high": high}
        spreads[f"{name}_seeds"] = None if None in values else " ".join(f"{value:z.3f}" for value in values)
    about: Row = {
        "forgetting_from_near": _mean([_from_near(m["prior"]) for m in runs]),
        "collapsed": sum(bool(m.get("collapse")) for m in runs),
        "curve": arm.curve,
        "varied": arm.axis,
        "value": arm.config.get(arm.axis or ""),
        "model": arm.config["model"],
        "hardware": arm.first["hardware"],
        "version": arm.config["version"],
        "code": records.version_of(arm.config),
        "runs": " ".join(map(str, arm.folders)),
    }
    return means | _differences(arm, baseline, task) | spreads | about


# Two things are noise: which prompts were asked, and which seeds were run. Their margins add up as variances do.


def _interval(values: Sequence[float], intervals: Sequence[Sequence[float]]) -> tuple[float, float]:
    """For the mean of the seeds. It never leaves a seed out."""
    low, high = _widened(fmean(values), np.mean(intervals, 0), _seed_margin([values]))
    return min(low, *values), max(high, *values)


def _widened(mean: float, interval: Sequence[float], margin: float) -> tuple[float, float]:
    low, high = interval
    return mean - math.hypot(mean - low, margin), mean + math.hypot(high - mean, margin)


def _seed_margin(arms: Sequence[Sequence[float]]) -> float:
    """Student's 95% margin for one arm's mean, or Welch's for the difference of two. One seed shows no spread."""
    parts = [(variance(values) / len(values), len(values) - 1) for values in arms if len(set(values)) > 1]
    if not parts:
        return 0
    total = sum(part for part, _ in parts)
    freedom = total**2 / sum(part**2 / degrees for part, degrees in parts)
    return _STUDENT[min(int(freedom + 1e-9), len(_STUDENT)) - 1] * math.sqrt(total)


def _differences(arm: Arm, baseline: Arm | None, task: str) -> Row:
    """The arm's gain and forgetting, minus the baseline's on the same prompts."""
    row: Row = {"baseline": None}
    for name in ("gain", "forgetting"):
        columns = [f"{name}_difference{end}" for end in ("", "_low", "_high")]
        row |= dict.fromkeys(columns)
        if baseline and all((run / "scores.json").exists() for run in arm.folders + baseline.folders):
            paired = _by_prompt(arm.folders, name, task) - _by_prompt(baseline.folders, name, task)
            mean, over_prompts = estimate(name, paired).values()
            seeds = [[_at(metrics, _COLUMNS[name][0], task) for metrics in side.metrics] for side in (arm, baseline)]
            interval = np.clip(_widened(mean, over_prompts, _seed_margin(seeds)), *_possible(arm, baseline, name, task))
            row |= zip(columns, np.round([mean, *interval], 3))
            row["baseline"] = baseline.name
    return row


def _possible(arm: Arm, baseline: Arm, name: str, task: str) -> tuple[float, float]:
    """Two accuracies after training differ by at most 100 points. Any more comes from those before."""
    place = _COLUMNS["before" if name == "gain" else "prior_before"][0]
    ahead = _at(arm.first, place, task) - _at(baseline.first, place, task)
    shift = -ahead if name == "gain" else ahead
    return shift - 100, shift + 100


def _by_prompt(runs: Sequence[Path], name: str, task: str) -> Scores:
    """Each prompt's gain or forgetting, as a mean over the seeds."""
    seeds = [records.read_json(run / "scores.json")[name] for run in runs]
    seeds = [seed[task] for seed in seeds] if name == "gain" else seeds
    found = Scores()
    for skill, categories in seeds[0].items():
        found[skill] = {category: np.mean([seed[skill][category] for seed in seeds], 0) for category in categories}
    return found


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


# As text


def points(value: float | None, spread: float | None = None, digits: int = 1) -> str:
    if value is None:
        return "–"
    text = f"{value:z.{digits}f}"  # never -0.0
    return text if spread is None else f"{text} ± {spread:.{digits}f}"


def _cell(row: Row, key: str) -> str:
    """A figure with its spread and its interval, unless that has no width."""
    digits = 3 if key.endswith("kl") else 1
    low, high = (points(row[f"{key}_{end}"], None, digits) for end in ("low", "high"))
    return points(row[key], row.get(f"{key}_sd"), digits) + f" [{low}, {high}]" * (low != high)


def for_reading(row: Row, columns: dict[str, str]) -> Cells:
    """Near and far are shown only where each is a part of the forgetting, and not the whole."""
    cells = {"task": row["task"], "method": row["arm"] + " (collapsed)" * bool(row["collapsed"])}
    for heading, key in columns.items():
        cells[heading] = "–" if key in SIDES and None in (row["near"], row["far"]) else _cell(row, key)
    return cells | {"seeds": str(row["seeds"])}


def difference_for_reading(row: Row, seeds: int) -> Cells:
    """`seeds` is the smaller number of the two arms."""
    beyond = []
    for name, lower, higher in (("gain", "learns less", "learns more"), ("forgetting", "forgets less", "forgets more")):
        if not row[f"{name}_difference_low"] <= 0 <= row[f"{name}_difference_high"]:
            beyond.append(higher if row[f"{name}_difference"] > 0 else lower)
    verdict = " and ".join(beyond) or "within the noise"
    widths = [row[f"{name}_difference_high"] - row[f"{name}_difference_low"] for name in ("gain", "forgetting")]
    if seeds == 1:
        verdict += " (one seed cannot show the noise between seeds)"
    if seeds == 2 and max(widths) > _TOO_WIDE:
        verdict = ", and ".join([*beyond, "a third seed is needed" + " to tell more" * bool(beyond)])
    return {
        "task": row["task"],
        "method": row["arm"],
        "minus": row["baseline"],
        "gain": _cell(row, "gain_difference"),
        "forgetting": _cell(row, "forgetting_difference"),
        "verdict": verdict,
    }


def closeness(found: Sequence[Row]) -> Cells:
    """As a mean over the seeds."""

    def cell(place: str, digits: int) -> str:
        values = [_at(seed, place, "") for seed in found]
        return points(_mean(values), _spread(values), digits)

    kinds = ("draft", "target", "reference")
    cells = {f"surprise, {kind}": cell(kind, 1) for kind in kinds}
    cells |= {f"perplexity, {kind}": cell(f"perplexity.{kind}", 2) for kind in kinds}
    count = fmean(seed["prompts"] for seed in found)
    prompts = f"{count:.0f} " + ("repaired" if found[0].get("repaired") else "of any kind")
    return cells | {"kept": cell("kept", 2), "prompts": prompts}


def yields(seeds: Sequence[Row]) -> Cells:
    values = {key: [seed[key] for seed in seeds] for key in ("Z", "r", "S")}
    cells = {key: points(_mean(found), _spread(found)) for key, found in values.items()}
    return cells | {"signs": _tally(seeds, "flagged"), "dropped": _tally(seeds, "dropped")}


def _tally(seeds: Sequence[Row], key: str) -> str:
    """Of all the seeds' prompts, in percent."""
    total = sum((Counter(seed[key]) for seed in seeds), Counter[str]())
    prompts = sum(seed["prompts"] for seed in seeds)
    return ", ".join(f"{name} {100 * count / prompts:.1f}" for name, count in total.most_common()) or "none"


def of_revising(arm: Arm, task: str) -> Row:
    """A row for a CSV: an arm's yield and closeness, as means over its seeds."""
    seeds = [metrics["yield"][task] for metrics in arm.metrics]
    row: Row = {"task": task, "arm": arm.name, "seeds": len(seeds)}
    row |= {key: _mean([seed[key] for seed in seeds]) for key in ("Z", "r", "S", "r_verifier")}
    row |= {"signs": _tally(seeds, "flagged"), "dropped": _tally(seeds, "dropped")}
    for column, key in {"surprise_draft": "draft", "surprise": "target", "surprise_reference": "reference"}.items():
        row[column] = _mean([_at(metrics, f"closeness.*.{key}", task) for metrics in arm.metrics])
    row["kept"] = _mean([_at(metrics, "closeness.*.kept", task) for metrics in arm.metrics])
    return row | {"model": arm.config["model"], "hardware": arm.first["hardware"]}
