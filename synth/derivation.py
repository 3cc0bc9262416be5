"""A jigsaw's reference: a step for each place, a check of left against right, the box, and its words for colours.

Quadrants are numbered 0 to 3 in reading order, and a seam is the pair of quadrants that it divides.
"""

import colorsys
from collections import Counter
from collections.abc import Mapping, Sequence
from random import Random
from typing import NamedTuple

from more_itertools import sliced
from PIL import Image

from synth import QUADRANTS

Seam = tuple[int, int]
TOP, BOTTOM, LEFT, RIGHT = (0, 1), (2, 3), (0, 2), (1, 3)

# For each place: the seam that its step follows, which border of its tile that is, and the quadrant beyond it.
_STEPS = ((TOP, "right", 1), (RIGHT, "bottom", 3), (LEFT, "top", 0), (BOTTOM, "left", 2))  # once round the picture

_PLACINGS = (
    "{Place}: {tile} shows {holds}.",
    "{tile} belongs at the {place}: it shows {holds}.",
    "The {place} is {tile}, with {holds}.",
    "{tile}, which shows {holds}, goes in the {place}.",
)
_CUTS = (
    "Its {border} border cuts {thing}, continuing into {neighbour}.",
    "Its {border} edge slices through {thing}, seen again in {neighbour}.",
    "Its {border} border divides {thing}, which it shares with {neighbour}.",
)
_MATCHES = (
    "Its {border} border has {thing} that continues into {neighbour}.",
    "Its {border} edge shares {thing} with {neighbour}.",
)
_MEETS = ("Its {border} border meets {neighbour}.",)  # where nothing is known to cross
_CHECKS = ("Checking left against right,", "As for left and right,", "Within each row,")
_JOINS = (
    "{thing} joins the right edge of {left} to the left edge of {right}",
    "{thing} runs from the right edge of {left} into the left edge of {right}",
    "{thing} lines up when {left} is left of {right}",
)


class Evidence(NamedTuple):
    """What is known to be true of a picture, as phrases."""

    holds: Sequence[str]  # for each quadrant: "mostly blue sky", "a cat and part of a bed"
    cuts: Mapping[Seam, str]  # for the seams that cut an object: "a red tent"
    matches: Mapping[Seam, str] = {}  # for other seams, what is alike on both sides: "a stretch of green"
    decoys: Mapping[int, str] = {}  # for the quadrants whose outer side cuts an object, which no tile continues


def matrix(order: Sequence[int]) -> str:
    return str([list(order[:2]), list(order[2:])])


def derivation(rng: Random, order: Sequence[int], evidence: Evidence) -> str:
    """One paragraph. `order` holds the numbers of the tiles in reading order of their quadrants."""
    tiles = [f"Tile {number}" for number in order]
    across = {**evidence.matches, **evidence.cuts}
    placing = rng.choice(_PLACINGS)
    sentences = []

    # A step for each place: the tile, what it shows, and what runs on into a neighbour.
    for place, tile, holds, (seam, border, beyond) in zip(QUADRANTS, tiles, evidence.holds, _STEPS):
        sentences.append(placing.format(place=place, Place=place.capitalize(), tile=tile, holds=holds))
        crossing = rng.choice(_CUTS if seam in evidence.cuts else _MATCHES if seam in across else _MEETS)
        sentences.append(crossing.format(border=border, thing=across.get(seam), neighbour=tiles[beyond]))

    # Left against right, in each row.
    join = rng.choice(_JOINS)
    rows = []
    for seam, row in ((TOP, "top"), (BOTTOM, "bottom")):
        wording = join if seam in across else "{left} is left of {right}"
        claim = wording.format(thing=definite(across.get(seam, "")), left=tiles[seam[0]], right=tiles[seam[1]])
        rows.append(f"{claim} in the {row} row")
    sentences.append(f"{rng.choice(_CHECKS)} {', and '.join(rows)}.")

    if evidence.decoys:
        sentences.append(_loose_ends(tiles, evidence.decoys))

    # The box, in the form that the detailed revision prompt asks for.
    return " ".join([*sentences, f"Arrangement: \\boxed{{{matrix(order)}}}"])


def _loose_ends(tiles: Sequence[str], decoys: Mapping[int, str]) -> str:
    """Why the other cut objects lead nowhere."""
    ends = []
    for quadrant, thing in decoys.items():
        ends.append(f"{definite(thing)} at {tiles[quadrant]}'s {'right' if quadrant % 2 else 'left'} edge")
    if len(ends) == 1:
        return f"No other tile continues {ends[0]}, so it meets the frame."
    return f"No other tile continues {', '.join(ends[:-1])} or {ends[-1]}, so these meet the frame."


def indefinite(noun: str) -> str:
    return f"{'an' if noun[0] in 'aeiou' else 'a'} {noun}"


def definite(phrase: str) -> str:
    """For a second mention: "a red tent" becomes "the red tent"."""
    return "the " + phrase.partition(" ")[2]


# Everyday words for the colours of a photo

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
