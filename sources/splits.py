"""Our own split of a source: which rows are trained on, and which are held out."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import TypeVar

from more_itertools import flatten, map_reduce
from networkx.utils import UnionFind

import overlap
from keys import digest
from sources.copies import copies
from tasks import Example, Split
from terminal import UserError, say
from wording.templates import classes_of

T = TypeVar("T")


def split(examples: Sequence[Example], n: int, eval_n: int) -> Split:
    """Hold out `eval_n` rows, or fewer if rows are few. Each class of a closed set is held out in proportion."""
    groups = linked(examples)
    if len(groups) < 2:  # rows of several pictures may be chained. The rule for overlaps then drops the links
        groups = list(map_reduce(examples, lambda example: digest(sorted(overlap.marks(example)))).values())
        eval_n = min(eval_n, max(1, len(examples) // 4))
    if len(groups) < 2:
        raise UserError("all rows share one image, so none can be held out. Give at least two.")

    # Training keeps half of the rows, or all `n` that it asked for.
    spare = max(len(examples) // 2, len(examples) - n)
    wanted = max(min(eval_n, spare), min(map(len, groups)))
    room = _shares(examples, wanted) if classes_of(examples[0].question) else {}

    train: list[Example] = []
    test: list[Example] = []
    groups_of = Counter(group[0].answer for group in groups)
    for group in groups:
        if room:
            name = group[0].answer
            is_its_first = groups_of.pop(name, 0) > 1  # which is held out whatever its size
            fits = is_its_first or len(group) <= room[name]
            room[name] -= fits * len(group)
        else:
            fits = len(test) + len(group) <= wanted
        (test if fits else train).extend(group)
    if not test:  # every class is one group
        test = groups[0]
        train = train[len(test) :]
    if len(test) != eval_n:
        say(f"Holding out {len(test)} of {len(examples)} rows. --eval-n sets how many, but training keeps about half.")
    return train[:n], test


def _shares(examples: Sequence[Example], wanted: int) -> dict[str, int]:
    """How many rows of each class to hold out: one at least, if another is left to train on."""
    sizes = Counter(example.answer for example in examples)
    shares = {name: min(1, size - 1) for name, size in sizes.items()}
    for _ in range(wanted - sum(shares.values())):
        shares[min(sizes, key=lambda name: (shares[name] + 1) / sizes[name])] += 1
    return {name: min(share, sizes[name] - 1) for name, share in shares.items()}


def linked(examples: Sequence[Example]) -> list[list[Example]]:
    """The groups of rows that must stay on one side: they share a picture, a copy of it, or a clock's time."""
    marks = [[*overlap.marks(e), *[e.answer] * (e.task == "clock")] for e in examples]
    pictures = list(flatten(map(overlap.pictures, examples)))
    leader = UnionFind()
    for together in marks:
        leader.union(*together)
    for picture, other in copies(pictures, pictures):
        leader.union(digest(*picture), digest(*other))

    groups: dict[str, list[Example]] = {}
    for example, own in zip(examples, marks):
        groups.setdefault(leader[own[0]], []).append(example)
    return list(groups.values())


def in_proportion(rows: Sequence[T], class_of: Callable[[T], str]) -> list[T]:
    """In such an order that the first few, however many, hold two of each class and then each in proportion."""
    places = []
    for members in map_reduce(rows, class_of).values():
        places += [(rank if rank < 2 else 2 + rank / len(members), row) for rank, row in enumerate(members)]
    return [row for _, row in sorted(places, key=lambda pair: pair[0])]
