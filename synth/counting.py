"""Shapes of one colour and kind, to be counted among distractors."""

import math
from collections.abc import Sequence
from random import Random

from PIL.Image import Image

from legacy import moved
from synth import Problem, Slot
from synth.canvas import COLOURS, SHAPES, WIDE, Canvas, Point
from wording.templates import question

PLACES = (
    "top left", "top centre", "top right",
    "middle left", "centre", "middle right",
    "bottom left", "bottom centre", "bottom right",
)  # fmt: skip


def scatter(rng: Random, kinds: Sequence[tuple[str, str]], radius: float, height: int) -> tuple[Image, list[Point]]:
    """One shape for each (colour, shape), none hiding another. Also their centres, as shares of width and height."""
    canvas = Canvas(height, (rng.randint(235, 255),) * 3)
    centres: list[Point] = []
    while len(centres) < len(kinds):
        point = rng.uniform(radius, WIDE - radius), rng.uniform(radius, 1 - radius)
        if all(math.dist(point, other) > 2.1 * radius for other in centres):
            centres.append(point)
    for (colour, shape), (x, y) in zip(kinds, centres):
        canvas.shape(shape, x, y, radius, COLOURS[colour], rng.uniform(-0.04, 0.04))
    return canvas.picture(), [(x / WIDE, y) for x, y in centres]


def reference(rng: Random, things: str, centres: Sequence[Point], plain: bool = False) -> str:
    """A numbered list of where the things are, in reading order."""
    if not centres:
        return f"A search of the whole image finds no {things}.\n\\boxed{{0}}"
    cells = sorted(3 * min(2, max(0, int(3 * y))) + min(2, max(0, int(3 * x))) for x, y in centres)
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
    height, coarse = slot.height, slot.coarse
    colour, shape = rng.choice(list(COLOURS)), rng.choice(SHAPES)
    count, clutter = (rng.randint(1, 6), rng.randint(2, 4)) if coarse else (rng.randint(4, 15), rng.randint(12, 24))
    others = [(c, s) for c in COLOURS for s in SHAPES if (c != colour if coarse else (c == colour) != (s == shape))]
    kinds = [(colour, shape)] * count + rng.choices(others, k=clutter)
    image, centres = scatter(rng, kinds, 0.1 if coarse else 0.05, height)
    things = f"{colour} {shape}s"
    solution = reference(rng, things, centres[:count], slot.plain)
    return Problem((image,), question("counting", things), str(count), solution)


moved(__name__, {"legacy.generators": "example=counting_example"})
