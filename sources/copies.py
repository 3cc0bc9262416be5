"""Among many pictures, those that are copies of one another: scaled, or saved again."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from more_itertools import chunked

from overlap import Picture
from sources.images import in_grey, is_copy, look_at

MANY = 10  # pictures. So many are rarely all copies of one
_NEAR = 5  # levels of grey, by which the thumbnails of a picture and its copy differ at most, on average
_ALIKE = 128  # so many such pictures are ranked


def copies(these: Sequence[Picture], those: Sequence[Picture], many: int = 0) -> Iterator[tuple[Picture, Picture]]:
    """Pairs of one of these and its copy among those. By default, `many` look-alikes are fewer in a small source."""
    wanted = set(those)
    for tiles in set(map(len, these)) & set(map(len, those)):
        ours = [picture for picture in dict.fromkeys(these) if len(picture) == tiles]
        everything = [picture for picture in dict.fromkeys([*these, *those]) if len(picture) == tiles]
        crowd = many or min(max(4, len(everything) // 5), MANY)
        for picture, likest in zip(ours, _likest(ours, everything, crowd)):
            yield from ((picture, other) for other in likest if other in wanted and all(map(is_copy, picture, other)))


def _likest(ours: Sequence[Picture], everything: Sequence[Picture], many: int) -> Iterator[list[Picture]]:
    """For each of ours, the few others that are worth a close look.

    A picture that is as like `many` others as it is like its nearest is a look-alike, such as a frame from a fixed
    camera. It has no copy but one with the very same pixels.
    """

    def thumbnails(side: Sequence[Picture]) -> np.ndarray:
        return np.array([np.concatenate([look_at(path).thumbnail for path in picture]) for picture in side], float)

    @cache
    def finer(picture: Picture) -> np.ndarray:  # pages of one form have the same thumbnail
        return np.array([in_grey(path, (128, 128)) for path in picture], np.int16)

    @cache
    def pixels(picture: Picture) -> list[str]:
        return [look_at(path).digest for path in picture]

    b = thumbnails(everything)
    squares = (b**2).sum(1)
    for group in chunked(ours, 256):
        a = thumbnails(group)
        for picture, distances in zip(group, (a**2).sum(1, keepdims=True) - 2 * a @ b.T + squares):
            close = np.flatnonzero(distances < _NEAR**2 * b.shape[1])
            near = [everything[i] for i in close[distances[close].argsort()[:_ALIKE]] if everything[i] != picture]
            if len(near) >= many:
                gaps = {other: np.abs(finer(picture) - finer(other)).max() for other in near}
                near.sort(key=gaps.__getitem__)
                if gaps[near[many - 1]] <= 1.5 * gaps[near[0]] + 1:
                    near = [other for other in near if pixels(other) == pixels(picture)]
                near = [other for other in near[:many] if gaps[other] <= np.ptp(finer(picture)) / 4]  # or it is no copy
            yield near[:many]
