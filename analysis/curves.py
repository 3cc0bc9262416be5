"""Results along a varied number, and what each curve forgets at the same accuracy.

At one learning rate, a method may forget less only because it has learnt less. Reading the curves at equal accuracy
takes that away.
"""

from collections.abc import Sequence
from itertools import pairwise

from more_itertools import map_reduce, minmax

from analysis.results import FORGETTING
from records import Row

Curve = list[Row]  # results, in order of the varied number


def curves_of(rows: Sequence[Row], task: str) -> dict[str, Curve]:
    """A task's curves, by name. An arm that was run at only one value of the number is a curve of one point."""
    found = map_reduce((row for row in rows if row["task"] == task), lambda row: row["curve"])
    return {name: sorted(curve, key=lambda row: row["value"] or 0) for name, curve in found.items()}


def at_accuracy(curve: Curve, accuracy: float) -> Row | None:
    """Forgetting where a curve has this accuracy, on the straight line between two neighbouring points.

    Nothing is extrapolated. A curve that passes the accuracy more than once is read where it forgets least.
    """
    places = [
        {kind: row[kind] for kind in FORGETTING} | {"at": f"{row['varied']}={row['value']:g}"}
        for row in curve
        if row["after"] == accuracy
    ]

    for a, b in pairwise(curve):
        low, high = minmax(a["after"], b["after"])
        if low < accuracy < high:
            share = (accuracy - a["after"]) / (b["after"] - a["after"])
            place = {kind: _between(a[kind], b[kind], share) for kind in FORGETTING}
            places.append(place | {"at": f"between {a['value']:g} and {b['value']:g}"})
    return min(places, key=lambda place: place["forgetting"], default=None)


def _between(a: float | None, b: float | None, share: float) -> float | None:
    return None if a is None or b is None else round(a + share * (b - a), 3)


def at_equal_accuracy(rows: Sequence[Row]) -> tuple[list[Row], list[str]]:
    """Read the curves at each measured accuracy that two or more of them reach. A task with none gets a note."""
    table = []
    notes = []
    for task in dict.fromkeys(row["task"] for row in rows):
        curves = {name: curve for name, curve in curves_of(rows, task).items() if len(curve) > 1}
        found = []
        for accuracy in sorted({row["after"] for curve in curves.values() for row in curve}):
            places = {name: place for name, curve in curves.items() if (place := at_accuracy(curve, accuracy))}
            if len(places) > 1:
                found += [{"task": task, "accuracy": accuracy, "curve": name} | place for name, place in places.items()]

        if len(curves) > 1 and not found:
            spans = "; ".join(f"{name} {_span(curve)}" for name, curve in curves.items())
            notes.append(f"No forgetting at equal accuracy on {task}: no two curves reach the same one ({spans}).")
        table += found
    return table, notes


def _span(curve: Curve) -> str:
    low, high = minmax(row["after"] for row in curve)
    return f"{low:.1f} to {high:.1f}"
