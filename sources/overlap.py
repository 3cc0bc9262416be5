"""Nothing is measured on what was trained on. This is the one rule for when two examples overlap.

A held-out example overlaps another that shows one of its pictures, or a copy of it. A prior question overlaps only one
that has both its pictures and its question. Pictures that only look alike, such as pages of one form, are different.
"""

import re
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import compress
from pathlib import Path
from typing import TypeVar

import numpy as np
from more_itertools import chunked, flatten

from keys import digest
from sources.images import in_grey, is_copy, look_at
from synth.jigsaw import order_of
from tasks import Example
from terminal import UserError, say
from verifiers import read_matrix
from wording.templates import without_instructions

T = TypeVar("T")
Picture = tuple[Path, ...]  # one file, or a puzzle's tiles in their order: any two puzzles may share a tile of sky
_NEAR = 5  # levels of grey, by which the thumbnails of a picture and its copy differ at most, on average
_ALIKE = 512  # so many such pictures are ranked
_NEAREST = 4  # and so many of the first are compared closely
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
    if re.fullmatch(r"clock-(?:train|test)-\d+", example.id):
        found.add(example.answer)
    return found


def showing_the_same(these: Sequence[Example], those: Sequence[Example], closely: bool) -> list[bool]:
    """For each of these, whether it shares a picture with any of those. Looking `closely` also finds copies."""
    taken = set(flatten(map(marks, those)))
    if closely:
        found = copies(list(flatten(map(pictures, these))), list(flatten(map(pictures, those))))
        taken |= {digest(*picture) for picture, _ in found}
    taken |= {example.origin for example in these if example.origin and marks(example) & taken}  # its other crops
    return [bool(marks(example) & taken) for example in these]


def asking_the_same(these: Sequence[Example], those: Sequence[Example]) -> list[bool]:
    """For each of these, whether any of those has the same pictures and the same question."""

    def wording(example: Example) -> str:
        return " ".join(re.findall(r"\w+", without_instructions(example.question).lower()))

    def files(examples: Sequence[Example]) -> list[Picture]:
        return [(path,) for example in examples if wording(example) in in_both for path in example.paths]

    in_both = set(map(wording, these)) & set(map(wording, those))
    original = {copy: other for (copy,), (other,) in copies(files(these), files(those))}
    asked = {digest(wording(example), example.paths) for example in those}
    return [digest(wording(e), [original.get(path, path) for path in e.paths]) in asked for e in these]


def copies(these: Sequence[Picture], those: Sequence[Picture]) -> Iterator[tuple[Picture, Picture]]:
    """Pairs of one of these and one of those, of which one is the other scaled or saved again."""
    for tiles in set(map(len, these)) & set(map(len, those)):
        ours = [picture for picture in dict.fromkeys(these) if len(picture) == tiles]
        theirs = [picture for picture in dict.fromkeys(those) if len(picture) == tiles]
        for picture, likest in zip(ours, _likest(ours, theirs)):
            yield from ((picture, other) for other in likest if other != picture and all(map(is_copy, picture, other)))


def _likest(ours: Sequence[Picture], theirs: Sequence[Picture]) -> Iterator[list[Picture]]:
    """For each of ours, the few of theirs that are worth a close look."""

    def thumbnails(side: Sequence[Picture]) -> np.ndarray:
        return np.array([np.concatenate([look_at(path).thumbnail for path in picture]) for picture in side], float)

    @cache
    def finer(picture: Picture) -> np.ndarray:
        return np.array([in_grey(path, (128, 128)) for path in picture], np.int16)

    b = thumbnails(theirs)
    squares = (b**2).sum(1)
    for group in chunked(ours, 256):
        a = thumbnails(group)
        for picture, distances in zip(group, (a**2).sum(1, keepdims=True) - 2 * a @ b.T + squares):
            near = [theirs[i] for i in distances.argsort()[:_ALIKE] if distances[i] < _NEAR**2 * b.shape[1]]
            if len(near) > _NEAREST:  # pages of one form have the same thumbnail
                near.sort(key=lambda other: np.abs(finer(picture) - finer(other)).max())
            yield near[:_NEAREST]


def without(items: Sequence[T], overlaps: Sequence[bool], what: str, why: str) -> list[T]:
    """The items that do not overlap. Says how many do, and refuses if too few are left."""
    left = list(compress(items, [not overlap for overlap in overlaps]))
    found = f"{len(items) - len(left):,} of the {len(items):,} {what}"
    if len(left) < min(_ENOUGH, len(items) / 4):
        raise UserError(f"{found} {why}, and too few are left. Keep what is measured apart from what is trained on.")
    if len(left) < len(items):
        say(f"Left out {found}, since they {why}.")
    return left
