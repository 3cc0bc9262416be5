"""Ours, and not the paper's: signs that a right revision does not read as a first answer.

A target is learnt from the question alone. So a model that is trained on "Sorry, the reference says 6" learns to say
that to a user who has shown it no reference. Every run counts these signs. --filters drops a revision that shows one of
the first four, and --strict one that shows any.

A sign is only what the request to revise has caused, so whatever the draft or the question had already is none. The
signs are blunt on purpose: they miss some faults, and the telltale words are English.
"""

import re
from collections.abc import Sequence

from more_itertools import sliding_window

from verifiers import BOX, last_box

FILTERED = ("several boxes", "bare answer", "echoes the request", "telltale word")  # what --filters drops

TELLTALES = re.compile(
    r"\b(apolog|sorry|mistake|corrected|revised|previous|draft|reference|hint|ground truth|worked solution|not right)"
)
_FEW_WORDS = 10  # are too few to hold any reasoning
_ECHO = 7  # words in a row. An answer that only does as it was told shares fewer with the request
_COPIED = 0.7  # the share of a revision's runs of four words that make it a copy


def signs_in(revision: str, draft: str, question: str, reference: str, request: str, answer: str) -> list[str]:
    r"""The signs that a revision shows. `answer` is the right one in words, which the request may spell out.

    >>> draft = r"A black cat and a white cat lie on the sofa. \boxed{2}"
    >>> signs_in(r"Sorry. \boxed{3}", draft, "How many cats?", reference="", request="", answer="3")
    ['bare answer', 'telltale word']
    """
    shown = {
        "several boxes": has_several_boxes(revision, draft),
        "bare answer": is_bare(revision, draft),
        "echoes the request": echoes(revision, request, given=[draft, question, reference, answer]),
        "telltale word": tells(revision, given=[draft, question, answer]),
        "copies the reference": copies(revision, reference),
        "only the box changed": changes_only_the_box(revision, draft),
    }
    return [sign for sign in shown if shown[sign]]


def has_several_boxes(revision: str, draft: str) -> bool:
    """The wrong answer was left standing, and the right one was added after it."""
    return len(BOX.findall(revision)) > max(1, len(BOX.findall(draft)))


def is_bare(revision: str, draft: str) -> bool:
    """The draft reasoned its way to a box, and the revision has shed that reasoning."""
    enough = min(_FEW_WORDS, len(_reasoning(draft)) / 2)
    return bool(BOX.search(revision)) and len(_reasoning(revision)) < enough


def echoes(revision: str, request: str, given: Sequence[str]) -> bool:
    """It repeats a sentence of our instructions, which are the request without the `given` texts that fill it in."""
    instructions = set()
    for sentence in re.split(r"[.!?]\s|\n", request):
        instructions |= _runs(sentence, _ECHO)
    for text in given:
        instructions -= _runs(text, _ECHO)
    return bool(instructions & _runs(revision, _ECHO))


def tells(revision: str, given: Sequence[str]) -> bool:
    """It has a word that speaks of the correction, and that none of the `given` texts has."""
    used = set(TELLTALES.findall(revision.lower()))
    innocent = set(TELLTALES.findall("\n".join(given).lower()))
    return bool(used - innocent)


def copies(revision: str, reference: str) -> bool:
    """It is mostly the reference, so training on it is SFT."""
    ours = _runs(revision, 4)
    theirs = _runs(reference, 4)
    return len(ours & theirs) > _COPIED * len(ours)


def changes_only_the_box(revision: str, draft: str) -> bool:
    """The reasoning that led to a wrong answer now ends in the right one."""
    return bool(_reasoning(draft)) and _reasoning(revision) == _reasoning(draft)


def _words(text: str) -> list[str]:
    return re.findall(r"\w+", text.lower())


def _runs(text: str, length: int) -> set[tuple[str, ...]]:
    """Every stretch of so many words in a row."""
    return set(sliding_window(_words(text), length))


def _reasoning(response: str) -> list[str]:
    """The words outside the last box."""
    *before, rest = BOX.split(response)
    after = rest.removeprefix(last_box(response) or "")
    return _words(" ".join([*before, after]))
