"""The examples of a stored run of format 1, which must come out as they did when it began, misreadings included.

Such a run has read its source once, so nothing here explains what is wrong with a row.
"""

import hashlib
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from random import Random

import numpy as np
from PIL import Image

import records
from legacy import coco
from legacy.photos import hold_out_the_first as hold_out_the_first
from records import Row, T
from settings import Settings
from sources import public
from sources.downloads import Links, download
from sources.examples import task_reference
from sources.image_cells import images_of
from sources.images import decode, explained, open_image
from sources.splits import Keyed, split, without_keys
from sources.tables import Rows, at, read_table
from synth import clock
from tasks import TASKS, Example, Split
from terminal import UserError
from verifiers import last_box
from wording.quantities import shortest_decimal
from wording.spelling import BOX, plain
from wording.templates import question


def load(s: Settings, task: str, source: Path, cache: Path, run: Path | None) -> Split:
    n = s.prompts_for(task)
    links = Links(cache, run and run / f"links-{task}.json")
    if (source / "train.jsonl").exists():
        train = _read(s, task, source / "train.jsonl", n, links, sample=False)
        test = _read(s, task, source / "test.jsonl", s.eval_n, links, sample=False)
        sides = without_keys(train, test)
    else:
        sides = split(_read(s, task, source, n + s.eval_n, links, sample=True), n, s.eval_n)
    links.keep()
    return sides


def rows_of(source: Path, task: str, hub: Sequence[str]) -> Rows:
    if str(source) in ("pixmo", "clocks") and not source.exists():
        rows = public.hub_rows(str(source), hub)
    elif source.is_dir():
        rows = public.clock_files(source)
    else:
        rows = coco.counts(source) or read_table(source)
    return public.standard_clocks(rows) if task == "clock" else rows


def _read(s: Settings, task: str, source: Path, limit: int, links: Links, sample: bool) -> list[Keyed]:
    candidates: list[tuple[Example, Row]] = []
    others = set(s.task if task == "custom" else TASKS) - {task}
    for where, row in rows_of(source, task, s.hub):
        if set(row) != {"skip"} and str(row.get("task")) not in others:
            images = tuple(images_of(row, source.parent, links.cache))
            identity = str(row.get("id", f"{task}-{len(candidates):05}"))
            example = Example(identity, task, images, *naming(where, _texts, row, task))
            candidates.append((example, row | {"image": None, "images": None}))
    if sample:
        Random(s.data_seed).shuffle(candidates)

    # The cache has a verdict on each link that the run asked for, except those that failed for the moment.
    cache_is_there = any(_verdict(row, links.cache).exists() for example, row in candidates if not example.images)

    usable: list[Keyed] = []
    for example, row in candidates:
        if len(usable) == limit:
            break
        with suppress(UserError):
            if not example.images:
                verdict = _verdict(row, links.cache)
                if not cache_is_there:
                    path = links.fetch(str(row.get("image_url")), row.get("image_sha256"))
                elif verdict.exists() and not records.read_json(verdict):
                    path = verdict.with_suffix("")
                else:
                    continue
                example = replace(example, images=(path,))
            usable.append(complete(example, row, links.cache))
    if not usable:
        raise UserError(f"{source} has no usable {task} row.")
    return usable


def _verdict(row: Row, cache: Path) -> Path:
    return cache / "downloads" / f"{records.digest(str(row.get('image_url')), row.get('image_sha256'))}.json"


def _texts(row: Row, task: str) -> tuple[str, str, str]:
    """The question, the answer and the reference."""
    text = str(row.get("answer", row.get("count", "")))
    if re.fullmatch(r"\d{1,15}[.,]00?|\d(?:[.,]\d+)?E\+0\d", text):
        text = f"{float(text.replace(',', '.')):.15g}"
    answer = TASKS[task].read(text)
    if not answer:
        raise UserError("the row has changed since the run began")
    asked = str(row.get("question") or "")
    if not asked:
        asked = question(task, str(row.get("label")))
    elif not BOX.search(asked):
        asked = question("custom", asked)
    return asked, answer, str(row.get("reference") or "")


def complete(example: Example, row: Row, cache: Path) -> Keyed:
    """With its images fetched and opened, and a reference where the task can supply one. Also keys for its pictures."""
    paths = example.images or (download(str(row["image_url"]), row.get("image_sha256"), cache),)
    images = [open_as_released(path) for path in paths]
    reference = example.reference or computed_reference(example, row, images)
    if reference and not BOX.search(reference):
        reference += f"\n\\boxed{{{example.answer}}}"
    elif reference and not _accepted(example, reference):
        raise UserError(f"its reference fails the verifier: the last box does not hold {example.answer}")
    keys = [hashlib.sha256(image.tobytes()).hexdigest() for image in images]
    if example.task == "clock":
        keys.append(example.answer)
    return replace(example, images=paths, reference=reference), keys


def computed_reference(example: Example, row: Row, images: Sequence[Image.Image]) -> str:
    if example.task == "clock":  # it describes the dial that we draw, whatever the question
        return clock.reference(Random(example.id), example.answer)
    return task_reference(example, row, images[0].size, images, plain=True)


def open_as_released(source: Path | Image.Image) -> Image.Image:
    """Deep images keep their upper 8 bits, and floats are clipped."""
    with explained(source):
        image = source if isinstance(source, Image.Image) else decode(source)
    image.info["deep colour"] = False
    if image.mode.startswith("I"):
        image = Image.fromarray((np.asarray(image).clip(0, 65535) >> 8).astype("uint8"))
    return open_image(image.convert("RGB") if image.mode == "F" else image)


def _accepted(example: Example, reference: str) -> bool:
    """By a verifier that knew no units, fractions or options."""
    box = last_box(reference) or ""
    if example.task == "custom":
        return _short_answer(box) == _short_answer(example.answer)
    lettered_count = example.task == "counting" and re.match(r"\(?[a-h][.)] ", plain(box))
    return example.accepts(reference) and not lettered_count


def _short_answer(text: str) -> str:
    text = re.sub(r"^(?:the|an?) (?=\w)(?!or )", "", plain(text).strip("\"'`()! "))
    if re.fullmatch(r"[-+]?(?:\d{1,3}(?:,\d{3})+|\d*)(?:\.\d+)?", text) and re.search(r"\d", text):
        return shortest_decimal(text)
    return text


def naming(where: str, work: Callable[..., T], *arguments: object) -> T:
    with at(where):
        return work(*arguments)
