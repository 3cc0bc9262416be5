"""A retention question, and how its short answer is scored. The benchmarks' scorers agree with lmms-eval's."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from rapidfuzz.distance import Levenshtein

from tasks import Example
from verifiers import last_box, read_count, read_text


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

    def score(self, response: str) -> float:
        answers = self.answers or [self.example.answer]
        return float(max(SCORERS[self.scorer](response.strip(), answer) for answer in answers))
