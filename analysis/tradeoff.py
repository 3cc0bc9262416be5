"""The figure of gain against forgetting: a column for each task, and a row each for near and far forgetting."""

from collections.abc import Sequence
from itertools import product
from math import nan
from pathlib import PurePath
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from analysis.curves import Curve, curves_of
from analysis.figures import png, style
from analysis.results import FORGETTING, SIDES
from records import Row

MOVES = {"task_kl": "KL on the new task (nats)", "open_kl": "KL on open questions (nats)"}  # of the x axis


def arrows(rows: Sequence[Row], kinds: Sequence[str] = ()) -> bytes:
    """A curve's dots grow with the varied number. A lone arm is an arrow from the base. Bars are 95% intervals.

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
    height = 1.4 + 2.5 * len(panels) / columns + 0.25 * (len(names) // legend_columns)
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
    _heading(figure, rows, sizes)
    return png(figure)


def _heading(figure: Figure, rows: Sequence[Row], sizes: dict[float, float]) -> None:
    """The model, the hardware, and which size is which value."""
    models = ", ".join(dict.fromkeys(PurePath(row["model"]).name for row in rows))
    hardware = "; ".join(dict.fromkeys(row["hardware"] for row in rows))
    title = fill(f"Model: {models}, on {hardware}. Up and to the left is better.", int(10 * figure.get_figwidth()))
    dots = [
        Line2D([], [], label=f"{rows[0]['varied']} {value:g}", marker="o", markersize=size, color="0.4", linestyle="")
        for value, size in list(sizes.items())[:: 1 + len(sizes) // 6]
    ]
    figure.legend(handles=dots, loc="outside upper center", ncols=5, title=title, fontsize=11, handletextpad=0)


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
        if not sizes:
            axes.annotate("", (x, y), (0, 0), arrowprops={"arrowstyle": "->", "color": color, "shrinkB": 4})
