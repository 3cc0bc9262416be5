"""The plots, as PNG bytes."""

import io
from collections.abc import Mapping, Sequence

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from records import Row

Line = Sequence[tuple[float, float]]  # (x, y) points
matplotlib.rc("font", size=12)
matplotlib.rc("text", parse_math=False)  # a run's name is text, even with dollar signs
matplotlib.rc("axes.spines", top=False, right=False)
matplotlib.rc("legend", frameon=False, fontsize=10)


def png(figure: Figure) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()


def lines(series: Mapping[str, Line], x: str, y: str, marks: Mapping[int, str] | None = None) -> bytes:
    """Long series are averaged down to 200 points. `marks` names the ends of stages."""
    figure = Figure((6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for label, points in series.items():
        xs, ys = zip(*(part.mean(0) for part in np.array_split(np.array(points), min(200, len(points)))))
        axes.plot(xs, ys, "o-" if len(xs) < 30 else "-", label=label, markersize=4)
    for step, label in (marks or {}).items():
        axes.axvline(step, color="0.8", zorder=0)
        axes.annotate(f"{label} ", (step, 1.01), xycoords=("data", "axes fraction"), ha="right", color="0.4", size=10)
    axes.set(xlabel=x, ylabel=y)
    axes.locator_params("x", integer=True)
    figure.legend(loc="outside lower center", ncols=2 if max(map(len, series)) > 12 else 4)
    return png(figure)


def training(log: Sequence[Row], keys: Sequence[str], y: str) -> bytes | None:
    series = {key.replace("_", " "): [(r["step"], r[key]) for r in log if r.get(key) is not None] for key in keys}
    return lines(series, "step", y) if all(series.values()) else None


def rewards(log: Sequence[Row]) -> bytes | None:
    return training(log, ["answer_reward", "format_reward", "groups_dropped"], "share")


def curve(points: Sequence[Row]) -> bytes:
    series = {task: [(point["step"], point["tasks"][task]) for point in points] for task in points[0]["tasks"]}
    series["prior skills"] = [(point["step"], point["prior"]) for point in points]
    return lines(series, "step", "accuracy (%)", {point["step"]: point["stage"] for point in points if point["stage"]})


def arrows(rows: Sequence[Row]) -> bytes:
    """A panel for each task. An arrow runs from the base to each trained model; bars are the spread over seeds."""
    tasks, arms, models = (list(dict.fromkeys(row[key] for row in rows)) for key in ("task", "arm", "model"))
    figure = Figure((max(6.4, 3.9 * len(tasks)), 4.6), layout="constrained")
    handles = {}
    for task, axes in zip(tasks, figure.subplots(1, len(tasks), squeeze=False, sharex=True, sharey=True)[0]):
        for row in (row for row in rows if row["task"] == task):
            i, end = arms.index(row["arm"]), (row["forgetting"], row["gain"])
            axes.annotate("", end, (0, 0), arrowprops={"arrowstyle": "->", "color": f"C{i}", "shrinkB": 4})
            spread = row["gain_sd"], row["forgetting_sd"]
            handles[row["arm"]] = axes.errorbar(*end, *spread, marker="osD^vP"[i % 6], ls="", color=f"C{i}")
        handles["base"] = axes.plot(0, 0, "k*", markersize=11)[0]
        axes.set(title=task, xlabel="forgetting (points)", ylabel="gain (points)")
        axes.label_outer()
    figure.suptitle(f"Model: {', '.join(models)}. Up and to the left is better.", size=11)
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=max(2, 3 * len(tasks) - 2))
    return png(figure)
