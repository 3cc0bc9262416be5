"""Drawn landscapes with exactly one jigsaw solution.

Sky and ground tell top from bottom. One thing in the sky and one on the ground straddle the upright seam, and nothing
touches the frame, which tells left from right. The horizon and the things that stand on it cross the level seam.
"""

import math
from collections.abc import Sequence
from random import Random

from PIL.Image import Image

from synth.canvas import COLOURS, WIDE, Canvas, Colour, Rgb, prop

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


def sky(rng: Random, height: int, colours: Sequence[Rgb]) -> Canvas:
    """A new canvas that fades from about the first colour, at the top, to about the second, at the horizon."""
    high, low = (_near(rng, colour) for colour in colours)
    canvas = Canvas(height, low)
    for band in range(32):
        canvas.box(0, band / 60, WIDE, (band + 1) / 60, tuple(a + (b - a) * band // 32 for a, b in zip(high, low)))
    return canvas


def hills(rng: Random, canvas: Canvas, colour: Rgb) -> None:
    """Two sloping ridges. The further one is the horizon, halfway up."""
    ground = _near(rng, colour)
    for level, shade in ((0.5, 1.0), (rng.uniform(0.68, 0.85), 0.85)):
        slope = rng.choice([-1, 1]) * rng.uniform(0.06, 0.14)
        waves = rng.uniform(3, 9)
        phase = rng.uniform(0, math.tau)
        xs = [WIDE * i / 48 for i in range(49)]
        ridge = [(x, level + slope * (x - WIDE / 2) + 0.03 * math.sin(waves * x + phase)) for x in xs]
        canvas.polygon([*ridge, (WIDE, 1), (0, 1)], tuple(int(value * shade) for value in ground))


def scene(rng: Random, height: int) -> Image:
    """The miniature's landscape, and the probe's. Qwen's puzzles are in landscape.py."""
    canvas = sky(rng, height, rng.choice(SKIES))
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
