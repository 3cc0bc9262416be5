"""A jigsaw's reference: a step for each place, a check of left against right, and the box.

Quadrants are numbered 0 to 3 in reading order, and a seam is the pair of quadrants that it divides.
"""

from collections.abc import Mapping, Sequence
from random import Random
from typing import NamedTuple

from synth import QUADRANTS

Seam = tuple[int, int]
TOP, BOTTOM, LEFT, RIGHT = SEAMS = (0, 1), (2, 3), (0, 2), (1, 3)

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

    # The box, in the form that the detailed revision prompt asks for.
    return " ".join([*sentences, f"Arrangement: \\boxed{{{matrix(order)}}}"])


def indefinite(noun: str) -> str:
    return f"{'an' if noun[0] in 'aeiou' else 'a'} {noun}"


def definite(phrase: str) -> str:
    """For a second mention: "a red tent" becomes "the red tent"."""
    return "the " + phrase.partition(" ")[2]
