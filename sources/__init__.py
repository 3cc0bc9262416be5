"""Where examples come from: a task's generator, photos, tables and public data sets."""

from dataclasses import replace
from pathlib import Path

import records
from settings import Settings
from sources import drawn
from tasks import Example, Unboxed
from wording.templates import without_reasoning


def dataset(
    s: Settings, task: str, cache: Path | None = None, run: Path | None = None
) -> tuple[list[Example], list[Example]]:
    """The training and held-out examples that the settings ask for.

    Whatever has to be made or fetched is kept in `cache`. A `run`'s folder remembers the rows that it had to skip.
    """
    cache = cache or records.shared_cache()
    if s.data:
        from sources import examples  # the readers of tables load only when there is a table

        train, test = examples.load(s, task, s.data_for(task), cache, run)
    else:
        train, test = drawn.synthesize(s, task, cache)
    return (train, test) if s.boxes else ([*map(_unboxed, train)], [*map(_unboxed, test)])


def _unboxed(example: Example) -> Example:
    return Unboxed(**vars(replace(example, question=without_reasoning(example.question))))
