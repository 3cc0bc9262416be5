"""A jigsaw's evidence in a photo: the objects that were marked in it, and its colours where none were."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from more_itertools import unique_everseen
from PIL import Image, ImageDraw

from synth.canvas import Point
from synth.derivation import BOTTOM, LEFT, RIGHT, TOP, Evidence, Seam, definite, main_colours, shared_colour

Box = tuple[float, float, float, float]  # left, top, right, bottom, as shares of the picture's width and height
_TILES: Sequence[Box] = [(x, y, x + 0.5, y + 0.5) for y in (0, 0.5) for x in (0, 0.5)]
_ALONG = {TOP: 1, BOTTOM: 1, LEFT: 0, RIGHT: 0}  # each seam's own axis: 0 is x, and 1 is y
_GRID = 320  # cells along the picture's side, when an outline is filled in
_VISIBLE = 0.01  # the least share of a tile that is worth naming: about one of Qwen's image tokens
_WORDS = 11  # the most that one tile gets, so that a reference stays within the question's limit of 200 words
_REACH = 0.03  # how far a box must pass a seam to prove a cut that can be seen


class Thing(NamedTuple):
    """An object that someone has marked in a photo."""

    name: str  # with its article: "a cat"
    box: Box
    outlines: Sequence[Sequence[Point]] = ()  # polygons, where they are known

    def within(self, frame: Box) -> "Thing":
        """The same object, in a crop of the photo."""
        left, top, right, bottom = frame

        def move(x: float, y: float) -> Point:
            return (x - left) / (right - left), (y - top) / (bottom - top)

        outlines = [[move(*point) for point in outline] for outline in self.outlines]
        return Thing(self.name, (*move(*self.box[:2]), *move(*self.box[2:])), outlines)


class _Sighting(NamedTuple):
    areas: Sequence[float]  # the share of each tile that the object is known to cover
    cuts: dict[Seam, float]  # the share of each seam's length that is known to cut it


def evidence(quarters: Sequence[Image.Image], things: Sequence[Thing] = ()) -> Evidence:
    """`quarters` are the tiles in their right order."""
    seen = [(thing, _by_outline(thing) if thing.outlines else _by_box(thing)) for thing in things]

    # A tile is described by its two largest kinds of object, or else by its colour.
    holds = []
    for quadrant, tile in enumerate(_TILES):
        largest_first = sorted(seen, key=lambda pair: -pair[1].areas[quadrant])
        visible = [thing for thing, sighting in largest_first if sighting.areas[quadrant] >= _VISIBLE]
        kinds = unique_everseen(visible, key=lambda thing: thing.name)
        phrases = [_portion(thing, tile) for thing in kinds] or [main_colours(quarters[quadrant])]
        whole_first = sorted(phrases[:2], key=lambda phrase: "part of" in phrase)  # or "part of" seems to cover both
        both = " and ".join(whole_first)
        holds.append(both if len(both.split()) <= _WORDS else phrases[0])

    # A seam is described by the object that it cuts most, or else by a colour that crosses it.
    cuts = {}
    matches = {}
    names = [thing.name for thing in things]
    for seam in _ALONG:
        lengths = [(sighting.cuts[seam], thing.name) for thing, sighting in seen if seam in sighting.cuts]
        if lengths:
            name = max(lengths)[1]
            cuts[seam] = definite(name) if names.count(name) == 1 else name
        elif colour := shared_colour(quarters[seam[0]], quarters[seam[1]], seam in (TOP, BOTTOM)):
            matches[seam] = colour
    return Evidence(holds, cuts, matches)


def _portion(thing: Thing, tile: Box) -> str:
    """The object, or which part of it the tile shows. An object that lacks a tenth or less counts as whole."""
    starts, ends = np.reshape(thing.box, (2, 2))
    lost_before = (tile[:2] - starts) / (ends - starts)  # along x and along y
    lost_after = (ends - tile[2:]) / (ends - starts)
    column, row = map(_end, lost_before, lost_after, ("left", "upper"), ("right", "lower"))
    if not row and not column:
        return thing.name

    # Name the part only if a seam cut it off. If the photo's frame did, the name would point to the wrong tile.
    sides = ("lower" if tile[1] else "upper", "right" if tile[0] else "left")
    part = " ".join(end for end in (row, column) if end in sides)
    return f"the {part} part of {thing.name}" if part else f"part of {thing.name}"


def _end(lost_before: float, lost_after: float, first: str, last: str) -> str:
    """Which end of an object remains along one axis, given the shares lost on either side. Empty if both do."""
    if lost_before > 0.1:
        return "middle" if lost_after > 0.1 else last
    return first if lost_after > 0.1 else ""


def _by_outline(thing: Thing) -> _Sighting:
    mask = Image.new("1", (_GRID, _GRID))
    for outline in thing.outlines:
        corners = [(_GRID * x, _GRID * y) for x, y in outline]
        ImageDraw.Draw(mask).polygon(corners, fill=1, outline=0)  # a cell on the line may be mostly outside
    tiles = [tile for row in np.vsplit(np.asarray(mask), 2) for tile in np.hsplit(row, 2)]
    areas = [tile.mean() for tile in tiles]

    # A cut: the object touches the seam from both sides at once, and enough of it shows in both tiles.
    cuts = {}
    for (a, b), axis in _ALONG.items():
        touching = tiles[a].take(-1, axis) & tiles[b].take(0, axis)  # an array has y first, so `axis` runs across
        if touching.mean() >= 0.04 and min(areas[a], areas[b]) >= _VISIBLE:
            cuts[a, b] = touching.mean()
    return _Sighting(areas, cuts)


def _by_box(thing: Thing) -> _Sighting:
    """An object touches all four sides of its box, and may miss any corner. So a box over both seams proves nothing."""
    starts, ends = np.reshape(thing.box, (2, 2))  # each is an x and a y
    tile_starts, tile_ends = np.hsplit(np.array(_TILES), 2)  # each is (tiles, 2)
    within = (tile_starts <= starts) & (ends <= tile_ends)
    reach = np.minimum(0.5 - starts, ends - 0.5)

    cuts = {}
    for seam, along in _ALONG.items():
        length = ends[along] - starts[along]
        if within[seam[0], along] and min(reach[1 - along], length) >= _REACH:
            cuts[seam] = 2 * length

    # It is surely in a tile that holds its whole box, and in both tiles of a seam that cuts it.
    proven = within.all(1) | np.isin(range(4), list(cuts))
    overlap = np.minimum(ends, tile_ends) - np.maximum(starts, tile_starts)
    return _Sighting(4 * overlap.prod(1) * proven, cuts)
