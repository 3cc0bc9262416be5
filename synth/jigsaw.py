"""Puzzles from any picture, drawn or photographed."""

import re
from collections.abc import Sequence
from random import Random
from typing import TYPE_CHECKING

from PIL import Image, ImageOps

from synth import QUADRANTS, Problem, Slot, scenes
from synth.canvas import WIDE
from synth.derivation import colour_name, derivation, facing_edges, matrix
from wording.templates import question

if TYPE_CHECKING:  # the code for photos is loaded only when there is a photo
    from synth.sightings import Box, Thing


def draw(rng: Random, slot: Slot) -> Problem:
    if slot.plain:
        return puzzle(rng, scenes.scene(rng, slot.height), slot.height, plain=True)
    picture, evidence = scenes.landscape(rng, slot.height, slot.decoys)
    tiles, order = _shuffle(rng, picture, slot.height)
    return Problem(tiles, question("jigsaw"), matrix(order), derivation(rng, order, evidence))


def puzzle(
    rng: Random, picture: Image.Image, height: int, plain: bool = False, things: Sequence["Thing"] = ()
) -> Problem:
    """A puzzle from any picture. Its reference can name the `things` that are marked in it."""
    tiles, order = _shuffle(rng, picture, height)
    shown = [thing.within(_central_part(picture, tiles[0])) for thing in things]
    return Problem(tiles, question("jigsaw"), matrix(order), reference(rng, tiles, order, plain, shown))


def reference(
    rng: Random, tiles: Sequence[Image.Image], order: Sequence[int], plain: bool = False, things: Sequence["Thing"] = ()
) -> str:
    """`order` holds the numbers of the tiles in reading order of their quadrants."""
    if plain:
        return _plain_reference(rng, tiles, order)
    from synth.sightings import evidence

    return derivation(rng, order, evidence([tiles[number - 1] for number in order], things))


def _shuffle(rng: Random, picture: Image.Image, height: int) -> tuple[tuple[Image.Image, ...], list[int]]:
    """Tiles 1 to 4, and their numbers in reading order."""
    parts = quadrants(picture, height)
    order = rng.sample([1, 2, 3, 4], 4)
    return tuple(parts[order.index(number)] for number in (1, 2, 3, 4)), order


def quadrants(picture: Image.Image, height: int) -> list[Image.Image]:
    """The four quarters of the picture's central 4:3 part, in reading order."""
    w, h = round(height * WIDE) // 2, height // 2
    picture = ImageOps.fit(picture, (2 * w, 2 * h))
    return [picture.crop((x, y, x + w, y + h)) for y in (0, h) for x in (0, w)]


def _central_part(picture: Image.Image, tile: Image.Image) -> "Box":
    """What `quadrants` keeps of a picture."""
    wider = (picture.width / picture.height) / (tile.width / tile.height)
    x, y = (1 - min(1, 1 / wider)) / 2, (1 - min(1, wider)) / 2
    return x, y, 1 - x, 1 - y


def _plain_reference(rng: Random, tiles: Sequence[Image.Image], order: Sequence[int]) -> str:
    """The miniature's reference, which names only colours and places."""
    looks = rng.choice(["is {} on average", "has an overall {} tone", "averages out to {}"])
    belongs = rng.choice(["and belongs at the", "and fits at the", "and sits in the"])
    steps = [rng.choice(["Compare the tiles and their borders.", "Place each tile, then check the seams."])]
    for number, tile in enumerate(tiles, 1):
        steps.append(f"Tile {number} {looks.format(colour_name(tile))} {belongs} {QUADRANTS[order.index(number)]}.")
    meets = rng.choice(["runs on into", "continues in"])
    for row, (left, right) in (("top", order[:2]), ("bottom", order[2:])):
        a, b = map(colour_name, facing_edges(tiles[left - 1], tiles[right - 1]))
        steps.append(f"In the {row} row, the {a} right edge of Tile {left} {meets} the {b} left edge of Tile {right}.")
    steps.append(rng.choice(["The arrangement is therefore", "This restores the picture as", "The solved grid is"]))
    return " ".join(steps) + f" \\boxed{{{matrix(order)}}}."


def order_of(answer: str) -> list[int]:
    """The tiles of a matrix, in reading order."""
    return [int(tile) for tile in re.findall(r"\d", answer)]


def in_words(answer: str) -> str:
    return ", ".join(f"Tile {tile} {place}" for tile, place in zip(order_of(answer), QUADRANTS))
