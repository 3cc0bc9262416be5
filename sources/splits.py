"""Our own split of a source: which rows are trained on, and which are held out."""

from collections import Counter
from collections.abc import Callable, Sequence, Set
from functools import partial
from pathlib import Path
from typing import TypeVar

from more_itertools import map_reduce
from networkx.utils import UnionFind

import overlap
import records
from keys import digest, sha256
from sources.copies import copies
from tasks import Example, Split
from terminal import UserError, say
from wording.templates import classes_of

T = TypeVar("T")


def content(image: object) -> str:
    """What tells a picture from others, wherever its file lies. One from within a table is named after its content."""
    if not isinstance(image, Path):
        return str(image)  # a link
    return sha256(image)[:24] if image.is_file() else image.name


def met_by(adapter: Path | None) -> set[str]:
    trained = records.trained_on(adapter)[0] if adapter else []
    return {content(path) for example in trained for path in example.paths}


def in_steady_order(rows: Sequence[T], example_of: Callable[[T], Example], seed: int, met: Set[str] = set()) -> list[T]:
    """By content, so that one more row moves no other. Those whose pictures an adapter has `met` come last."""

    def place(row: T) -> tuple[bool, str]:
        shown = list(map(content, example_of(row).images))
        return met >= set(shown), digest(seed, shown, example_of(row).question.partition("\n")[0])

    return sorted(rows, key=place)


def split(examples: Sequence[Example], n: int, eval_n: int, met: Set[str] = set()) -> Split:
    """Hold out `eval_n` rows, or fewer if rows are few. Each class of a closed set is held out in proportion."""
    groups = linked(examples)
    if len(groups) < 2:  # rows of several pictures may be chained. The rule for overlaps then drops the links
        groups = list(map_reduce(examples, lambda example: digest(example.paths)).values())
        eval_n = min(eval_n, max(1, len(examples) // 4))
    if len(groups) < 2:
        raise UserError("all rows share one image, so none can be held out. Give at least two.")

    if met:
        groups.sort(key=lambda group: any(met >= set(map(content, example.images)) for example in group))

    # Training keeps half of the rows, or all `n` that it asked for.
    spare = max(len(examples) // 2, len(examples) - n)
    wanted = max(min(eval_n, spare), min(map(len, groups)))
    room = _shares(examples, wanted) if classes_of(examples[0].question) else {}

    train: list[Example] = []
    test: list[Example] = []
    by_class = map_reduce(groups, lambda group: group[0].answer)
    for name, own in by_class.items() if room else ():
        if own[1:]:  # its smallest group is held out, whatever its size
            room[name] = max(room[name], min(map(len, own)))
    for group in groups:
        if room:
            name = group[0].answer
            fits = len(group) <= room[name]
            room[name] -= fits * len(group)
        else:
            fits = len(test) + len(group) <= wanted
        (test if fits else train).extend(group)

    sizes = Counter(example.answer for example in examples)
    several = [example for example in examples if sizes[example.answer] > 1]
    for side, name in ((train, "training"), (test, "held-out")):
        overlap.refuse_to_lose_a_class(several, side, f"its rows all belong together, so none can be a {name} row")
    if not test:  # every class has one row
        test.append(train.pop(0))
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


def linked(examples: Sequence[Example], many: int = 0) -> list[list[Example]]:
    """The groups of rows that must stay on one side: they share a picture, a copy of it, an origin or a time."""
    marks = [[*own, *[e.answer] * (e.task == "clock")] for e, own in zip(examples, overlap.marks(examples))]
    leader = UnionFind()
    for together in (*marks, *overlap.copied(examples, examples, partial(copies, many=many))):
        leader.union(*together)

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
