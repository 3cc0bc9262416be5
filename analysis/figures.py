"""The plots, and their files."""

import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

Row = dict[str, Any]
Line = Sequence[tuple[float, float]]  # (x, y) points
matplotlib.rc("font", size=12)
matplotlib.rc("text", parse_math=False)  # a run's name is text, even with dollar signs
matplotlib.rc("axes.spines", top=False, right=False)
matplotlib.rc("legend", frameon=False, fontsize=10)
matplotlib.rc("pdf", fonttype=42)  # TrueType, which publishers ask for


def png(figure: Figure, dpi: int = 200) -> bytes:
    return _saved(figure, format="png", dpi=dpi, metadata={"Software": None})


def pdf(figure: Figure) -> bytes:
    return _saved(figure, format="pdf", metadata={"CreationDate": None})


def _saved(figure: Figure, **options: Any) -> bytes:
    with warnings.catch_warnings(action="ignore"):  # of a name's character that the font lacks
        figure.savefig(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def style(i: int) -> Row:
    """The look of a figure's i-th line. After ten colours, the dashes change."""
    return {"color": f"C{i}", "linestyle": ("-", "--", ":", "-.")[i // 10 % 4]}


def lines(series: Mapping[str, Line], x: str, y: str, marks: Mapping[int, str] | None = None) -> Figure:
    """Long series are averaged down to 200 points. `marks` names the ends of stages."""
    figure = Figure((6.4, 3.7 + 0.1 * len(series)), layout="constrained")
    axes = figure.add_subplot(xlabel=x, ylabel=y)
    for i, (label, points) in enumerate(series.items()):
        xs, ys = zip(*(part.mean(0) for part in np.array_split(points, min(200, len(points)))))
        axes.plot(xs, ys, marker="o" if len(xs) < 30 else "", label=label, markersize=4, **style(i))
    for step, label in (marks or {}).items():
        axes.axvline(step, color="0.8", zorder=0)
        axes.annotate(f"{label} ", (step, 1.01), xycoords=("data", "axes fraction"), ha="right", color="0.4", size=10)
    axes.locator_params("x", integer=True)
    figure.legend(loc="outside lower center", ncols=2 if max(map(len, series)) > 12 else 4)
    return figure


def training(log: Sequence[Row], keys: Sequence[str], y: str) -> Figure | None:
    series = {key.replace("_", " "): [(r["step"], r[key]) for r in log if r.get(key) is not None] for key in keys}
    return lines(series, "step", y) if all(series.values()) else None


def rewards(log: Sequence[Row]) -> Figure | None:
    return training(log, ["answer_reward", "format_reward", "groups_dropped"], "share")


def curve(points: Sequence[Row]) -> Figure:
    """One run's tasks and prior skills."""
    series = {task: [(point["step"], point["tasks"][task]) for point in points] for task in points[0]["tasks"]}
    series["prior skills"] = [(point["step"], point["prior"]) for point in points]
    return lines(series, "step", "accuracy (%)", {point["step"]: point["stage"] for point in points if point["stage"]})


def along_the_way(task: str, arms: Mapping[str, Sequence[Sequence[Row]]]) -> Figure:
    """All arms on one plot, with a line for each seed: the task on the left, and the prior skills on the right."""
    figure = Figure((7.5, 3.4 + 0.12 * len(arms)), layout="constrained")
    left = figure.add_subplot(121, xlabel="step", ylabel=f"{task} (%)")
    right = figure.add_subplot(122, xlabel="step", ylabel="prior skills (%)")
    for i, (name, seeds) in enumerate(arms.items()):
        for points in seeds:
            steps = [point["step"] for point in points]
            look = {"marker": "o", "markersize": 3, "linewidth": 1.2, **style(i)}
            label = name if points is seeds[0] else ""
            left.plot(steps, [point["tasks"][task] for point in points], label=label, **look)
            right.plot(steps, [point["prior"] for point in points], **look)
    figure.legend(loc="outside lower center", ncols=2)
    return figure
