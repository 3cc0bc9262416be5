"""The paper's public data: its training sets as the rows of an ordinary table, and its eight benchmarks."""

import re
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path
from random import Random
from string import ascii_uppercase
from typing import Any

from more_itertools import flatten, map_reduce

from engine.images import open_image
from prior import Question
from settings import Settings
from sources.image_cells import Pictures
from sources.retention import LETTER, PHRASE
from sources.tables import Row, Rows
from tasks import Example
from terminal import UserError, need, progress
from wording.templates import question

HUB = {  # ids move; --hub NAME=ID replaces one
    "pixmo": "allenai/pixmo-count",
    "clocks": "migonsa/analog_clocks_combinations_for_finetuning",
    "AI2D": "lmms-lab-encoder/ai2d",
    "DocVQA": "lmms-lab-encoder/DocVQA",
    "InfoVQA": "lmms-lab-encoder/DocVQA",
    "ChartQA": "lmms-lab-encoder/ChartQA",
    "MME": "lmms-lab-encoder/MME",
    "MMStar": "Lin-Chen/MMStar",
    "RealWorldQA": "lmms-lab-encoder/RealWorldQA",
    "ScienceQA": "lmms-lab-encoder/ScienceQA",
}


def hub_ids(overrides: Sequence[str]) -> dict[str, str]:
    pairs = dict(pair.partition("=")[::2] for pair in overrides)
    if not set(pairs) <= set(HUB) or not all(pairs.values()):
        raise UserError(f"--hub takes NAME=ID, where NAME is one of {', '.join(HUB)}.")
    return HUB | pairs


def load(name: str, overrides: Sequence[str], split: str, config: str | None = None) -> Any:
    """One split of a data set on the hub or in a folder, with its images left as bytes."""
    datasets = need("datasets", "datasets")
    source = hub_ids(overrides)[name]
    try:  # naming the split's files spares downloading the others
        files = datasets.load_dataset_builder(source, config).config.data_files[split]
        table = datasets.load_dataset(
            source, config, data_files={split: list(files)}, split=split, verification_mode="no_checks"
        )
        return table.cast_column("image", datasets.Image(decode=False)) if "image" in table.column_names else table
    except Exception as error:  # the library has no common class for a missing id, split or network
        remedy = f"If it has moved, pass --hub {name}=ID."
        raise UserError(f"cannot load {name} from {source} ({error!r:.200}). {remedy}") from None


def hub_rows(name: str, overrides: Sequence[str]) -> Rows:
    for number, row in enumerate(load(name, overrides, "train"), 1):
        yield f"{name}, row {number}", row


def standard_clocks(rows: Rows) -> Rows:
    """The analog clocks set mixes in distorted faces, and its own question asks for no box. Other tables pass."""
    for where, row in rows:
        if "type" not in row or "question" not in row or "reference" in row:
            yield where, row
        elif row["type"] == "base":
            yield where, row | {"question": question("clock")}
        else:
            yield where, {"skip": "their type is not base (for a table of your own, pass --columns type=)"}


# The benchmarks

BENCHMARKS = {  # config, split
    "AI2D": (None, "test"),
    "DocVQA": ("DocVQA", "validation"),
    "InfoVQA": ("InfographicVQA", "validation"),
    "ChartQA": (None, "test"),
    "MME": (None, "test"),
    "MMStar": (None, "val"),
    "RealWorldQA": (None, "test"),
    "ScienceQA": ("ScienceQA-IMG", "test"),
}


def from_benchmark(name: str, row: Row, images: tuple[Path, ...], number: int) -> Question:
    """A benchmark's row, asked as lmms-eval asks it but for the wording of the last line."""
    asked = row["question"].strip()

    def example(text: str, answer: object) -> Example:
        return Example(f"{name}-{number}", name, images, text, str(answer))

    if name in ("AI2D", "ScienceQA"):
        choices = row["options" if name == "AI2D" else "choices"]
        options = [f"{letter}. {choice}" for letter, choice in zip(ascii_uppercase, choices)]
        hint = [f"Context: {row['hint']}"] if row.get("hint") else []
        asked = "\n".join([*hint, asked, *options])
        return Question(example(asked + LETTER, ascii_uppercase[int(row["answer"])]), "letter")
    if name in ("DocVQA", "InfoVQA"):
        return Question(example(asked + PHRASE, row["answers"][0]), "anls", row["answers"])
    if name == "ChartQA":
        return Question(example(asked + PHRASE, row["answer"]), "relaxed")

    answer = str(row.get("answer")).strip()
    if name == "MME":
        # Our closing request takes the place of the question's own.
        asked = re.sub(r"Please answer yes or no\.?$", "", asked, flags=re.IGNORECASE).rstrip()
        return Question(example(asked + PHRASE, answer), "yes_no", (), row["category"], str(row["question_id"]))
    if name == "MMStar":
        return Question(example(asked + LETTER, answer), "option", category=row["l2_category"])

    # RealWorldQA's questions carry their own instruction.
    is_a_letter = row["answer"].strip().upper() in ("A", "B", "C", "D")
    return Question(example(asked, answer), "option" if is_a_letter else "text")


def benchmark(name: str, n: int, hub: Sequence[str], cache: Path) -> list[Question]:
    """About `n` rows, always the same ones, taken from the categories in turn and in whole pairs."""
    config, split = BENCHMARKS[name]
    table = load(name, hub, split, config)
    asked = [from_benchmark(name, row, (), i) for i, row in enumerate(table.remove_columns("image"))]
    shuffled = []
    for rows in map_reduce(range(len(asked)), lambda i: asked[i].category).values():
        units = list(map_reduce(rows, lambda i: asked[i].pair or i).values())
        shuffled.append(Random(0).sample(units, len(units)))
    chosen: list[int] = []
    for turn in zip_longest(*shuffled, fillvalue=()):
        if not n or len(chosen) < n:
            chosen += flatten(turn)
    questions = []
    for i in progress(sorted(chosen), name):
        row = table[i]
        images = tuple(map(Path, Pictures(Path(), cache).of(row["image"])))
        open_image(images[0])
        questions.append(from_benchmark(name, row, images, i))
    if not questions:
        raise UserError("it has no rows")
    return questions


def paper_suite(s: Settings, cache: Path) -> list[Question]:
    """All eight, or an error that names each one missing: a mean of fewer would not be the paper's."""
    need("rapidfuzz", "rapidfuzz")
    questions = []
    problems = []
    for name in BENCHMARKS:
        try:
            questions += benchmark(name, s.retention_n, s.hub, cache)
        except UserError as error:
            problems.append(f"{name}: {error}")
        except (LookupError, ValueError) as error:
            problems.append(f"{name}: its columns are not as expected ({error!r:.100})")
    if problems:
        raise UserError("--retention paper needs all eight benchmarks.\n  " + "\n  ".join(problems))
    return questions
