"""Qwen's references are read back, claim by claim, and held against what was drawn."""

import math
import re
from itertools import product
from random import Random

import numpy as np
import pytest
from PIL import Image

import keys
from synth import Slot, counting, jigsaw, scenes
from synth.canvas import COLOURS, WIDE, Canvas
from synth.sightings import Thing
from tasks import Example

STEP = {"right": (0, 1), "left": (0, -1), "bottom": (1, 0), "top": (-1, 0)}
CORNERS = {"top left": (0, 0), "top right": (0, 1), "bottom left": (1, 0), "bottom right": (1, 1)}


def is_accepted(task, problem):
    example = Example("", task, *problem)
    return example.accepts(example.reference)


def claims(problem):
    """What each corner is said to show, and what is said to cross from one corner to another.

    Every placement, border and left-right check is held against the answer on the way.
    """
    corner_of = dict(zip(re.findall(r"\d", problem.answer), CORNERS.values()))
    *steps, check, closing = re.sub(r"No other tile[^.]*\. ", "", problem.reference).split(". ")
    assert len(steps) == 8 and problem.answer in closing
    assert len(problem.reference.split()) <= 200 and "\n" not in problem.reference
    shows, crossings = {}, {}
    for placing, crossing in zip(steps[::2], steps[1::2]):
        here, there = (corner_of[re.search(r"Tile (\d)", text)[1]] for text in (placing, crossing))
        assert here == CORNERS[re.search("|".join(CORNERS), placing.lower())[0]]
        assert tuple(np.subtract(there, here)) == STEP[crossing.split()[1]]
        shows[here] = re.search(r"(?:shows|with) (.*?)(?:, goes in .*)?$", placing)[1]
        cut = re.search(r"(?:cuts|slices through|divides) (.*?),", crossing)
        crossings[min(here, there), max(here, there)] = cut[1] if cut else crossing
    assert len(shows) == len(crossings) == 4
    assert [corner_of[tile] for tile in re.findall(r"Tile (\d)", check)] == list(CORNERS.values())
    for (a, b), thing in crossings.items():
        if a[0] == b[0] and not thing.startswith("Its"):
            assert thing.split(maxsplit=1)[1] in check.split(", and ")[a[0]]
    return shows, crossings


def quarter(pixels, corner):
    return np.hsplit(np.vsplit(pixels, 2)[corner[0]], 2)[corner[1]]


def restored(problem):
    a, b, c, d = (np.asarray(problem.images[int(n) - 1]).astype(int) for n in re.findall(r"\d", problem.answer))
    return np.vstack([np.hstack([a, b]), np.hstack([c, d])])


@pytest.fixture
def painted(monkeypatch):
    """Each object of a landscape, painted again alone on magenta, under the name of the function that paints it."""
    alone = {}
    for props in (scenes._IN_THE_SKY, scenes._ON_THE_HORIZON, scenes._ON_THE_GROUND):
        for kind, paint in props.items():

            def twice(canvas, *where, paint=paint):
                paint(canvas, *where)
                paint(blank := Canvas(120, (255, 0, 255)), *where)
                assert paint.__name__.strip("_") not in alone
                alone[paint.__name__.strip("_")] = np.asarray(blank.picture()).astype(int)

            monkeypatch.setitem(props, kind, twice)
    return alone


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_a_landscapes_reference_is_true_and_its_evidence_settles_the_puzzle(painted, share):
    for seed in range(60):
        painted.clear()
        problem = jigsaw.draw(Random(seed), Slot(120, decoys=share))
        (shows, crossings), picture = claims(problem), restored(problem)
        assert is_accepted("jigsaw", problem)

        def corners_showing(phrase, frame=""):
            *_, adjective, noun = phrase.split()
            mask = np.abs(painted[noun] - (255, 0, 255)).sum(2) > 60
            visible = mask & (np.abs(painted[noun] - picture).sum(2) < 30)
            assert not mask[[0, -1]].any() and (mask[:, 0].any(), mask[:, -1].any()) == (
                frame == "left",
                frame == "right",
            )
            if adjective in COLOURS:
                assert (np.abs(picture[visible] - COLOURS[adjective]).sum(1) < 10).mean() > 0.2
            assert all(quarter(visible, c).sum() > 20 for c in CORNERS.values() if quarter(mask, c).any())
            return tuple(corner for corner in CORNERS.values() if quarter(mask, corner).any())

        # Four different objects cross the four seams, so each tile has one possible neighbour on each cut side.
        assert all(corners_showing(thing) == seam for seam, thing in crossings.items())

        # The frame cuts each decoy, which no other tile shows. Every object that was painted is named.
        corner_of = dict(zip(re.findall(r"\d", problem.answer), CORNERS.values()))
        decoys = re.findall(r"(the [\w ]+?) at Tile (\d)'s (\w+) edge", problem.reference)
        assert all(corners_showing(thing, side) == (corner_of[tile],) for thing, tile, side in decoys)
        assert len(decoys) == 4 * share or share == 0.5
        assert all(name in problem.reference for name in painted)
        for corner, text in shows.items():
            backdrop, *whole = text.split(", plus ")
            assert all(corners_showing(thing) == (corner,) for thing in whole)
            red, green, blue = quarter(picture, corner).reshape(-1, 3).T
            ground = (green > blue + 10) & (red < 222) & (red - green < 80)
            assert backdrop.endswith("ground" if ground.mean() > 0.5 else "sky")


