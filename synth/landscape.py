"""Landscapes that come with the evidence that solves their jigsaw.

Sky and ground settle a tile's row. Each of the four seams cuts one object and the frame cuts none, which settles its
column. No kind of object appears twice, so a cut object has only one other half.
"""

import math
from collections.abc import Callable, Mapping
from random import Random

from PIL.Image import Image

from synth import scenes
from synth.canvas import COLOURS, WIDE, Canvas, Colour, polar
from synth.derivation import BOTTOM, LEFT, RIGHT, TOP, Evidence, indefinite
from synth.scenes import DARK

_Prop = Callable[[Canvas, float, float, float, Colour], None]  # draws at x and y, with a radius and a paint
_WOOD, _CREAM = (90, 55, 30), (240, 230, 210)


def _kite(canvas: Canvas, x: float, y: float, r: float, colour: Colour) -> None:
    canvas.line([(x, y + 0.9 * r), (x + 0.3 * r, y + 1.2 * r), (x + 0.1 * r, y + 1.5 * r)], 0.005, "white")
    canvas.polygon([(x, y - r), (x + 0.9 * r, y - 0.3 * r), (x, y + r), (x - 0.9 * r, y - 0.3 * r)], colour)
    canvas.line([(x - 0.9 * r, y - 0.3 * r), (x + 0.9 * r, y - 0.3 * r)], 0.004, DARK)
    canvas.line([(x, y - r), (x, y + r)], 0.004, DARK)


def _plane(canvas: Canvas, x: float, y: float, r: float, colour: Colour) -> None:
    canvas.polygon([(x - 1.4 * r, y), (x - 1.6 * r, y - 0.8 * r), (x - 0.8 * r, y)], colour)
    canvas.oval(x, y, 1.6 * r, 0.32 * r, colour)
    canvas.polygon([(x + 0.5 * r, y + 0.1 * r), (x - 0.7 * r, y + 0.9 * r), (x - 0.3 * r, y + 0.1 * r)], "white")
    for window in range(-2, 5):
        canvas.oval(x + window * 0.27 * r, y - 0.08 * r, 0.07 * r, 0.07 * r, "white")


def _fence(canvas: Canvas, x: float, y: float, r: float, colour: Colour) -> None:
    for rail in (-0.3, 0.3):
        canvas.box(x - 1.7 * r, y + (rail - 0.09) * r, x + 1.7 * r, y + (rail + 0.09) * r, "white")
    for post in range(-3, 4):
        canvas.box(x + (post / 2 - 0.11) * r, y - 0.7 * r, x + (post / 2 + 0.11) * r, y + 0.7 * r, "white")


def _bus(canvas: Canvas, x: float, y: float, r: float, colour: Colour) -> None:
    canvas.box(x - 1.7 * r, y - 0.7 * r, x + 1.7 * r, y + 0.5 * r, colour)
    for window in range(-2, 3):
        middle = x + window * 0.64 * r
        canvas.box(middle - 0.24 * r, y - 0.52 * r, middle + 0.24 * r, y - 0.1 * r, (215, 235, 245))
    for side in (-1, 1):
        canvas.oval(x + side * 1.1 * r, y + 0.5 * r, 0.3 * r, 0.3 * r, DARK)


def _windmill(canvas: Canvas, x: float, y: float, r: float, colour: Colour) -> None:
    hub, foot = y - 0.8 * r, y + 1.5 * r
    canvas.polygon([(x - 0.25 * r, hub), (x + 0.25 * r, hub), (x + 0.6 * r, foot), (x - 0.6 * r, foot)], colour)
    canvas.box(x - 0.15 * r, foot - 0.5 * r, x + 0.15 * r, foot, DARK)
    for sail in range(4):
        canvas.polygon([(x, hub), *(polar(x, hub, 0.9 * r, sail / 4 + turn) for turn in (0.09, 0.16))], _CREAM)
    canvas.oval(x, hub, 0.1 * r, 0.1 * r, _WOOD)


# What a reference calls each object. {} is the name of its paint.
_IN_THE_SKY: dict[str, _Prop] = {
    "sun": scenes.sun,
    "cloud": scenes.cloud,
    "{} balloon": scenes.balloon,
    "{} kite": _kite,
    "{} plane": _plane,
}
_ON_THE_HORIZON: dict[str, _Prop] = {
    "tree": scenes.tree,
    "house": scenes.house,
    "striped tower": scenes.tower,
    "{} windmill": _windmill,
}
_ON_THE_GROUND: dict[str, _Prop] = {
    "pond": scenes.pond,
    "{} car": scenes.car,
    "{} tent": scenes.tent,
    "white fence": _fence,
    "{} bus": _bus,
}
_SKIES = {  # at the top, at the horizon
    "blue sky": ((70, 140, 230), (170, 215, 250)),
    "sunset sky": ((110, 80, 170), (250, 170, 120)),
    "night sky": ((15, 20, 60), (60, 75, 135)),
    "overcast sky": ((130, 135, 145), (190, 193, 200)),
}
_GROUNDS = {"green ground": (90, 170, 75), "sandy ground": (205, 175, 110), "brown ground": (150, 105, 65)}


def landscape(rng: Random, height: int) -> tuple[Image, Evidence]:
    sky, ground = rng.choice(list(_SKIES)), rng.choice(list(_GROUNDS))
    canvas = scenes.sky(rng, height, _SKIES[sky])
    scenes.hills(rng, canvas, _GROUNDS[ground])
    unused = [*_IN_THE_SKY, *_ON_THE_HORIZON, *_ON_THE_GROUND]
    if sky == "night sky":
        unused.remove("sun")
        unused.remove("{} balloon")  # its basket is lost in the dark, and the rest looks like the moon

    def place(props: Mapping[str, _Prop], x: float, y: float, radius: float) -> str:
        """Draw a kind of object that is not there yet, in a paint that stands out. Returns what to call it."""
        kind = rng.choice([kind for kind in unused if kind in props])
        unused.remove(kind)
        behind = canvas.colour_at(x, y)
        paint = rng.choice([name for name in COLOURS if name != "green" and math.dist(COLOURS[name], behind) > 110])
        props[kind](canvas, x, y, radius, COLOURS[paint])
        return "the sun" if kind == "sun" else indefinite(kind.format(paint))

    # One object across each seam.
    between = rng.uniform
    cuts = {
        TOP: place(_IN_THE_SKY, WIDE / 2 + between(-0.04, 0.04), between(0.15, 0.23), between(0.09, 0.12)),
        BOTTOM: place(_ON_THE_GROUND, WIDE / 2 + between(-0.05, 0.05), between(0.78, 0.85), between(0.09, 0.12)),
        LEFT: place(_ON_THE_HORIZON, between(0.16, 0.38), between(0.49, 0.53), between(0.10, 0.13)),
        RIGHT: place(_ON_THE_HORIZON, WIDE - between(0.16, 0.38), between(0.49, 0.53), between(0.10, 0.13)),
    }

    # Some tiles hold a small object whole, in their outer corner.
    holds = [f"mostly {sky}"] * 2 + [f"mostly {ground}"] * 2
    for quadrant in rng.sample(range(4), rng.randint(1, 3)):
        row, column = divmod(quadrant, 2)
        x, y = between(0.14, 0.26), between(0.10, 0.17)
        small = place(_ON_THE_GROUND if row else _IN_THE_SKY, WIDE - x if column else x, 1 - y if row else y, 0.055)
        holds[quadrant] += f", plus {small}"
    return canvas.picture(), Evidence(holds, cuts)
