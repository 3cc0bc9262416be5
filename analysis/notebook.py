"""Pictures, text and tables in a notebook's cell. docs/walkthrough.ipynb is the one that uses them."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path

from IPython import display
from matplotlib.figure import Figure
from more_itertools import chunked
from PIL.Image import Image

from analysis.figures import png
from analysis.tables import Row
from engine.images import open_image
from terminal import interval, marked_diff, say, show_table

_MARKS = {
    "del": '<del style="color: black; background: #ffd7d5">{}</del>',
    "ins": '<ins style="color: black; background: #ccffd8">{}</ins>',
}
_TALLEST_BAR = 10  # nats. One scale for all charts, so that they compare
_BARS_IN_A_ROW = 100


def pictures(images: Sequence[Path | Image], titles: Sequence[str] = ()) -> None:
    figure = Figure(figsize=(2 * len(images), 1.9), layout="constrained")
    for number, image in enumerate(images):
        axes = figure.add_subplot(1, len(images), number + 1, title=titles[number] if titles else "")
        axes.imshow(open_image(image))
        axes.set_axis_off()
    _draw(figure)


def text(**passages: str) -> None:
    """Each under its name."""
    for name, passage in passages.items():
        lines = [textwrap.fill(line, 110) for line in passage.splitlines()]
        say(f"{name.replace('_', ' ')}:\n" + textwrap.indent("\n".join(lines), "    ") + "\n")


def diff(old: str, new: str) -> None:
    marked = marked_diff(old, new, _MARKS, html.escape)
    display.display(display.HTML(f'<pre style="white-space: pre-wrap">{marked}</pre>'))


def bars(name: str, tokens: Sequence[str], nats: Sequence[float]) -> None:
    """The surprise of each token."""
    rows = list(chunked(range(len(tokens)), _BARS_IN_A_ROW))
    figure = Figure(figsize=(13, 0.4 + 2.4 * len(rows)), layout="constrained")
    figure.suptitle(f"The {name}: {sum(nats):.1f} nats in {len(tokens)} tokens")
    for number, row in enumerate(rows, 1):
        axes = figure.add_subplot(len(rows), 1, number)
        axes.bar(range(len(row)), [nats[i] for i in row], tick_label=[tokens[i].strip()[:12] for i in row])
        axes.tick_params("x", rotation=90, labelsize=8)
        axes.set(xlim=(-1, _BARS_IN_A_ROW), ylim=(0, _TALLEST_BAR), ylabel="surprise, nats")
    _draw(figure)


def results(compared: Mapping[str, Row]) -> None:
    """What `measure.compare` found for each of several models that learnt one task."""
    rows = []
    for name, found in compared.items():
        (task,) = found["tasks"].values()
        prior = found["prior"]
        forgetting = [interval(part, "forgetting") if part else "" for part in (prior, prior["near"], prior["far"])]
        rows.append((name, f"{task['before']:.1f} to {task['after']:.1f}", interval(task, "gain"), *forgetting))
    show_table(("", "accuracy", "gain", "forgetting", "near", "far"), rows)


def _draw(figure: Figure) -> None:
    display.display(display.Image(png(figure, dpi=80)))
