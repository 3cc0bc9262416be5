"""Which rows are trained on and which are held out. A picture, or a copy of it, belongs on one side."""

from collections import Counter
from collections.abc import Iterator, Sequence
from operator import itemgetter

import numpy as np
from more_itertools import map_reduce
from networkx.utils import UnionFind

from sources.images import Look
from tasks import Example, Split
from terminal import UserError, say

Keyed = tuple[Example, Sequence[str | Look]]  # rows that share a key stay together; a Look is shared with its copies


def split(keyed: Sequence[Keyed], n: int, eval_n: int) -> Split:
    """Hold out `eval_n` rows, or fewer if rows are few. Rows that share a picture or a clock time stay together."""
    spare = max(len(keyed) // 2, len(keyed) - n)  # training keeps half of the rows, or all `n` that it asked for

    # Pages of one form all look like copies of each other. Then only identical pictures can be kept together.
    labels = _labels(keyed, copies=True)
    may_leak = max(Counter(labels).values(), default=0) > 0.9 * len(keyed)
    if may_leak:
        labels = _labels(keyed, copies=False)

    # Rows of several pictures may be chained, each sharing one with the next. Then only equal sets can.
    if len(set(labels)) < 2:
        labels = [str(sorted(key.digest for key in keys if isinstance(key, Look))) for _, keys in keyed]
    groups = map_reduce(zip(labels, keyed), itemgetter(0), itemgetter(1)).values()
    if len(groups) < 2:
        raise UserError("all rows share one image, so none can be held out. Give at least two.")

    wanted = max(min(eval_n, spare), min(map(len, groups)))
    train: list[Keyed] = []
    test: list[Keyed] = []
    for group in groups:
        side = test if len(test) + len(group) <= wanted else train
        side += group
    if len(test) != eval_n:
        say(f"Holding out {len(test)} of {len(keyed)} rows, not {eval_n}: rows are few, or share images.")
    if may_leak:
        warn_of_leaks(train[:n], test)
    return without_keys(train[:n], test)


def without_keys(train: Sequence[Keyed], test: Sequence[Keyed]) -> Split:
    return [example for example, _ in train], [example for example, _ in test]


def warn_of_leaks(train: Sequence[Keyed], test: Sequence[Keyed]) -> None:
    """For a split that we did not choose. There, two photos of clocks may well show the same time."""
    keyed = [(example, [key for key in keys if key != example.answer]) for example, keys in (*train, *test)]
    labels = _labels(keyed, copies=True)
    trained_on = set(labels[: len(train)])
    leaked = [example for (example, _), label in zip(test, labels[len(train) :]) if label in trained_on]
    if leaked:
        say(
            f"Warning: {len(leaked)} of the {len(test)} held-out rows show an image that is also in the training rows, "
            f"or looks like a copy of one (first: {leaked[0].images[0]}). The gain will be overstated."
        )


def _labels(keyed: Sequence[Keyed], copies: bool) -> list[str]:
    """One for each row. Rows that must stay together have the same label."""
    names = [[key.digest if isinstance(key, Look) else key for key in keys] for _, keys in keyed]
    looks = {key.digest: key for _, keys in keyed for key in keys if isinstance(key, Look) and copies}

    # Join the keys of each row, and each picture with its copy.
    leader = UnionFind()
    for together in (*names, *_copies(list(looks.values()))):
        leader.union(*together)
    return [leader[row[0]] for row in names]


def _copies(looks: Sequence[Look]) -> Iterator[tuple[str, str]]:
    """Each picture with its nearest earlier one, if their thumbnails nowhere differ by an eighth of the contrast."""
    if not looks:
        return
    thumbnails = np.array([np.frombuffer(look.thumbnail, np.uint8) for look in looks], np.float32)
    centred = thumbnails - thumbnails.mean(0)  # which keeps the squares small enough for float32
    squares = (centred**2).sum(1)
    for start in range(1, len(looks), 256):
        stop = start + 256
        distances = squares[:stop] - 2 * centred[start:stop] @ centred[:stop].T  # less a constant in each row
        for i, row in enumerate(distances, start):
            nearest = int(row[:i].argmin())
            difference = np.abs(thumbnails[i] - thumbnails[nearest]).max()
            contrast = np.ptp(thumbnails[i, :1024])  # of its first part, which is grey
            if difference < contrast / 8 and looks[i].shows == looks[nearest].shows:
                yield looks[nearest].digest, looks[i].digest
