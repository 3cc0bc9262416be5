"""A run's page: one file that needs no network, and stays small however large the run."""

import base64
import io
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import zip_longest
from operator import itemgetter
from pathlib import Path
from typing import Any

import jinja2
from more_itertools import map_reduce

import records
from analysis import figures
from analysis.figures import Row
from engine.images import open_image
from settings import is_miniature
from terminal import UserError, counts, interval, printable, word_diff


def inline(data: bytes, kind: str = "png") -> str:
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"


def thumbnail(path: Path) -> str:
    try:
        image = open_image(path, 280 * 210)
    except UserError:
        return ""
    image.save(buffer := io.BytesIO(), "JPEG", quality=80 if image.width > 150 else 95)
    return inline(buffer.getvalue(), "jpeg")


def render(template: str, **values: Any) -> bytes:
    """Everything that goes into a page is escaped."""
    pages = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    pages.globals.update(counts=counts, interval=interval, inline=inline, thumbnail=thumbnail, word_diff=word_diff)
    pages.tests["miniature"] = is_miniature
    return printable(pages.get_template(template).render(values)).encode()


def some(rows: Iterable[Any], kind: Callable[[Any], object], most: int) -> list[Any]:
    """The first few rows of each kind, taken in turn. Nothing is picked for looking good."""
    turns = zip_longest(*map_reduce(rows, kind).values())
    return [row for turn in turns for row in turn if row is not None][:most]


def held_out(out: Path) -> list[Row]:
    """The held-out prompts, each with its samples from `before` training and from `after` it."""
    prompts: dict[str, Row] = {}
    for row in records.read_rows(out / "responses.jsonl"):
        key = str([row[name] for name in ("task", "id", "question", "images")])  # a table's ids may repeat
        prompts.setdefault(key, row | {"before": [], "after": []})[row["when"]].append(row)
    return list(prompts.values())


def open_replies(out: Path) -> list[Row]:
    """The most changed come first."""
    return sorted(records.read_rows(out / "open.jsonl"), key=lambda row: -row["changed"])


def page(out: Path, metrics: Row) -> bytes:
    def rows(name: str) -> Iterator[Row]:
        return records.read_rows(out / f"{name}.jsonl")

    def rollouts(outcome: str, most: int) -> list[Row]:
        alike = (row for row in rows("rollouts") if row["outcome"] == outcome)
        return some(alike, itemgetter("task", "reason"), most)

    log = list(rows("log"))
    config = records.read_config(out)
    changes = sorted(rows("changes"), key=itemgetter("change"))
    plots = {
        "Training loss": figures.training(log, ["loss"], "loss"),
        "The anchor's KL": figures.training(log, ["anchor_kl"], "nats per token"),
        "GRPO's rewards": figures.rewards(log),
        "Accuracy along the way": figures.curve(metrics["curve"]) if len(metrics.get("curve", ())) > 2 else None,
    }
    repairs = rollouts("repaired", 4)
    galleries = {
        "More repairs": repairs[1:],
        "Kept: the draft was already right": rollouts("kept", 2),
        "Dropped: no target": rollouts("dropped", 6),
    }
    signs = Counter[str]()
    for found in metrics.get("yield", {}).values():
        signs.update(found["flagged"])
    for sign, count in signs.most_common():
        first = next(row for row in rows("rollouts") if sign in row["flags"])
        galleries[f'The sign "{sign}", in {count:,} of the right revisions'] = [first]
    if "yield" not in metrics:
        galleries["Targets"] = some(rows("targets"), itemgetter("task"), 3)
    return render(
        "report.html",
        remarks=list(records.remarks(config, metrics)),
        out=out,
        m=metrics,
        config=config,
        method="ReDraft*" if config["reviser"] else metrics["method_name"],
        plots={title: figures.png(plot, dpi=160) for title, plot in plots.items() if plot},
        first_repair=repairs[0] if repairs else None,
        galleries=galleries,
        changes=changes,
        shown=some(changes, lambda row: (row["task"], row["change"] < 0), 8),
        held_out=some(held_out(out), lambda row: (row["task"], all(r["correct"] for r in row["after"])), 6),
        shaded=some(rows("surprises"), itemgetter("task"), 3),
        open=open_replies(out),
    )
