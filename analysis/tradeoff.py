"""Gain against forgetting, along a varied number: each curve read at equal accuracy, and the figure."""

from collections.abc import Sequence
from itertools import pairwise, product
from math import nan

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from more_itertools import map_reduce

from analysis.figures import png, style
from analysis.results import FORGETTING, SIDES
from analysis.tables import Row

# Curves. At one learning rate, a method may forget less only because it has learnt less. Reading the curves at equal
# accuracy takes that away.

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
        low, high = sorted((a["after"], b["after"]))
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
    accuracies = [row["after"] for row in curve]
    return f"{min(accuracies):.1f} to {max(accuracies):.1f}"


# The figure: a column for each task, and a row each for near and far forgetting

MOVES = {"task_kl": "KL on the new task (nats)", "open_kl": "KL on open questions (nats)"}  # of the x axis


def arrows(rows: Sequence[Row], kinds: Sequence[str] = ()) -> bytes:
    """The figure as a PNG file, from the rows of a results.csv."""
    return png(plot(rows, kinds))


def plot(rows: Sequence[Row], kinds: Sequence[str] = ()) -> Figure:
    """A curve's dots grow with the varied number. A lone arm is an arrow from the base. Small rings are its seeds.

    `kinds` names the columns to set the gain against. By default they are the kinds of forgetting.
    """
    rows = [Row(curve=row["arm"], varied=None, value=None) | row for row in rows]
    tasks = list(dict.fromkeys(row["task"] for row in rows))
    kinds = kinds or _kinds(rows)

    # Curves get their colours first, so that they have the same colours in a figure without the lone arms.
    along = [row for task in tasks for curve in curves_of(rows, task).values() if len(curve) > 1 for row in curve]
    names = list(dict.fromkeys(row["curve"] for row in along + rows))
    values = sorted({row["value"] for row in along})
    sizes = dict(zip(values, np.linspace(4, 13, len(values))))

    # Near and far forgetting share a scale, so that they can be compared by eye. For one task the panels form a row.
    panels = list(product(kinds, tasks))
    columns = len(tasks) if len(tasks) > 1 else len(kinds)
    legend_columns = max(1, 30 * max(2, columns) // (max(map(len, names)) + 8))
    height = 1.1 + 0.3 * bool(sizes) + 2.5 * len(panels) / columns + 0.25 * (len(names) // legend_columns)
    figure = Figure((max(7.5, 3.3 * columns), height), layout="constrained")
    grid = figure.subplots(len(panels) // columns, columns, squeeze=False, sharex=kinds[0] not in MOVES, sharey=True)

    for axes, (kind, task) in zip(grid.flat, panels):
        for name, curve in curves_of(rows, task).items():
            if measured := [row for row in curve if row.get(kind) is not None]:
                _draw(axes, measured, kind, names.index(name), sizes)
        if not axes.lines:
            axes.text(0.5, 0.5, f"no {kind} skills", transform=axes.transAxes, ha="center", color="0.4")
        [base] = axes.plot(0, 0, "k*", markersize=10, label="base")
        axes.set_xlabel(f"{kind} forgetting (points)" if kind in SIDES else MOVES.get(kind, "forgetting (points)"))
        axes.tick_params(labelbottom=True)
        axes.margins(0.08)
        axes.grid(color="0.93")
        if axes in grid[0]:
            axes.set_title(task, weight="bold")
        if axes in grid[:, 0]:
            axes.set_ylabel("gain (points)")

    # Below, which colour is which curve.
    keys = [Line2D([], [], label=name, marker=_marker(i), **style(i)) for i, name in enumerate(names)]
    figure.legend(handles=[*keys, base], loc="outside lower center", ncols=legend_columns, fontsize=12)
    if sizes:
        _key_to_sizes(figure, rows[0]["varied"], sizes)
    return figure


def _key_to_sizes(figure: Figure, varied: str, sizes: dict[float, float]) -> None:
    dots = [
        Line2D([], [], label=f"{varied} {value:g}", marker="o", markersize=size, color="0.4", linestyle="")
        for value, size in list(sizes.items())[:: 1 + len(sizes) // 6]
    ]
    figure.legend(handles=dots, loc="outside upper center", ncols=5, fontsize=11, handletextpad=0)


def _kinds(rows: Sequence[Row]) -> Sequence[str]:
    """Show near and far forgetting if any skill is near. Add total forgetting if some run does not separate them."""
    if all(row.get("near") is None for row in rows):
        return ["forgetting"]
    undivided = any(row.get("near") is None and row.get("far") is None for row in rows)
    return FORGETTING if undivided else SIDES


def _marker(i: int) -> str:
    return "osD^vP"[i % 6]


def _draw(axes: Axes, curve: Curve, kind: str, i: int, sizes: dict[float, float]) -> None:
    color = style(i)["color"]
    axes.plot([row[kind] for row in curve], [row["gain"] for row in curve], **style(i))
    for row in curve:
        x, y = row[kind], row["gain"]
        size = sizes[row["value"]] if len(curve) > 1 else 8
        across, up = ([row.get(f"{key}_low", nan), row.get(f"{key}_high", nan)] for key in (kind, "gain"))
        axes.plot(across, [y, y], [x, x], up, color=color, linewidth=0.8, alpha=0.6)
        axes.plot(x, y, _marker(i), color=color, markersize=size, mec="white", mew=0.6, zorder=20 - size)
        xs, ys = (str(row.get(f"{key}_seeds") or "").split() for key in (kind, "gain"))
        if len(xs) > 1:
            axes.plot(list(map(float, xs)), list(map(float, ys)), "o", color=color, markersize=4, mfc="none", zorder=21)
        if not sizes:
            axes.annotate("", (x, y), (0, 0), arrowprops={"arrowstyle": "->", "color": color, "shrinkB": 4})
