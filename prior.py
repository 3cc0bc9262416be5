"""The prior questions, on which forgetting is measured: the built-in probe, its scorers, and the open questions."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from math import ceil
from pathlib import Path
from random import Random

import keys
import records
from settings import PROBES, Settings, is_miniature
from synth import probe
from tasks import Example
from terminal import progress
from verifiers import last_box, plain, read_count

# Scoring an answer


def short(response: str, answer: str) -> bool:
    """A word or a number alone, without regard to case, quotes or an article."""
    said = plain(last_box(response) or response).strip("\"'.!")
    return re.sub("^(?:the|an?) ", "", said) == plain(answer)


def lenient(response: str, answer: str) -> bool:
    """The probe's number or word in any dress, such as `$12.50`, `3 + 4 = 7` or `It is in May.`, but not a hedge."""
    said = (last_box(response) or response).rpartition("=")[2].lower()
    if re.search(r"\b(?:or|not)\b", said):
        return False
    if not answer[0].isdigit():
        return answer.lower() in re.findall(r"\w+", said) and not re.search(r"\band\b", said)

    # The last number that is not glued to a word, as the 500 of 500g is. A decimal comma has two digits after it.
    said = re.sub(r"(?<=\d),(?=\d{3})", "", said).replace(",", ".")
    numbers = re.findall(r"(?<![\w.])\d++(?:\.\d++)?+(?!\w)", said)
    return float(numbers[-1]) == float(answer) if numbers else read_count(said) == answer


def choice(response: str, answer: str) -> bool:
    """`answer` is a letter with its option, as in `B. Filter`. The letter decides, and without one the option does."""
    said = last_box(response) or response
    right, _, words = answer.partition(". ")
    lone = re.fullmatch(r"\W*([a-d])\W*", said)
    letters = {lone[1].upper()} if lone else set(re.findall(r"\b[A-D]\b", said))
    return letters == {right} if letters else lenient(said, words)


SCORERS: dict[str, Callable[[str, str], float]] = {"short": short, "lenient": lenient, "choice": choice}


@dataclass(frozen=True)
class Question:
    example: Example  # its `task` names the skill or benchmark. An open question has no `answer`
    scorer: str = "short"
    answers: Sequence[str] = ()  # where several are right
    category: str = ""  # a benchmark's score is the mean of its categories' scores
    pair: str = ""  # MME scores two questions together
    verifier: Example | None = field(default=None, compare=False)  # a user's question is judged as in training

    def score(self, response: str) -> float:
        if self.verifier:
            return float(self.verifier.accepts(response))
        answers = self.answers or [self.example.answer]
        return float(max(SCORERS[self.scorer](response.strip(), answer) for answer in answers))


# The questions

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
    skills = [*probe.SKILLS] if s.plain else [*probe.SKILLS, *probe.PAGES]
    if s.retention == "easy":
        skills = probe.EASY
    each = max(1, s.retention_n // len(skills))
    code = keys.code_key("synth/*")
    folder = cache / "data" / f"probe-{keys.digest(s.height, skills, each, code, keys.versions())}"
    names = [(f"{skill}-{i}", skill) for skill in skills for i in range(each)]
    drawn = (
        Example(name, skill, *probe.draw(Random(f"probe {name}"), skill, s.height))
        for name, skill in progress(names, "draw probe")
    )
    examples = records.once_drawn(folder / "probe.json", drawn)
    scorers = dict.fromkeys([*probe.PAGES, *probe.EASY], "lenient") | {"diagram": "choice"}
    return [Question(example, scorers.get(example.task, "short")) for example in examples]


def open_suite(s: Settings, cache: Path) -> list[Question]:
    """Questions that have no right answer, and do not ask for a brief one. The miniature has no English for them."""
    if is_miniature(s.model):
        return []
    count = min(_OPEN, ceil(s.retention_n / 2) or _OPEN)
    drawn = probe_suite(s if s.retention in PROBES else replace(s, retention_n=count), cache)

    questions = []
    for i in range(count):
        picture = drawn[i * len(drawn) // count].example.images[:1]
        asked = ((), _WITHOUT_A_PICTURE[i // 4]) if i % 4 == 3 else (picture, _ABOUT_A_PICTURE[i % 4])
        questions.append(Question(Example(f"open-{i}", "open", *asked, answer="")))
    return questions


def near_skills(s: Settings, questions: Sequence[Question], train: Sequence[Example] = ()) -> list[str]:
    """The skills whose pictures are of a kind that the run trains on. Only the probe has any.

    A dial is a dial and tiles are tiles, whatever their source. What is counted is flat shapes only if we drew it.
    """
    counts_shapes = not s.data or any(example.is_drawn for example in train if example.task == "counting")
    tasks = [task for task in s.task if task != "counting" or counts_shapes]
    near = {skill for task in tasks for skill in probe.NEAR.get(task, ())}
    skills = dict.fromkeys(question.example.task for question in questions if not question.verifier)
    return [skill for skill in skills if skill in near]
