"""Puzzles from any picture, drawn or photographed. Their references describe only what the pixels show."""

import colorsys
import re
from collections.abc import Sequence
from random import Random

from PIL import Image, ImageOps

from legacy import moved
from synth import QUADRANTS, Problem, Slot, scenes
from synth.canvas import WIDE
from wording.templates import question

HUES = {15: "red", 42: "orange", 68: "yellow", 170: "green", 255: "blue", 300: "purple", 345: "pink", 361: "red"}


def quadrants(picture: Image.Image, height: int) -> list[Image.Image]:
    """The four quarters of the picture's central 4:3 part, in reading order."""
    w, h = round(height * WIDE) // 2, height // 2
    picture = ImageOps.fit(picture, (2 * w, 2 * h))
    return [picture.crop((x, y, x + w, y + h)) for y in (0, h) for x in (0, w)]


def colour_name(image: Image.Image) -> str:
    """The everyday name of an image's average colour."""
    hue, saturation, value = colorsys.rgb_to_hsv(*image.resize((1, 1), Image.Resampling.BOX).tobytes())
    if value < 40:
        return "black"
    if saturation < 0.15:
        return "white" if value > 215 else "grey"
    name = next(name for limit, name in HUES.items() if 360 * hue < limit)
    if name in ("red", "orange", "yellow") and (value < 160 or saturation < 0.5):
        return "beige" if value >= 160 else "olive" if name == "yellow" else "brown"
    return name


def reference(rng: Random, tiles: Sequence[Image.Image], order: Sequence[int], plain: bool = False) -> str:
    """`order` holds the numbers of the tiles in reading order of their quadrants."""
    looks = rng.choice(["is {} on average", "has an overall {} tone", "averages out to {}"])
    belongs = rng.choice(["and belongs at the", "and fits at the", "and sits in the"])
    steps = [rng.choice(["Compare the tiles and their borders.", "Place each tile, then check the seams."])]
    for number, tile in enumerate(tiles, 1):
        steps.append(f"Tile {number} {looks.format(colour_name(tile))} {belongs} {QUADRANTS[order.index(number)]}.")
    meets = rng.choice(["runs on into", "continues in"])
    w, h = tiles[0].size
    for row, (left, right) in (("top", order[:2]), ("bottom", order[2:])):
        a = colour_name(tiles[left - 1].crop((w - 1 - w // 40, 0, w, h)))
        b = colour_name(tiles[right - 1].crop((0, 0, 1 + w // 40, h)))
        steps.append(f"In the {row} row, the {a} right edge of Tile {left} {meets} the {b} left edge of Tile {right}.")
    steps.append(rng.choice(["The arrangement is therefore", "This restores the picture as", "The solved grid is"]))
    return " ".join(steps) + f" \\boxed{{{matrix(order)}}}."


def matrix(order: Sequence[int]) -> str:
    return str([list(order[:2]), list(order[2:])])


def puzzle(rng: Random, picture: Image.Image, height: int, plain: bool = False) -> Problem:
    parts, order = quadrants(picture, height), rng.sample([1, 2, 3, 4], 4)
    tiles = tuple(parts[order.index(number)] for number in (1, 2, 3, 4))
    return Problem(tiles, question("jigsaw"), matrix(order), reference(rng, tiles, order, plain))


def draw(rng: Random, slot: Slot) -> Problem:
    return puzzle(rng, scenes.scene(rng, slot.height), slot.height, slot.plain)


def in_words(answer: str) -> str:
    return ", ".join(f"Tile {tile} {place}" for tile, place in zip(re.findall(r"\d", answer), QUADRANTS))


moved(__name__, {"legacy.generators": "example=jigsaw_example"})
