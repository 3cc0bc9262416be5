"""The questions that forgetting is measured on: the built-in probe or the user's own, and their scorers."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from math import ceil
from pathlib import Path
from random import Random

import keys
import records
from checks.short_answers import EITHER, options_of, read_text
from settings import Settings, defaults_for, is_miniature
from tasks import Example
from terminal import progress
from verifiers import last_box, read_count
from wording.templates import without_reasoning

# Scoring an answer. The benchmarks' scorers agree with lmms-eval's.

LETTER = "\nReply with the letter of the right option alone."
PHRASE = "\nReply with a single word or phrase."


def short(response: str, answer: str) -> bool:
    return read_text(last_box(response) or response) == read_text(answer)


def letter(response: str, answer: str) -> bool:
    """`B`, `b`, `(B)` or `B. cat`."""
    return response.startswith(f"{answer}.") or re.sub(r"[^\w ]", "", response).upper() == answer


def option(response: str, answer: str) -> bool:
    """A capital from A to D, looked for at the start, at the end, after "answer", standing alone, then anywhere."""
    places = (r"^\W*([A-D])\b", r"\b([A-D])\W*$", r"(?i:answer).*?([A-D])", r".*\b([A-D])\b", r".*([A-D])")
    return next((match[1] for place in places if (match := re.search(place, response))), "") == answer.upper()


def anls(response: str, answer: str) -> float:
    from rapidfuzz.distance import Levenshtein  # an extra, which only two benchmarks need

    a, b = (" ".join(text.lower().split()) for text in (response, answer))
    similarity = 1 - Levenshtein.distance(a, b) / max(len(response), len(answer), 1)
    return similarity if similarity >= 0.5 else 0


def relaxed(response: str, answer: str) -> bool:
    try:
        said, truth = (float(text.rstrip("%")) / (100 if text.endswith("%") else 1) for text in (response, answer))
        return abs(said - truth) / abs(truth) <= 0.05
    except (ValueError, ZeroDivisionError):
        return response.lower() == answer.lower()


def yes_no(response: str, answer: str) -> bool:
    said, truth = (text.lower().replace(".", "").strip() for text in (response, answer))
    return truth in said[:4] or said == truth[0]


def text(response: str, answer: str) -> bool:
    return response.lower().rstrip(".") == answer.lower()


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


SCORERS: dict[str, Callable[[str, str], float]] = {
    f.__name__: f for f in (short, letter, option, anls, relaxed, yes_no, text, lenient, choice)
}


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
    from synth import probe

    skills = [*probe.SKILLS] if s.plain else [*probe.SKILLS, *probe.PAGES]
    if s.retention == "easy":
        skills = probe.EASY
    each = max(1, s.retention_n // len(skills))
    code = keys.code_key([], keys.ours("synth/*"))
    folder = cache / "data" / f"probe-{keys.digest(s.height, skills, each, code, keys.versions())}"
    names = [(f"{skill}-{i}", skill) for skill in skills for i in range(each)]
    drawn = (
        Example(name, skill, *probe.draw(Random(f"probe {name}"), skill, s.height))
        for name, skill in progress(names, "draw probe")
    )
    examples = records.once_drawn(folder / "probe.json", drawn)
    scorers = dict.fromkeys([*probe.PAGES, *probe.EASY], "lenient") | {"diagram": "choice"}
    return [Question(example, scorers.get(example.task, "short")) for example in examples]


def suite(s: Settings, cache: Path, rows: Sequence[tuple[Example, str]] = ()) -> list[Question]:
    """The `rows` of a user's table, or else the probe. A table of open questions gets the usual probe beside them."""
    if not rows:
        return probe_suite(s, cache)
    own = _own_suite(rows)
    if any(question.example.answer for question in own):
        return own
    return own + probe_suite(replace(s, retention=defaults_for(s.model).retention), cache)


def _own_suite(rows: Sequence[tuple[Example, str]]) -> list[Question]:
    """Each row comes with its skill. One without an answer is an open question, and is asked as it is written."""
    rivals = frozenset(answer for example, _ in rows for answer in example.answer.split(EITHER))
    questions = []
    for number, (example, skill) in enumerate(rows):
        asked = example.question
        if example.answer:
            asked = without_reasoning(asked) + (LETTER if options_of(asked) else PHRASE)
        verifier = replace(example, boxes=False, rivals=rivals)
        shown = Example(f"own-{number}", skill, example.images, asked, example.answer)
        questions.append(Question(shown, verifier=verifier))
    return questions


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
