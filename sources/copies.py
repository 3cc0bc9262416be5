"""Among many pictures, those that are copies of one another."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from more_itertools import chunked

from overlap import Picture
from sources.images import in_grey, is_copy, look_at

_NEAR = 5  # levels of grey, by which the thumbnails of a picture and its copy differ at most, on average
_ALIKE = 512  # so many such pictures are ranked
_NEAREST = 4  # and so many of the first are compared closely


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