def test_without_decoys_the_puzzles_are_those_that_stored_runs_have():
    answers = [jigsaw.draw(Random(seed), Slot(48))[1:] for seed in range(20)]
    assert keys.digest(answers) == "7898e861154b12d41829824c"


def test_the_wording_varies():
    references = [jigsaw.draw(Random(seed), Slot(48)).reference for seed in range(60)]
    skeletons = {
        " ".join(re.findall(r"belongs|goes|cuts|slices|divides|joins|runs|lines", text)) for text in references
    }
    assert len(skeletons) > 50


def photo_claims(*things, size=(640, 480)):
    problem = jigsaw.puzzle(Random(0), Image.new("RGB", size, "blue"), 120, things=things)
    assert is_accepted("jigsaw", problem)
    shows, crossings = claims(problem)
    return (
        {corner: text for corner, text in shows.items() if text != "mostly blue tones"},
        {seam: text for seam, text in crossings.items() if "a stretch of blue" not in text},
    )


def test_a_box_is_trusted_only_as_far_as_it_proves():
    assert photo_claims(Thing("a cat", (0.1, 0.6, 0.3, 0.9))) == ({(1, 0): "a cat"}, {})
    assert photo_claims(Thing("a cat", (0.6, 0.2, 0.9, 0.8))) == (
        {(0, 1): "the upper part of a cat", (1, 1): "the lower part of a cat"},
        {((0, 1), (1, 1)): "the cat"},
    )
    shows, _ = photo_claims(Thing("a bus", (0.1, 0.1, 0.9, 0.4)), Thing("a cat", (0.1, 0.1, 0.2, 0.2)))
    assert shows[0, 0] == "a cat and the left part of a bus"
    assert photo_claims(Thing("a cat", (0.1, 0.1, 0.9, 0.9))) == ({}, {})  # it may lie along either diagonal
    assert photo_claims(Thing("a cat", (0.1, 0.1, 0.11, 0.11))) == ({}, {})  # too small to see
    assert photo_claims(Thing("a cat", (0.0, 0.1, 0.15, 0.4)), size=(1280, 480)) == ({}, {})  # cropped away


def test_an_end_that_the_frame_leaves_is_not_named():
    outline = [(-0.3, 0.1), (0.3, 0.1), (0.3, 0.9), (-0.3, 0.9)]
    shows, _ = photo_claims(Thing("a cat", (-0.3, 0.1, 0.3, 0.9), [outline]))
    assert shows == {(0, 0): "the upper part of a cat", (1, 0): "the lower part of a cat"}


def test_an_outline_shows_what_its_box_cannot():
    ell = [(0.1, 0.1), (0.3, 0.1), (0.3, 0.7), (0.9, 0.7), (0.9, 0.9), (0.1, 0.9)]
    shows, cuts = photo_claims(Thing("a couch", (0.1, 0.1, 0.9, 0.9), [ell]))
    assert set(shows) == {(0, 0), (1, 0), (1, 1)} and set(cuts) == {((0, 0), (1, 0)), ((1, 0), (1, 1))}
    assert shows[0, 0] == "the upper left part of a couch" and shows[1, 1] == "the lower right part of a couch"

    # Two pieces of a half-hidden object: both tiles show it, and no seam cuts it.
    pieces = [[(x, 0.1), (x + 0.2, 0.1), (x + 0.2, 0.4), (x, 0.4)] for x in (0.2, 0.6)]
    shows, cuts = photo_claims(Thing("a bench", (0.2, 0.1, 0.8, 0.4), pieces))
    assert set(shows) == {(0, 0), (0, 1)} and not cuts


