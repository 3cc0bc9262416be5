"""Everyday words for the colours of a photo."""

import colorsys
from collections import Counter

from more_itertools import sliced
from PIL import Image

HUES = {15: "red", 42: "orange", 68: "yellow", 170: "green", 255: "blue", 300: "purple", 345: "pink", 361: "red"}


def colour_name(image: Image.Image) -> str:
    """The everyday name of an image's average colour."""
    return _name(image.resize((1, 1), Image.Resampling.BOX).tobytes())


def _name(pixel: bytes) -> str:
    hue, saturation, value = colorsys.rgb_to_hsv(*pixel)
    if value < 40:
        return "black"
    if saturation < 0.15:
        return "white" if value > 215 else "grey"
    name = next(name for limit, name in HUES.items() if 360 * hue < limit)
    if name in ("red", "orange", "yellow") and (value < 160 or saturation < 0.5):
        return "beige" if value >= 160 else "olive" if name == "yellow" else "brown"
    return name


def _shade(pixel: bytes) -> str:
    """Like `_name`, but a faint tint is not taken for white."""
    name = _name(pixel)
    if name != "white" or max(pixel) - min(pixel) < 16:
        return name
    red, green, blue = pixel
    return "pale blue" if blue > red else "pale green" if green > red else "cream" if green > blue else "pale pink"


def _colours(image: Image.Image, cells: tuple[int, int]) -> list[str]:
    return [_shade(pixel) for pixel in sliced(image.resize(cells, Image.Resampling.BOX).tobytes(), 3)]


def main_colours(tile: Image.Image) -> str:
    """The most common colours of a tile. Its average colour may be one that is nowhere in it."""
    (first, most), *others = Counter(_colours(tile, (8, 8))).most_common(2)
    return f"mostly {first} tones" if most >= 40 else f"{first} and {others[0][0]} tones"


def facing_edges(left: Image.Image, right: Image.Image) -> tuple[Image.Image, Image.Image]:
    """The thin strips that touch each other when two tiles lie side by side."""
    width, height = left.size
    strip = 1 + width // 40
    return left.crop((width - strip, 0, width, height)), right.crop((0, 0, strip, height))


def shared_colour(first: Image.Image, second: Image.Image, side_by_side: bool) -> str:
    """The colour that is most often the same on both sides of the seam of two tiles. Empty if there is none."""
    if not side_by_side:
        first, second = (tile.transpose(Image.Transpose.TRANSPOSE) for tile in (first, second))
    before, after = (_colours(edge, (1, 12)) for edge in facing_edges(first, second))
    shared = Counter(colour for colour, facing in zip(before, after) if colour == facing).most_common(1)
    return f"a stretch of {shared[0][0]}" if shared and shared[0][1] >= 2 else ""
