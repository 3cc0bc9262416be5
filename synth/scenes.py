"""Drawn landscapes with exactly one jigsaw solution.

Sky and ground tell top from bottom. One thing in the sky and one on the ground straddle the upright seam, and nothing
touches the frame, which tells left from right. The horizon and the things that stand on it cross the level seam.
"""

import math
from collections.abc import Sequence
from random import Random

from PIL.Image import Image

from synth.canvas import COLOURS, WIDE, Canvas, Colour

SKIES = [  # at the top, at the horizon
    ((70, 140, 230), (190, 225, 250)),
    ((110, 80, 170), (250, 170, 120)),
    ((15, 20, 60), (60, 75, 135)),
    ((130, 150, 175), (205, 215, 225)),
]
GROUNDS = [(80, 160, 70), (45, 110, 60), (205, 175, 110), (135, 95, 60), (150, 160, 70)]
DARK = (45, 35, 30)


def sun(canvas: Canvas, x: float, y: float, r: float, colour: Colour) -> None:
    canvas.oval(x, y, r, r, (255, 225, 70))


def cloud(canvas: Canvas, x: float, y: float, r: float, colour: Colour) -> None:
    for dx, dy, size in ((-0.9, 0.2, 0.55), (0, -0.1, 0.8), (0.9, 0.2, 0.6)):
        canvas.oval(x + dx * r, y + dy * r, 1.2 * size * r, size * r, "white")


def balloon(canvas: Canvas, x: float, y: float, r: float, colour: Colour) -> None:
    canvas.line([(x - 0.6 * r, y), (x, y + 1.2 * r), (x + 0.6 * r, y)], 0.005, DARK)
    canvas.box(x - 0.2 * r, y + r, x + 0.2 * r, y + 1.3 * r, DARK)
    canvas.oval(x, y - 0.1 * r, r, 0.9 * r, colour)


def pond(canvas: Canvas, x: float, y: float, r: float, colour: Colour) -> None:
    canvas.oval(x, y, 2 * r, 0.8 * r, (225, 215, 180))
    canvas.oval(x, y, 1.8 * r, 0.65 * r, (50, 120, 210))


def car(canvas: Canvas, x: float, y: float, r: float, colour: Colour) -> None:
    canvas.box(x - 1.5 * r, y - 0.2 * r, x + 1.5 * r, y + 0.5 * r, colour)
    canvas.box(x - 0.8 * r, y - 0.8 * r, x + 0.8 * r, y - 0.2 * r, (215, 235, 245))
    for side in (-1, 1):
        canvas.oval(x + side * 0.9 * r, y + 0.5 * r, 0.35 * r, 0.35 * r, DARK)


def tent(canvas: Canvas, x: float, y: float, r: float, colour: Colour) -> None:
    canvas.polygon([(x - 1.5 * r, y + 0.8 * r), (x, y - r), (x + 1.5 * r, y + 0.8 * r)], colour)
    canvas.polygon([(x - 0.4 * r, y + 0.8 * r), (x, y - 0.2 * r), (x + 0.4 * r, y + 0.8 * r)], DARK)


def tree(canvas: Canvas, x: float, y: float, r: float, colour: Colour) -> None:
    canvas.box(x - 0.18 * r, y, x + 0.18 * r, y + 1.6 * r, (90, 55, 30))
    canvas.oval(x, y - 0.3 * r, 0.9 * r, r, (25, 90, 40))


def house(canvas: Canvas, x: float, y: float, r: float, colour: Colour) -> None:
    canvas.box(x - 0.8 * r, y - 0.4 * r, x + 0.8 * r, y + 1.3 * r, (240, 230, 210))
    canvas.polygon([(x - r, y - 0.4 * r), (x, y - 1.4 * r), (x + r, y - 0.4 * r)], colour)
    canvas.box(x - 0.2 * r, y + 0.4 * r, x + 0.2 * r, y + 1.3 * r, DARK)


def tower(canvas: Canvas, x: float, y: float, r: float, colour: Colour) -> None:
    for band in range(-3, 3):
        canvas.box(x - 0.4 * r, y + band * r / 2, x + 0.4 * r, y + (band + 1) * r / 2, colour if band % 2 else "white")


def _near(rng: Random, colour: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(min(255, max(0, value + rng.randint(-15, 15))) for value in colour)


def sky(rng: Random, height: int, colours: Sequence[tuple[int, ...]]) -> Canvas:
    """A new canvas that fades from about the first colour, at the top, to about the second, at the horizon."""
    high, low = (_near(rng, colour) for colour in colours)
    canvas = Canvas(height, low)
    for band in range(32):
        canvas.box(0, band / 60, WIDE, (band + 1) / 60, tuple(a + (b - a) * band // 32 for a, b in zip(high, low)))
    return canvas


def hills(rng: Random, canvas: Canvas, colour: tuple[int, ...]) -> None:
    """Two sloping ridges. The further one is the horizon, halfway up."""
    ground = _near(rng, colour)
    for level, shade in ((0.5, 1.0), (rng.uniform(0.68, 0.85), 0.85)):
        slope, waves, phase = rng.choice([-1, 1]) * rng.uniform(0.06, 0.14), rng.uniform(3, 9), rng.uniform(0, math.tau)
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
