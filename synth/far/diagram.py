"""A labelled flow diagram with lettered options, as in AI2D. Only the arrows tell the answer, never the names."""

import math
from itertools import combinations
from random import Random

import networkx as nx
import numpy as np
from PIL.Image import Image

from synth.canvas import WIDE, Canvas, Point, tint
from synth.far import HEIGHT, INK, PRINT, Page

_PARTS = """Boiler Chiller Condenser Cooler Dryer Filter Furnace Heater Hopper Mixer Press Pump Reactor Scrubber
    Separator Settler Sieve Tank Turbine Valve""".split()
_COLUMNS, _ROWS = 4, 4
_HALF_WIDTH, _HALF_HEIGHT = 0.068, 0.026  # of a part's box
_Cells = dict[str, tuple[int, int]]  # each part's row and column
_Question = tuple[str, list[str], list[str]]  # its text, the right options, and the wrong ones


def draw(rng: Random) -> Page:
    cells = {part: divmod(i, _COLUMNS) for i, part in enumerate(rng.sample(_PARTS, _COLUMNS * _ROWS))}  # row, column

    # A question needs one right option and three close wrong ones. Arrows that allow none are drawn again.
    while True:
        graph = _arrows(rng, cells)
        questions = rng.choice(_questions(graph))
        if sound := [(text, right, wrong) for text, right, wrong in questions if right and len(wrong) >= 3]:
            break
    question, right, wrong = rng.choice(sound)
    answer = rng.choice(right)
    options = rng.sample([answer, *rng.sample(wrong, 3)], 4)
    lettered = [f"{letter}. {option}" for letter, option in zip("ABCD", options)]
    return Page(_picture(rng, cells, graph), "\n".join([question, *lettered]), lettered[options.index(answer)])


def _arrows(rng: Random, cells: _Cells) -> nx.DiGraph:
    """Arrows between most neighbours. Diagonals all lean one way, so that no two arrows cross."""
    steps = {(0, 1), (1, 0), (1, rng.choice([-1, 1]))}
    pairs = [(a, b) for a, b in combinations(cells, 2) if tuple(np.subtract(cells[b], cells[a])) in steps]
    graph = nx.empty_graph(cells, nx.DiGraph)
    graph.add_edges_from((a, b) if rng.random() < 0.5 else (b, a) for a, b in pairs if rng.random() < 0.85)
    return graph


def _questions(graph: nx.DiGraph) -> list[tuple[_Question, ...]]:
    """Five kinds of question. Each kind is asked about every part."""

    def about(part: str) -> list[_Question]:
        after = list(graph.successors(part))
        before = list(graph.predecessors(part))
        two_away = nx.descendants_at_distance(graph.to_undirected(as_view=True), part, 2)
        reached = nx.descendants_at_distance(graph, part, 2) & two_away
        against = sorted(two_away - reached)  # two arrows away too, but against the direction of an arrow
        one_arrow_fewer = [other for other, arrows in graph.in_degree if arrows == len(before) - 1 > 0]
        return [
            (f"Which of these is joined directly to the {part}?", after + before, sorted(two_away)),
            (f"An arrow leaves the {part}. Where does it end?", after, before),
            (f"An arrow points at the {part}. Where does it start?", before, after),
            (f"Which of these is reached from the {part} by following exactly two arrows?", sorted(reached), against),
            ("Which of these has the most arrows pointing at it?", [part], one_arrow_fewer),
        ]

    return list(zip(*map(about, graph)))


def _picture(rng: Random, cells: _Cells, graph: nx.DiGraph) -> Image:
    canvas = Canvas(HEIGHT, "white")
    paint = tint(rng, 205, 240)
    centres = {
        part: ((column + rng.uniform(0.4, 0.6)) * WIDE / _COLUMNS, (row + rng.uniform(0.4, 0.6)) / _ROWS)
        for part, (row, column) in cells.items()
    }
    for start, end in graph.edges:
        _arrow(canvas, centres[start], centres[end])
    for part, (x, y) in centres.items():
        canvas.box(x - _HALF_WIDTH, y - _HALF_HEIGHT, x + _HALF_WIDTH, y + _HALF_HEIGHT, paint)
        canvas.text((x, y), part, PRINT, colour=INK)
    return canvas.picture()


def _arrow(canvas: Canvas, start: Point, end: Point) -> None:
    """From just outside one part's box to just outside the other's."""
    forward = np.subtract(end, start) / math.dist(start, end)
    clear = 0.008 + 1 / max(abs(forward) / (_HALF_WIDTH, _HALF_HEIGHT))
    tip = end - clear * forward
    neck = tip - 0.022 * forward
    barb = forward[::-1] * (-0.009, 0.009)  # at a right angle
    canvas.line([start + clear * forward, neck], 0.003, INK)
    canvas.polygon([tip, neck + barb, neck - barb], INK)
