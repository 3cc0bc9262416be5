"""A task's own problems, drawn from a seed or cut from photos, and kept in the cache."""

from collections.abc import Callable, Iterable
from pathlib import Path
from random import Random

from filelock import FileLock
from more_itertools import sliced

import records
from settings import Settings
from synth import DRAWING_CODE, Problem, Slot
from tasks import Example, Split
from terminal import progress
from wording.templates import question


def counts(s: Settings, task: str) -> dict[str, int]:
    return {"train": s.prompts_for(task), "test": s.eval_n}


def cached(s: Settings, task: str, draw: Callable[[Random, Slot], Problem], inputs: object, cache: Path) -> Split:
    """What `draw` makes, kept under a key that covers the settings, the drawing code and any other `inputs`."""
    settings = s.data_seed, s.height, s.coarse, s.plain, s.eval_n
    key = records.digest(settings, inputs, question(task), DRAWING_CODE, records.versions())
    folder = cache / "data" / f"{task}-{key}"

    def make(split: str, i: int) -> Example:
        """Every example has a seed of its own, so the test set is the same whatever the size of the training set."""
        rng = Random(f"{task} {split} {s.data_seed} {i}")
        problem = draw(rng, Slot(s.height, s.coarse, s.plain, split, i, s.data_seed, s.eval_n))
        return Example(f"{task}-{split}-{i:05}", task, *problem)

    def examples(split: str) -> list[Example]:
        """Chunk by chunk, so that a stopped run loses little."""
        made = []
        for chunk in progress(list(sliced(range(counts(s, task)[split]), 200)), f"draw {task}", len):
            made += kept(folder / f"{split}-{chunk[0]}-{len(chunk)}.json", (make(split, i) for i in chunk))
        return made

    return examples("train"), examples("test")


def kept(path: Path, examples: Iterable[Example]) -> list[Example]:
    """The examples that `path` lists, with their images beside it. They are drawn only if it is not there yet."""
    folder = path.parent
    with FileLock(folder / ".lock"):  # another run may be drawing the same set
        rows = records.once(path, lambda: [records.to_row(records.store(e, folder), folder) for e in examples])
    return [records.from_row(row, folder) for row in rows]
