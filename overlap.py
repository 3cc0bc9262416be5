"""Nothing is measured on what was trained on. This is the one rule for when two examples overlap.

A held-out example overlaps another that shows one of its pictures or a copy of it, or has its origin. A prior question
overlaps only one that has both its pictures and its question.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import compress
from pathlib import Path
from typing import TypeVar

from more_itertools import flatten

from keys import digest
from synth.jigsaw import order_of
from tasks import Example
from terminal import UserError, say
from verifiers import read_matrix
from wording.templates import classes_of, without_instructions

T = TypeVar("T")
Picture = tuple[Path, ...]  # one file, or a puzzle's tiles in their order: any two puzzles may share a tile of sky
Copies = Callable[[Sequence[Picture], Sequence[Picture]], Iterable[tuple[Picture, Picture]]]  # finds them, in pairs
_ENOUGH = 32  # examples. Fewer are too few if they are also under a quarter of what there was


def pictures(example: Example) -> list[Picture]:
    if example.task == "jigsaw" and len(example.images) == 4 and read_matrix(example.answer):
        return [tuple(example.paths[tile - 1] for tile in order_of(example.answer))]
    return [(path,) for path in example.paths]


def marks(examples: Sequence[Example]) -> list[set[str]]:
    """What each must not share: its pictures' content, its origin, and a drawn clock's time.

    A picture that most examples show beside one of their own, such as a legend, is no mark.
    """
    shown = [{digest(*picture) for picture in pictures(example)} for example in examples]
    times_shown = Counter(flatten(shown))
    half = max(2, len(examples) / 2)
    common = {mark for mark, times in times_shown.items() if times > half}

    found = []
    for example, own in zip(examples, shown):
        telling = (own - common) or own
        time = example.answer if example.task == "clock" and example.is_drawn else ""
        found.append((telling | {example.origin, time}) - {""})
    return found


def copied(these: Sequence[Example], those: Sequence[Example], copies: Copies) -> Iterator[tuple[str, str]]:
    """The marks of a picture and of its copy. Two pictures that have different answers to one question are none."""
    answers: dict[Picture, dict[str, str]] = defaultdict(dict)
    for example in (*these, *those):
        for picture in pictures(example) if example.task != "jigsaw" else ():  # whose answer is only the shuffle
            answers[picture][example.question] = example.answer
    for one, other in copies(list(flatten(map(pictures, these))), list(flatten(map(pictures, those)))):
        if all(answers[other].get(question, answer) == answer for question, answer in answers[one].items()):
            yield digest(*one), digest(*other)


def showing_the_same(these: Sequence[Example], those: Sequence[Example], copies: Copies) -> list[bool]:
    """For each of these, whether it shares a mark with any of those, or shows a copy of one of their pictures."""
    found = marks([*these, *those])
    ours = found[: len(these)]
    taken = set(flatten(found[len(these) :]))
    taken |= {one for one, other in copied(these, those, copies) if other in taken}
    taken |= {example.origin for example, own in zip(these, ours) if own & taken}  # and all else of that origin
    return [bool(own & taken) for own in ours]


def asking_the_same(these: Sequence[Example], those: Sequence[Example], copies: Copies) -> list[bool]:
    """For each of these, whether any of those has the same pictures and the same question."""

    def wording(example: Example) -> str:
        return " ".join(re.findall(r"\w+", without_instructions(example.question).lower()))

    def files(examples: Sequence[Example]) -> list[Picture]:
        return [(path,) for example in examples if wording(example) in in_both for path in example.paths]

    in_both = set(map(wording, these)) & set(map(wording, those))
    original = {copy: other for (copy,), (other,) in copies(files(these), files(those))}
    asked = {digest(wording(example), example.paths) for example in those}
    return [digest(wording(e), [original.get(path, path) for path in e.paths]) in asked for e in these]


def without(items: Sequence[T], overlaps: Sequence[bool], what: str, why: str) -> list[T]:
    """The items that do not overlap. Says how many do, and refuses if too few are left."""
    left = list(compress(items, [not overlap for overlap in overlaps]))
    found = f"{len(items) - len(left):,} of the {len(items):,} {what}"
    if len(left) < min(_ENOUGH, len(items) / 4):
        raise UserError(f"{found} {why}, and too few are left. Keep what is measured apart from what is trained on.")
    refuse_to_lose_a_class(items, left, f"all its {what} {why}")
    if len(left) < len(items):
        say(f"Left out {found}, since they {why}.")
    return left


def refuse_to_lose_a_class(before: Iterable[object], after: Iterable[object], why: str) -> None:
    """A class that is missing from either side would be neither learnt nor measured, and no total would show that."""

    def classes(items: Iterable[object]) -> set[str]:
        return {item.answer for item in items if isinstance(item, Example) and classes_of(item.question)}

    if lost := classes(before) - classes(after):
        remedy = "Give it other pictures, or remove it. If an id ties its rows together, --columns group= parts them."
        raise UserError(f"the class {min(lost)} would be lost, since {why}. {remedy}")
