"""A task's own problems, drawn from a seed or cut from photos, and kept in the cache."""

from collections.abc import Callable
from pathlib import Path
from random import Random

from filelock import FileLock

import records
from settings import Settings
from synth import DRAWING_CODE, Problem, Slot
from tasks import Example
from terminal import progress
from wording.templates import question

_Split = tuple[list[Example], list[Example]]  # train, test


def counts(s: Settings, task: str) -> dict[str, int]:
    return {"train": s.prompts_for(task), "test": s.eval_n}


def cached(s: Settings, task: str, draw: Callable[[Random, Slot], Problem], inputs: object, cache: Path) -> _Split:
    """What `draw` makes, kept under a key that covers the settings, the drawing code and any other `inputs`."""
    settings = s.data_seed, s.height, s.coarse, s.plain, s.eval_n
    key = records.digest(settings, inputs, question(task), DRAWING_CODE, records.versions())
    folder = cache / "data" / f"{task}-{key}"
    folder.mkdir(parents=True, exist_ok=True)

    def make(split: str, i: int) -> records.Row:
        """Every example has a seed of its own, so the test set is the same whatever the size of the training set."""
        rng = Random(f"{task} {split} {s.data_seed} {i}")
        problem = draw(rng, Slot(s.height, s.coarse, s.plain, split, i, s.data_seed, s.eval_n))
        example = Example(f"{task}-{split}-{i:05}", task, *problem)
        return records.to_row(records.store(example, folder), folder)

    # Chunk by chunk, so that a stopped run loses little.
    made: dict[str, list[Example]] = {"train": [], "test": []}
    with FileLock(folder / ".lock"):  # another run may be drawing the same set
        for split, count in counts(s, task).items():
            for chunk in progress([range(i, min(i + 200, count)) for i in range(0, count, 200)], f"draw {task}", len):
                path = folder / f"{split}-{chunk.start}-{chunk.stop}.json"
                rows = records.once(path, lambda: [make(split, i) for i in chunk])
                made[split] += [records.from_row(row, folder) for row in rows]
    return made["train"], made["test"]
