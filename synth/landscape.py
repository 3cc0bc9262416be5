"""Landscapes that come with the evidence that solves their jigsaw.

Sky and ground settle a tile's row. Each of the four seams cuts one object and the frame cuts none, which settles its
column. No kind of object appears twice, so a cut object has only one other half.
"""

import math
from collections.abc import Mapping
from random import Random

from PIL.Image import Image

from synth import scenes
from synth.canvas import COLOURS, WIDE, Canvas, Colour, Prop, polar, prop
from synth.derivation import BOTTOM, LEFT, RIGHT, TOP, Evidence, indefinite
from synth.scenes import DARK


@prop
def _kite(canvas: Canvas, colour: Colour) -> None:
    canvas.line([(0, 0.9), (0.3, 1.2), (0.1, 1.5)], 0.005, "white")
    top, right, bottom, left = (0, -1), (0.9, -0.3), (0, 1), (-0.9, -0.3)
    canvas.polygon([top, right, bottom, left], colour)
    canvas.line([left, right], 0.004, DARK)
    canvas.line([top, bottom], 0.004, DARK)


@prop
def _plane(canvas: Canvas, colour: Colour) -> None:
    canvas.polygon([(-1.4, 0), (-1.6, -0.8), (-0.8, 0)], colour)
    canvas.oval(0, 0, 1.6, 0.32, colour)
    canvas.polygon([(0.5, 0.1), (-0.7, 0.9), (-0.3, 0.1)], "white")
    for window in range(-2, 5):
        canvas.oval(0.27 * window, -0.08, 0.07, 0.07, "white")


@prop
def _fence(canvas: Canvas, colour: Colour) -> None:
    for rail in (-0.3, 0.3):
        canvas.box(-1.7, rail - 0.09, 1.7, rail + 0.09, "white")
    for post in range(-3, 4):
        canvas.box(post / 2 - 0.11, -0.7, post / 2 + 0.11, 0.7, "white")


@prop
def _bus(canvas: Canvas, colour: Colour) -> None:
    canvas.box(-1.7, -0.7, 1.7, 0.5, colour)
    for window in range(-2, 3):
        canvas.box(0.64 * window - 0.24, -0.52, 0.64 * window + 0.24, -0.1, (215, 235, 245))
    for wheel in (-1.1, 1.1):
        canvas.oval(wheel, 0.5, 0.3, 0.3, DARK)


@prop
def _windmill(canvas: Canvas, colour: Colour) -> None:
    hub = 0, -0.8
    canvas.polygon([(-0.25, -0.8), (0.25, -0.8), (0.6, 1.5), (-0.6, 1.5)], colour)
    canvas.box(-0.15, 1, 0.15, 1.5, DARK)
    for sail in range(4):
        canvas.polygon([hub, *(polar(*hub, 0.9, sail / 4 + turn) for turn in (0.09, 0.16))], (240, 230, 210))
    canvas.oval(*hub, 0.1, 0.1, (90, 55, 30))


# What a reference calls each object. {} is the name of its paint.
_IN_THE_SKY = {
    "sun": scenes.sun,
    "cloud": scenes.cloud,
    "{} balloon": scenes.balloon,
    "{} kite": _kite,
    "{} plane": _plane,
}
_ON_THE_HORIZON = {
    "tree": scenes.tree,
    "house": scenes.house,
    "striped tower": scenes.tower,
    "{} windmill": _windmill,
}
_ON_THE_GROUND = {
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
    sky = rng.choice(list(_SKIES))
    ground = rng.choice(list(_GROUNDS))
    canvas = scenes.sky(rng, height, _SKIES[sky])
    scenes.hills(rng, canvas, _GROUNDS[ground])

    # At night a balloon's basket is lost in the dark, and the rest looks like the moon.
    ruled_out = ["sun", "{} balloon"] if sky == "night sky" else []

    def place(props: Mapping[str, Prop], x: float, y: float, radius: float) -> str:
        """Draw a kind of object that is not there yet, in a paint that stands out. Returns what to call it."""
        kind = rng.choice([kind for kind in props if kind not in ruled_out])
        ruled_out.append(kind)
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
