"""The questions that forgetting is measured on: the built-in probe, the paper's eight benchmarks, or the user's own."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil
from pathlib import Path
from random import Random

import records
from settings import Settings, defaults_for, is_miniature
from sources.drawn import kept
from sources.scorers import Question
from synth import DRAWING_CODE
from tasks import Example
from terminal import progress

_OPEN = 32  # built-in open questions, at most. Every fourth has no picture
_ABOUT_A_PICTURE = ("Describe this image.", "What is in this picture?", "What can you say about what you see here?")
_WITHOUT_A_PICTURE = (
    "Why is the sky blue?",
    "How do I make a cup of tea?",
    "Tell me about elephants.",
    "What should I pack for a day in the mountains?",
    "Write a short story about a lost key.",
    "What is the difference between a lake and a river?",
    "How can I sleep better?",
    "Explain what a library is to a small child.",
)


def probe_suite(s: Settings, cache: Path) -> list[Question]:
    """An equal share of the questions for each skill, and at least one. The miniature gets no pages to read."""
    from synth import probe

    skills = [*probe.SKILLS] if s.plain else [*probe.SKILLS, *probe.PAGES]
    if s.retention == "easy":
        skills = probe.EASY
    each = max(1, s.retention_n // len(skills))
    folder = cache / "data" / f"probe-{records.digest(s.height, skills, each, DRAWING_CODE, records.versions())}"
    names = [(f"{skill}-{i}", skill) for skill in skills for i in range(each)]
    drawn = (
        Example(name, skill, *probe.draw(Random(f"probe {name}"), skill, s.height))
        for name, skill in progress(names, "draw probe")
    )
    examples = kept(folder / "probe.json", drawn)
    scorers = dict.fromkeys([*probe.PAGES, *probe.EASY], "lenient") | {"diagram": "choice"}
    return [Question(example, scorers.get(example.task, "short")) for example in examples]


def suite(s: Settings, cache: Path) -> list[Question]:
    """A table that has only open questions gets the model's usual probe beside them."""
    if s.retention in ("probe", "easy"):
        return probe_suite(s, cache)
    from sources.benchmarks import own_suite, paper_suite

    if s.retention == "paper":
        return paper_suite(s, cache)
    own = own_suite(Path(s.retention), cache)
    if any(question.example.answer for question in own):
        return own
    return own + probe_suite(replace(s, retention=defaults_for(s.model).retention), cache)


def open_suite(s: Settings, cache: Path) -> list[Question]:
    """Questions that have no right answer, and do not ask for a brief one. The miniature has no English for them."""
    if is_miniature(s.model):
        return []
    count = min(_OPEN, ceil(s.retention_n / 2) or _OPEN)
    probe = probe_suite(s if s.retention in ("probe", "easy") else replace(s, retention_n=count), cache)

    questions = []
    for i in range(count):
        picture = probe[i * len(probe) // count].example.images[:1]
        asked = ((), _WITHOUT_A_PICTURE[i // 4]) if i % 4 == 3 else (picture, _ABOUT_A_PICTURE[i % 4])
        questions.append(Question(Example(f"open-{i}", "open", *asked, answer="")))
    return questions


def near_skills(s: Settings, questions: Sequence[Question]) -> list[str]:
    """The skills whose pictures are of a kind that the run trains on. Only the probe has any.

    A dial is a dial and tiles are tiles, whatever their source. What is counted is flat shapes only if we drew it.
    """
    from synth import probe

    tasks = [task for task in s.task if task != "counting" or _counts_drawn_shapes(s)]
    near = {skill for task in tasks for skill in probe.NEAR.get(task, ())}
    skills = dict.fromkeys(q.example.task for q in questions if not q.example.id.startswith("own-"))
    return [skill for skill in skills if skill in near]


def _counts_drawn_shapes(s: Settings) -> bool:
    """Drawn for this run, or beforehand by data_gen.py, whose drawn rows alone have their split in their id."""
    if not s.data:
        return True
    source = s.data_for("counting")
    table = source / "train.jsonl" if source.is_dir() else source
    return table.is_file() and b"counting-train-" in table.read_bytes()