def test_long_names_leave_a_reference_within_the_limit():
    halves = [(0.1, 0.1, 0.9, 0.3), (0.1, 0.7, 0.9, 0.9), (0.1, 0.1, 0.3, 0.9), (0.7, 0.1, 0.9, 0.9)]
    things = [Thing(f"a pair of {name}", box) for name, box in zip(("skis", "boots", "oars", "poles"), halves)]
    for seed in range(100):
        claims(jigsaw.puzzle(Random(seed), Image.new("RGB", (64, 48)), 48, things=things))


def test_colours_are_claimed_only_where_they_are():
    picture = Image.new("RGB", (160, 120), "green")
    picture.paste("red", (0, 0, 80, 60))
    shows, crossings = claims(jigsaw.puzzle(Random(0), picture, 120))
    assert shows[0, 0] == "mostly red tones" and shows[1, 1] == "mostly green tones"
    assert "a stretch of green" in crossings[(1, 0), (1, 1)]
    assert re.fullmatch(r"Its right border meets Tile \d", crossings[(0, 0), (0, 1)])


def meant_by(line, centres):
    """The one point that a line of a counting list picks out."""
    place = re.search(r"(?:at|in) the ((?:top |middle |bottom )?(?:left|centre|right))", line)[1].split()
    row, column = {"top": 0, "bottom": 2}.get(place[0], 1), ("left", "centre", "right").index(place[-1])
    there = [(x, y) for x, y in centres if column <= 3 * x < column + 1 and row <= 3 * y < row + 1]
    rank = re.split(" at | in ", line)[0]
    there.sort(key=lambda point: point[bool(re.search("high|low|top", rank))])
    if rank == "One":
        assert len(there) == 1
    if nth := re.match(r"The (\w+) from", rank):
        words = "first second third fourth fifth sixth seventh eighth ninth".split()
        return there[words.index(nth[1]) if nth[1] in words else int(nth[1][:-2]) - 1]
    return there[-1 if re.search("right|low", rank) else 0]


def check_list(reference, centres, shapes=()):
    lines = re.findall(r"^\d+\. (.*)", reference, re.MULTILINE)
    meant = [meant_by(line, centres) for line in lines]
    assert sorted(meant) == sorted(centres) and len(set(lines)) == len(lines)
    for line, (x, y) in zip(lines, meant):
        if edge := re.search(r"close to the (\w+) edge", line):
            assert {"left": x, "right": 1 - x, "top": y, "bottom": 1 - y}[edge[1]] < 0.12
        if near := re.search(r"just (.*) an? (\w+) (\w+)\.", line):
            offsets = [(WIDE * (x - u), y - v) for kind, (u, v) in shapes if kind == (near[3], COLOURS[near[2]])]
            dx, dy = min(offsets, key=lambda offset: math.hypot(*offset))
            holds = {"above": dy < 0, "below": dy > 0, "left of": dx < 0, "right of": dx > 0}
            assert math.hypot(dx, dy) < 0.2 and all(holds[side] for side in near[1].split(" and "))


def test_each_line_of_a_drawn_count_picks_out_its_own_shape(monkeypatch):
    shapes, neighbours = [], 0
    monkeypatch.setattr(
        Canvas, "shape", lambda _, kind, x, y, r, rgb, turns: shapes.append(((kind, rgb), (x / WIDE, y)))
    )
    for seed in range(200):
        shapes.clear()
        problem = counting.draw(Random(seed), Slot(48))
        colour, plural = problem.question.split()[2:4]
        check_list(problem.reference, [at for kind, at in shapes if kind == (plural[:-1], COLOURS[colour])], shapes)
        assert is_accepted("counting", problem)
        neighbours += problem.reference.count(", just ")
    assert neighbours > 500


@pytest.mark.parametrize("count", [0, 1, 2, 3, 7, 14, 40, 120])
def test_each_line_picks_out_its_own_point_however_they_crowd(count):
    for seed in range(20):
        rng = Random(seed)
        centres = [(rng.betavariate(0.5 + seed, 5), rng.betavariate(0.5 + seed, 5)) for _ in range(count)]
        reference = counting.reference(rng, "people", centres)
        check_list(reference, centres)
        assert is_accepted("counting", ((), "How many people?", str(count), reference))


def test_a_short_list_is_accepted_wherever_its_things_are():
    places = [(x, y) for x in (0.05, 0.5, 0.8) for y in (0.2, 0.5, 0.95)]
    for seed, count in product(range(150), (1, 2)):
        rng = Random(seed)
        reference = counting.reference(rng, "bottles", rng.sample(places, count))
        assert is_accepted("counting", ((), "How many bottles?", str(count), reference))
