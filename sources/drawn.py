"""A task's own problems, drawn from a seed or cut from photos, and kept in the cache."""

from pathlib import Path
from random import Random

from filelock import FileLock

import records
from settings import Settings
from sources.photos import open_photo, random_crop, split_photos
from synth import DRAWING_CODE, Slot, jigsaw
from tasks import TASKS, Example
from terminal import UserError, progress
from wording.templates import question


def synthesize(s: Settings, task: str, cache: Path) -> tuple[list[Example], list[Example]]:
    """Every example has a seed of its own, so the test set is the same whatever the size of the training set."""
    draw = TASKS[task].draw
    if not draw:
        raise UserError(f"the task {task} has no generator. Give it a table of questions with --data.")
    counts = {"train": s.prompts_for(task), "test": s.eval_n}
    photos = split_photos(s.images, counts, s.data_seed, cache) if s.images and task == "jigsaw" else {}

    def make(split: str, i: int) -> Example:
        rng = Random(f"{task} {split} {s.data_seed} {i}")
        if photos:
            use, which = divmod(i, len(photos[split]))
            photo = open_photo(photos[split][which], s.height)
            problem = jigsaw.puzzle(rng, random_crop(rng, photo) if use else photo, s.height, s.plain)
        else:
            problem = draw(rng, Slot(s.height, s.coarse, s.plain, split, i, s.data_seed, s.eval_n))
        return records.store(Example(f"{task}-{split}-{i:05}", task, *problem), folder)

    # A task's own generator may be anywhere, so its file is part of the key too.
    code = [*DRAWING_CODE, *filter(Path.is_file, [Path(getattr(getattr(draw, "__code__", None), "co_filename", ""))])]
    key = records.digest(
        s.data_seed, s.height, s.coarse, s.plain, s.eval_n, photos, question(task), code, records.versions()
    )
    folder = cache / "data" / f"{task}-{key}"
    folder.mkdir(parents=True, exist_ok=True)
    made: dict[str, list[Example]] = {"train": [], "test": []}
    with FileLock(folder / ".lock"):  # another run may be drawing the same set
        for split, count in counts.items():
            for chunk in progress([range(i, min(i + 200, count)) for i in range(0, count, 200)], f"draw {task}", len):
                path = folder / f"{split}-{chunk.start}-{chunk.stop}.json"
                rows = records.once(path, lambda: [records.to_row(make(split, i), folder) for i in chunk])
                made[split] += [records.from_row(row, folder) for row in rows]
    return made["train"], made["test"]
