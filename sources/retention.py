"""Prior questions from elsewhere: a user's own, and the scorers of the paper's benchmarks."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from checks.short_answers import options_of
from prior import SCORERS, Question, near_skills, probe_suite
from settings import Settings, defaults_for
from tasks import Example
from wording.templates import EITHER, without_reasoning

__all__ = ["near_skills", "suite"]

# The benchmarks' scorers, which agree with lmms-eval's

LETTER = "\nReply with the letter of the right option alone."
PHRASE = "\nReply with a single word or phrase."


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


SCORERS |= {scorer.__name__: scorer for scorer in (letter, option, anls, relaxed, yes_no, text)}


# A user's own questions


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
