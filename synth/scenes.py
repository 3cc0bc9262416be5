"""Drawn landscapes with exactly one jigsaw solution.

Sky and ground tell top from bottom. Things straddle the seams, and matching their halves tells left from right.
"""

import math
from collections.abc import Mapping, Sequence
from random import Random

from PIL.Image import Image

from synth.canvas import COLOURS, WIDE, Canvas, Colour, Prop, Rgb, polar, prop
from synth.derivation import BOTTOM, LEFT, RIGHT, TOP, Evidence, indefinite

SKIES = [  # at the top, at the horizon
    ((70, 140, 230), (190, 225, 250)),
    ((110, 80, 170), (250, 170, 120)),
    ((15, 20, 60), (60, 75, 135)),
    ((130, 150, 175), (205, 215, 225)),
]
GROUNDS = [(80, 160, 70), (45, 110, 60), (205, 175, 110), (135, 95, 60), (150, 160, 70)]
DARK = (45, 35, 30)


@prop
def sun(canvas: Canvas, colour: Colour) -> None:
    canvas.oval(0, 0, 1, 1, (255, 225, 70))


@prop
def cloud(canvas: Canvas, colour: Colour) -> None:
    for x, y, size in ((-0.9, 0.2, 0.55), (0, -0.1, 0.8), (0.9, 0.2, 0.6)):
        canvas.oval(x, y, 1.2 * size, size, "white")


@prop
def balloon(canvas: Canvas, colour: Colour) -> None:
    canvas.line([(-0.6, 0), (0, 1.2), (0.6, 0)], 0.005, DARK)
    canvas.box(-0.2, 1, 0.2, 1.3, DARK)
    canvas.oval(0, -0.1, 1, 0.9, colour)


@prop
def pond(canvas: Canvas, colour: Colour) -> None:
    canvas.oval(0, 0, 2, 0.8, (225, 215, 180))
    canvas.oval(0, 0, 1.8, 0.65, (50, 120, 210))


@prop
def car(canvas: Canvas, colour: Colour) -> None:
    canvas.box(-1.5, -0.2, 1.5, 0.5, colour)
    canvas.box(-0.8, -0.8, 0.8, -0.2, (215, 235, 245))
    for wheel in (-0.9, 0.9):
        canvas.oval(wheel, 0.5, 0.35, 0.35, DARK)


@prop
def tent(canvas: Canvas, colour: Colour) -> None:
    canvas.polygon([(-1.5, 0.8), (0, -1), (1.5, 0.8)], colour)
    canvas.polygon([(-0.4, 0.8), (0, -0.2), (0.4, 0.8)], DARK)


@prop
def tree(canvas: Canvas, colour: Colour) -> None:
    canvas.box(-0.18, 0, 0.18, 1.6, (90, 55, 30))
    canvas.oval(0, -0.3, 0.9, 1, (25, 90, 40))


@prop
def house(canvas: Canvas, colour: Colour) -> None:
    canvas.box(-0.8, -0.4, 0.8, 1.3, (240, 230, 210))
    canvas.polygon([(-1, -0.4), (0, -1.4), (1, -0.4)], colour)
    canvas.box(-0.2, 0.4, 0.2, 1.3, DARK)


@prop
def tower(canvas: Canvas, colour: Colour) -> None:
    for band in range(-3, 3):
        canvas.box(-0.4, band / 2, 0.4, (band + 1) / 2, colour if band % 2 else "white")


def _near(rng: Random, colour: Rgb) -> Rgb:
    return tuple(min(255, max(0, value + rng.randint(-15, 15))) for value in colour)


