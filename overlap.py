"""Nothing is measured on what was trained on. This is the one rule for when two examples overlap.

A held-out example overlaps another that shows one of its pictures, or a copy of it. A prior question overlaps only one
that has both its pictures and its question. Pictures that only look alike, such as pages of one form, are different.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from pathlib import Path
from typing import TypeVar

from more_itertools import flatten

from keys import digest
from synth.jigsaw import order_of
from tasks import Example
from terminal import UserError, say
from verifiers import read_matrix
from wording.templates import without_instructions

T = TypeVar("T")
Picture = tuple[Path, ...]  # one file, or a puzzle's tiles in their order: any two puzzles may share a tile of sky
Copies = Callable[[Sequence[Picture], Sequence[Picture]], Iterable[tuple[Picture, Picture]]]  # finds them, in pairs
_ENOUGH = 32  # examples. Fewer are too few if they are also under a quarter of what there was


def pictures(example: Example) -> list[Picture]:
    if example.task == "jigsaw" and len(example.images) == 4 and read_matrix(example.answer):
        return [tuple(example.paths[tile - 1] for tile in order_of(example.answer))]
    return [(path,) for path in example.paths]


def marks(example: Example) -> set[str]:
    """What it must not share: its pictures' content, the photo that they were made from, and a drawn clock's time."""
    found = {digest(*picture) for picture in pictures(example)}
    if example.origin:
        found.add(example.origin)
    if example.task == "clock" and example.is_drawn:
        found.add(example.answer)
    return found


def showing_the_same(these: Sequence[Example], those: Sequence[Example], copies: Copies) -> list[bool]:
    """For each of these, whether it shares a picture with any of those."""
    taken = set(flatten(map(marks, those)))
    found = copies(list(flatten(map(pictures, these))), list(flatten(map(pictures, those))))
    taken |= {digest(*picture) for picture, _ in found}
    taken |= {example.origin for example in these if example.origin and marks(example) & taken}  # its other crops
    return [bool(marks(example) & taken) for example in these]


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
    if len(left) < len(items):
        say(f"Left out {found}, since they {why}.")
    return left
