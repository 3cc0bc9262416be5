"""Shapes of one colour and kind, to be counted among distractors."""

import math
from collections.abc import Sequence
from random import Random

import numpy as np
from PIL.Image import Image

from synth import Problem, Slot
from synth.canvas import COLOUR_NAMES, COLOURS, SHAPES, WIDE, Canvas, Point
from synth.derivation import indefinite
from wording.templates import question

_Kind = tuple[str, str]  # a colour and a shape
PLACES = (
    "top left", "top centre", "top right",
    "middle left", "centre", "middle right",
    "bottom left", "bottom centre", "bottom right",
)  # fmt: skip


def scatter(rng: Random, kinds: Sequence[_Kind], radius: float, height: int) -> tuple[Image, list[Point]]:
    """One shape for each (colour, shape), none hiding another. The centres are in shares of width and height."""
    canvas = Canvas(height, (rng.randint(235, 255),) * 3)
    centres: list[Point] = []
    while len(centres) < len(kinds):
        point = rng.uniform(radius, WIDE - radius), rng.uniform(radius, 1 - radius)
        if all(math.dist(point, other) > 2.1 * radius for other in centres):
            centres.append(point)
    for (colour, shape), (x, y) in zip(kinds, centres):
        canvas.shape(shape, x, y, radius, COLOURS[colour], rng.uniform(-0.04, 0.04))
    return canvas.picture(), [(x / WIDE, y) for x, y in centres]


def reference(
    rng: Random, things: str, centres: Sequence[Point], plain: bool = False, neighbours: Sequence[str] = ()
) -> str:
    """A numbered list of where the things are, place by place. No two lines are alike.

    `neighbours` may say, for each thing, what it is next to.
    """
    if not centres:
        return f"A search of the whole image finds no {things}.\n\\boxed{{0}}"
    if plain:
        return _plain_reference(rng, things, centres)
    at = rng.choice(["at the {}", "in the {} area", "in the {} of the image"])

    # Things that share a place are told apart by their order in it.
    items: list[str] = []
    for cell, place in enumerate(PLACES):
        here = {i: centre for i, centre in enumerate(centres) if _cell(centre) == cell}
        for i, rank in _ranked(here).items():
            details = [f"{rank} {at.format(place)}", (neighbours[i] if neighbours else "") or _edge(centres[i])]
            items.append(f"{len(items) + 1}. {', '.join(filter(None, details))}.")

    opening = rng.choice(["Scan the image region by region for {}:", "Locate the {} in turn:", "Here are all the {}:"])
    closing = rng.choice(["There are no others.", "Nothing else qualifies.", "That is all of them."])
    return "\n".join([opening.format(things), *items, closing, f"Total: \\boxed{{{len(centres)}}}"])


def _cell(centre: Point) -> int:
    """Which of the nine places a point is in."""
    column, row = (min(2, max(0, int(3 * share))) for share in centre)
    return 3 * row + column


def _ranked(group: dict[int, Point]) -> dict[int, str]:
    """Order a group from left to right or from the top down, whichever has wider gaps, and name each rank."""
    if len(group) < 2:
        return dict.fromkeys(group, "One")

    # Along x and along y: the narrowest gap and, to break a tie, the whole spread.
    gaps = [(min(np.diff(sorted(along))), np.ptp(along)) for along in zip(*group.values())]
    axis = gaps.index(max(gaps))
    first, last, start = (("The leftmost", "The rightmost", "left"), ("The highest", "The lowest", "top"))[axis]
    if len(group) == 2:
        first, last = (("The left-hand one", "The right-hand one"), ("The higher one", "The lower one"))[axis]
    ranks = [first, *(f"The {_ordinal(n)} from the {start}" for n in range(2, len(group))), last]
    return dict(zip(sorted(group, key=lambda i: group[i][axis]), ranks))


def _ordinal(n: int) -> str:
    if n < 10:
        return ("second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth")[n - 2]
    return f"{n}{'th' if 10 < n % 100 < 14 else {1: 'st', 2: 'nd', 3: 'rd'}.get(n % 10, 'th')}"


def _edge(centre: Point) -> str:
    x, y = centre
    gap, side = min((x, "left"), (1 - x, "right"), (y, "top"), (1 - y, "bottom"))
    return f"close to the {side} edge" if gap < 0.1 else ""


def _neighbour(centre: Point, others: Sequence[tuple[_Kind, Point]], reach: float) -> str:
    """Where a shape stands from the nearest of the `others`, if one is within reach."""
    offsets = [(WIDE * (centre[0] - x), centre[1] - y, kind) for kind, (x, y) in others]
    dx, dy, (colour, shape) = min(offsets, key=lambda offset: math.hypot(*offset[:2]))
    if math.hypot(dx, dy) > reach:
        return ""
    sides = []
    if abs(dy) > abs(dx) / 2:
        sides.append("below" if dy > 0 else "above")
    if abs(dx) > abs(dy) / 2:
        sides.append("right of" if dx > 0 else "left of")
    return f"just {' and '.join(sides)} {indefinite(f'{colour} {shape}')}"


def _plain_reference(rng: Random, things: str, centres: Sequence[Point]) -> str:
    """The miniature's reference, which names only the nine places."""
    cells = sorted(map(_cell, centres))
    opening = rng.choice(
        ["Scan the image row by row for {}:", "List the {} from the top down:", "Here are all the {}:"]
    )
    at = rng.choice(["at the", "in the", "near the"])
    items = [
        f"{i + 1}. {'Another' if cell in cells[:i] else 'One'} {at} {PLACES[cell]}" for i, cell in enumerate(cells)
    ]
    closing = rng.choice(["There are no others, so the total is", "Nothing else qualifies, which leaves"])
    return "\n".join([opening.format(things), *items, closing, f"\\boxed{{{len(cells)}}}"])


def draw(rng: Random, slot: Slot) -> Problem:
    """Every distractor shares the colour or the shape. With `coarse` there are few, and all differ in colour."""
    coarse = slot.coarse
    colour = rng.choice(COLOUR_NAMES)
    shape = rng.choice(SHAPES)
    count, clutter = (rng.randint(1, 6), rng.randint(2, 4)) if coarse else (rng.randint(4, 15), rng.randint(12, 24))
    others = [(c, s) for c in COLOURS for s in SHAPES if (c != colour if coarse else (c == colour) != (s == shape))]
    kinds = [(colour, shape)] * count + rng.choices(others, k=clutter)
    radius = 0.1 if coarse else 0.05
    image, centres = scatter(rng, kinds, radius, slot.height)
    things = f"{colour} {shape}s"
    distractors = list(zip(kinds, centres))[count:]
    neighbours = [_neighbour(centre, distractors, 3.5 * radius) for centre in centres[:count]]
    solution = reference(rng, things, centres[:count], slot.plain, neighbours)
    return Problem((image,), question("counting", things), str(count), solution)
