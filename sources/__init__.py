"""Where examples come from: a task's generator, photos, tables and public data sets."""

from dataclasses import replace
from pathlib import Path

import records
from settings import Settings
from sources import drawn
from tasks import TASKS, Example, Split, Unboxed
from terminal import UserError, say
from wording.answers import EITHER
from wording.templates import without_reasoning


def dataset(s: Settings, task: str, cache: Path | None = None, run: Path | None = None) -> Split:
    """The training and held-out examples that the settings ask for.

    Whatever has to be made or fetched is kept in `cache`. A `run`'s folder remembers the rows that it had to skip.
    """
    cache = cache or records.shared_cache()
    if s.data:
        from sources import examples  # the readers of tables load only when there is a table

        train, test = examples.load(s, task, s.data_for(task), cache, run)
    else:
        train, test = synthesize(s, task, cache)
    if s.boxes:
        return train, test
    answers = frozenset(answer for example in (*train, *test) for answer in example.answer.split(EITHER))

    def unboxed(example: Example) -> Example:
        return Unboxed(**vars(replace(example, question=without_reasoning(example.question))), rivals=answers)

    return list(map(unboxed, train)), list(map(unboxed, test))


def synthesize(s: Settings, task: str, cache: Path) -> Split:
    """The problems of a task's generator, or with --images the puzzles of a folder of photos."""
    draw = TASKS[task].draw
    if not draw:
        raise UserError(f"the task {task} has no generator. Give it a table of questions with --data.")
    if s.images and task == "jigsaw":
        from sources.photos import cut_photos

        if not s.reviser:
            say("References for these photos name only colours. data_gen.py --expert writes better ones.")
        return cut_photos(s, s.images, {}, cache)

    # A task's own generator may be anywhere, so its file is part of the cache's key.
    file = Path(getattr(getattr(draw, "__code__", None), "co_filename", ""))
    return drawn.cached(s, task, draw, file.is_file() and file, cache)
