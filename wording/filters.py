"""Does a revision read as a first answer? Word patterns, for English."""

import re

from wording.spelling import last_box

BACKSTAGE = re.compile(
    r"(?<!with )(?<!in )(?<!as a )\breference\b(?! point)"
    r"|\b(?:draft|revis(?:ed|ion|ing)|correct(?:ed|ion)|i was wrong|my (?:mistake|error))\b"
    r"|\b(?:previous|earlier|original|initial|given|provided) (?:answer|attempt|response|solution)"
)
FILLER = set(
    "a an the is are it there so thus therefore final answer total correct right time of in this image".split()
)


def words(text: str) -> list[str]:
    return re.findall(r"\w+", text.lower())


def four_word_runs(text: str) -> set[tuple[str, ...]]:
    w = words(text)
    return set(zip(w, w[1:], w[2:], w[3:]))


def is_bare(revision: str, question: str = "") -> bool:
    reasoning = revision.replace(f"{{{last_box(revision)}}}", " ").replace("\\boxed", " ")
    return sum(word.isalpha() and word not in FILLER for word in words(reasoning)) < 3


def leaks(revision: str, question: str = "") -> bool:
    return bool(set(BACKSTAGE.findall(revision.lower())) - set(BACKSTAGE.findall(question.lower())))


def copies(revision: str, reference: str) -> bool:
    ours, theirs = four_word_runs(revision), four_word_runs(reference)
    return len(ours & theirs) > 0.7 * len(ours)
