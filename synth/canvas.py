"""An anti-aliased canvas whose height is 1, so that a picture looks the same at every size."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from functools import cache
from random import Random
from typing import cast

from PIL import Image, ImageDraw, ImageFont

Rgb = tuple[int, ...]
Colour = str | Rgb
Point = tuple[float, float]
WIDE = 4 / 3  # the width of everything but a clock
COLOURS = {
    "red": (220, 40, 40),
    "orange": (250, 140, 20),
    "yellow": (240, 215, 30),
    "green": (40, 160, 60),
    "blue": (40, 90, 220),
    "purple": (150, 60, 190),
}
COLOUR_NAMES = list(COLOURS)
SHAPES = ("circle", "square", "triangle", "star")
font = cache(ImageFont.load_default)


def polar(x: float, y: float, radius: float, turns: float) -> Point:
    """The point at `radius` from (x, y), `turns` of a circle clockwise from straight up."""
    return x + radius * math.sin(math.tau * turns), y - radius * math.cos(math.tau * turns)


def tint(rng: Random, darkest: int, lightest: int) -> Colour:
    return tuple(rng.randint(darkest, lightest) for _ in "rgb")


class Canvas:
    frame = 0.0, 0.0, 1.0  # the x and y from which points are measured, and the length that counts as 1

    def __init__(self, height: int, colour: Colour, width: float = WIDE) -> None:
        self.zoom = 2 if height > 200 else 4  # drawn large, then averaged down
        self.unit = height * self.zoom
        self.image = Image.new("RGB", (round(height * width) * self.zoom, self.unit), colour)
        self.draw = ImageDraw.Draw(self.image)

    def pixels(self, points: Sequence[Point]) -> list[Point]:
        left, top, scale = self.frame
        return [((left + x * scale) * self.unit, (top + y * scale) * self.unit) for x, y in points]

    def polygon(self, points: Sequence[Point], colour: Colour) -> None:
        self.draw.polygon(self.pixels(points), colour)

    def box(self, left: float, top: float, right: float, bottom: float, colour: Colour) -> None:
        self.draw.rectangle(self.pixels([(left, top), (right, bottom)]), colour)

    def oval(self, x: float, y: float, rx: float, ry: float, colour: Colour) -> None:
        self.draw.ellipse(self.pixels([(x - rx, y - ry), (x + rx, y + ry)]), colour)

    def line(self, points: Sequence[Point], width: float, colour: Colour) -> None:
        self.draw.line(self.pixels(points), colour, max(1, round(width * self.unit)))

    def text(self, at: Point, text: str, size: float, anchor: str = "mm", colour: Colour = "black") -> None:
        """`anchor` says which point of the text is `at`: its middle (mm), its left end (lm) or its right end (rm)."""
        self.draw.text(self.pixels([at])[0], text, colour, font(round(size * self.unit)), anchor=anchor)

    def shape(self, kind: str, x: float, y: float, radius: float, colour: Colour, turns: float = 0) -> None:
        """All kinds cover the same area, so that size is no clue to kind."""
        corners = {"circle": [0.71] * 32, "square": [0.885] * 4, "triangle": [1.1] * 3, "star": [1.07, 0.5] * 5}[kind]
        turns += 1 / 8 if kind == "square" else 0
        self.polygon([polar(x, y, radius * r, turns + i / len(corners)) for i, r in enumerate(corners)], colour)

    def colour_at(self, x: float, y: float) -> Rgb:
        return cast(Rgb, self.image.getpixel((int(x * self.unit), int(y * self.unit))))

    def picture(self) -> Image.Image:
        return self.image.reduce(self.zoom)


Prop = Callable[[Canvas, float, float, float, Colour], None]  # draws an object at x and y, with a radius and a colour


def prop(sketch: Callable[[Canvas, Colour], None]) -> Prop:
    """Let an object that is drawn around (0, 0) with a radius of 1 stand anywhere. Its lines keep their width."""

    def draw(canvas: Canvas, x: float, y: float, r: float, colour: Colour) -> None:
        view = copy(canvas)  # it paints on the same image
        view.frame = x, y, r
        sketch(view, colour)

    draw.__name__ = sketch.__name__  # not functools.wraps, which would show the sketch's parameters
    return draw
