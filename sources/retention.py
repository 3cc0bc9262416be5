"""The questions that forgetting is measured on: the built-in probe, the paper's eight benchmarks, or the user's own."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from random import Random

from filelock import FileLock

import records
from legacy import keep_released_names
from records import Row
from settings import Settings
from sources.scorers import SCORERS
from synth import DRAWING_CODE
from tasks import Example
from terminal import progress


@dataclass(frozen=True)
class Question:
    example: Example  # its `task` names the skill or benchmark
    scorer: str = "short"
    answers: Sequence[str] = ()  # where several are right
    category: str = ""  # a benchmark's score is the mean of its categories' scores
    pair: str = ""  # MME scores two questions together

    def score(self, response: str) -> float:
        answers = self.answers or [self.example.answer]
        return float(max(SCORERS[self.scorer](response.strip(), answer) for answer in answers))


def probe_suite(s: Settings, cache: Path) -> list[Question]:
    """An equal share of the questions for each skill, and at least one. The miniature gets no pages to read."""
    from synth import probe

    skills = [*probe.SKILLS] if s.plain else [*probe.SKILLS, *probe.PAGES]
    if s.retention == "easy":
        skills = probe.EASY
    each = max(1, s.retention_n // len(skills))
    folder = cache / "data" / f"probe-{records.digest(s.height, skills, each, DRAWING_CODE, records.versions())}"
    folder.mkdir(parents=True, exist_ok=True)

    def draw() -> list[Row]:
        names = [(f"{skill}-{i}", skill) for skill in skills for i in range(each)]
        drawn = (
            Example(name, skill, *probe.draw(Random(f"probe {name}"), skill, s.height))
            for name, skill in progress(names, "draw probe")
        )
        return [records.to_row(records.store(example, folder), folder) for example in drawn]

    with FileLock(folder / ".lock"):
        examples = [records.from_row(row, folder) for row in records.once(folder / "probe.json", draw)]
    scorers = dict.fromkeys([*probe.PAGES, *probe.EASY], "lenient") | {"diagram": "choice"}
    return [Question(example, scorers.get(example.task, "short")) for example in examples]


def suite(s: Settings, cache: Path) -> list[Question]:
    if s.retention in ("probe", "easy"):
        return probe_suite(s, cache)
    from sources.benchmarks import own_suite, paper_suite

    return paper_suite(s, cache) if s.retention == "paper" else own_suite(Path(s.retention), cache)


def near_skills(s: Settings, questions: Sequence[Question]) -> list[str]:
    """The skills whose pictures are of a kind that the run trains on. Only the probe has any.

    A dial is a dial and tiles are tiles, whatever their source. What is counted is flat shapes only if we drew it.
    """
    if s.retention not in ("probe", "easy"):
        return []
    from synth import probe

    tasks = [task for task in s.task if task != "counting" or _counts_drawn_shapes(s)]
    near = {skill for task in tasks for skill in probe.NEAR.get(task, ())}
    skills = dict.fromkeys(question.example.task for question in questions)
    return [skill for skill in skills if skill in near]


def _counts_drawn_shapes(s: Settings) -> bool:
    """Drawn for this run, or beforehand by data_gen.py, whose drawn rows alone have their split in their id."""
    if not s.data:
        return True
    source = s.data_for("counting")
    table = source / "train.jsonl" if source.is_dir() else source
    return table.is_file() and b"counting-train-" in table.read_bytes()


keep_released_names(__name__)