def _under_a_sky(rng: Random, height: int, colours: Sequence[Rgb]) -> Canvas:
    """A new canvas that fades from about the first colour, at the top, to about the second, at the horizon."""
    high, low = (_near(rng, colour) for colour in colours)
    canvas = Canvas(height, low)
    for band in range(32):
        canvas.box(0, band / 60, WIDE, (band + 1) / 60, tuple(a + (b - a) * band // 32 for a, b in zip(high, low)))
    return canvas


def hills(rng: Random, canvas: Canvas, colour: Rgb, tilt: float = 1) -> None:
    """Two sloping ridges. The further one is the horizon, halfway up."""
    ground = _near(rng, colour)
    for level, shade in ((0.5, 1.0), (rng.uniform(0.68, 0.85), 0.85)):
        slope = tilt * rng.choice([-1, 1]) * rng.uniform(0.06, 0.14)
        waves = rng.uniform(3, 9)
        phase = rng.uniform(0, math.tau)
        xs = [WIDE * i / 48 for i in range(49)]
        ridge = [(x, level + slope * (x - WIDE / 2) + 0.03 * math.sin(waves * x + phase)) for x in xs]
        canvas.polygon([*ridge, (WIDE, 1), (0, 1)], tuple(int(value * shade) for value in ground))


def scene(rng: Random, height: int) -> Image:
    """The miniature's landscape, and the probe's. One thing in the sky and one on the ground cross the upright seam."""
    canvas = _under_a_sky(rng, height, rng.choice(SKIES))
    hills(rng, canvas, rng.choice(GROUNDS))
    paints = [_near(rng, colour) for name, colour in COLOURS.items() if name != "green"]
    for _ in range(rng.randint(3, 10)):  # flowers and birds
        x, y = rng.uniform(0.1, WIDE - 0.1), rng.uniform(0.68, 0.95)
        canvas.oval(x, y, 0.008, 0.008, rng.choice(paints))
        if rng.random() < 0.4:
            canvas.line([(x - 0.02, y - 0.62), (x, y - 0.6), (x + 0.02, y - 0.62)], 0.005, DARK)
    for x in (rng.uniform(0.22, 0.45), WIDE - rng.uniform(0.22, 0.45)):
        thing = rng.choice([tree, house, tower])
        thing(canvas, x, rng.uniform(0.49, 0.53), rng.uniform(0.09, 0.12), rng.choice(paints))
    for things, y in (([sun, cloud, balloon], rng.uniform(0.16, 0.26)), ([pond, car, tent], rng.uniform(0.75, 0.85))):
        rng.choice(things)(canvas, WIDE / 2 + rng.uniform(-0.03, 0.03), y, rng.uniform(0.10, 0.13), rng.choice(paints))
    return canvas.picture()


# Qwen's landscapes come with the evidence that solves them. Each of the four seams cuts one object. No kind of object
# appears twice, so a cut object has at most one other half. A decoy has none: it is the frame that cuts it. Without
# decoys, a tile's one cut side would give its place away, and no two tiles would need to be compared.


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
    "sun": sun,
    "cloud": cloud,
    "{} balloon": balloon,
    "{} kite": _kite,
    "{} plane": _plane,
}
_ON_THE_HORIZON = {
    "tree": tree,
    "house": house,
    "striped tower": tower,
    "{} windmill": _windmill,
}
_ON_THE_GROUND = {
    "pond": pond,
    "{} car": car,
    "{} tent": tent,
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


def landscape(rng: Random, height: int, decoys: float = 0) -> tuple[Image, Evidence]:
    sky = rng.choice(list(_SKIES))
    ground = rng.choice(list(_GROUNDS))
    canvas = _under_a_sky(rng, height, _SKIES[sky])
    hills(rng, canvas, _GROUNDS[ground], tilt=1 - decoys)  # a slope would show which side of a tile is the outer one

    # At night a balloon's basket is lost in the dark, and the rest looks like the moon.
    ruled_out = ["sun", "{} balloon"] if sky == "night sky" else []

    def place(props: Mapping[str, Prop], x: float, y: float, radius: float) -> str:
        """Draw a kind of object that is not there yet, in a paint that stands out. Returns what to call it."""
        kind = rng.choice([kind for kind in props if kind not in ruled_out])
        ruled_out.append(kind)
        behind = canvas.colour_at(min(max(x, 0), WIDE - 0.01), y)  # a decoy's middle may lie outside
        paint = rng.choice([name for name in COLOURS if name != "green" and math.dist(COLOURS[name], behind) > 110])
        props[kind](canvas, x, y, radius, COLOURS[paint])
        return "the sun" if kind == "sun" else indefinite(kind.format(paint))

    def on_an_upright(x: float, row: int) -> str:
        """The same on the frame as on the seam, so that nothing in a tile tells which of the two it is."""
        if row == 0:
            return place(_IN_THE_SKY, x + between(-0.04, 0.04), between(0.15, 0.23), between(0.09, 0.12))
        return place(_ON_THE_GROUND, x + between(-0.05, 0.05), between(0.78, 0.85), between(0.09, 0.12))

    # One object across each seam. With decoys, those on the horizon move in to the middle of their tiles.
    between = rng.uniform
    near, far = 0.16 + 0.06 * decoys, 0.38 + 0.06 * decoys  # from the frame
    cuts = {
        TOP: on_an_upright(WIDE / 2, row=0),
        BOTTOM: on_an_upright(WIDE / 2, row=1),
        LEFT: place(_ON_THE_HORIZON, between(near, far), between(0.49, 0.53), between(0.10, 0.13)),
        RIGHT: place(_ON_THE_HORIZON, WIDE - between(near, far), between(0.49, 0.53), between(0.10, 0.13)),
    }

    # A tile may have a decoy on its outer side. Some of the others hold a small object whole, in their outer corner.
    holds = [f"mostly {sky}"] * 2 + [f"mostly {ground}"] * 2
    loose_ends = {}
    for quadrant in range(4) if decoys else ():
        row, column = divmod(quadrant, 2)
        if rng.random() < decoys:
            loose_ends[quadrant] = on_an_upright(WIDE * column, row)
    for quadrant in rng.sample(range(4), rng.randint(1, 3)):
        row, column = divmod(quadrant, 2)
        if quadrant not in loose_ends:
            x, y = between(0.14, 0.26), between(0.10, 0.17)
            things = _ON_THE_GROUND if row else _IN_THE_SKY
            holds[quadrant] += ", plus " + place(things, WIDE - x if column else x, 1 - y if row else y, 0.055)
    return canvas.picture(), Evidence(holds, cuts, decoys=loose_ends)
