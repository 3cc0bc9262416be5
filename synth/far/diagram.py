"""A labelled flow diagram with lettered options, as in AI2D. Only the arrows tell the answer, never the names."""

import math
from collections.abc import Iterator
from itertools import combinations
from random import Random

from synth.canvas import WIDE, Canvas, Point
from synth.far import HEIGHT, INK, PRINT, Page

_PARTS = """Boiler Chiller Condenser Cooler Dryer Filter Furnace Heater Hopper Mixer Press Pump Reactor Scrubber
    Separator Settler Sieve Tank Turbine Valve""".split()
_COLUMNS, _ROWS = 4, 4
_HALF_WIDTH, _HALF_HEIGHT = 0.068, 0.026  # of a part's box
_Arrows = list[tuple[str, str]]


def draw(rng: Random) -> Page:
    cells = dict(zip(rng.sample(_PARTS, _COLUMNS * _ROWS), (divmod(i, _COLUMNS) for i in range(_COLUMNS * _ROWS))))

    # A question needs one right option and three close wrong ones. Arrows that allow none are drawn again.
    while True:
        arrows = _arrows(rng, cells)
        ask = rng.choice([_joined, _feeds, _is_fed, _two_steps, _most_fed])
        if sound := [asked for asked in ask(list(cells), arrows) if asked[1] and len(asked[2]) >= 3]:
            break
    question, right, wrong = rng.choice(sound)
    answer = rng.choice(right)
    options = rng.sample([answer, *rng.sample(wrong, 3)], 4)
    lettered = [f"{letter}. {option}" for letter, option in zip("ABCD", options)]
    return Page(
        _picture(rng, cells, arrows).picture(), "\n".join([question, *lettered]), lettered[options.index(answer)]
    )


def _arrows(rng: Random, cells: dict[str, tuple[int, int]]) -> _Arrows:
    """Between most neighbours. Diagonals all lean one way, so that no two arrows cross."""
    steps = {(0, 1), (1, 0), (1, rng.choice([-1, 1]))}
    pairs = [
        (a, b) for a, b in combinations(cells, 2) if (cells[b][0] - cells[a][0], cells[b][1] - cells[a][1]) in steps
    ]
    return [(a, b) if rng.random() < 0.5 else (b, a) for a, b in pairs if rng.random() < 0.85]


# Each kind of question yields, for every part that it could be about: its text, right options, and wrong ones.
_Asked = Iterator[tuple[str, list[str], list[str]]]


def _after(part: str, arrows: _Arrows) -> list[str]:
    return [end for start, end in arrows if start == part]


def _before(part: str, arrows: _Arrows) -> list[str]:
    return [start for start, end in arrows if end == part]


def _beside(part: str, arrows: _Arrows) -> list[str]:
    return _after(part, arrows) + _before(part, arrows)


def _two_away(part: str, arrows: _Arrows) -> list[str]:
    """Whichever way the arrows point."""
    beside = _beside(part, arrows)
    return sorted({end for middle in beside for end in _beside(middle, arrows)} - {part, *beside})


def _joined(parts: list[str], arrows: _Arrows) -> _Asked:
    for part in parts:
        yield f"Which of these is joined directly to the {part}?", _beside(part, arrows), _two_away(part, arrows)


def _feeds(parts: list[str], arrows: _Arrows) -> _Asked:
    for part in parts:
        yield f"An arrow leaves the {part}. Where does it end?", _after(part, arrows), _before(part, arrows)


def _is_fed(parts: list[str], arrows: _Arrows) -> _Asked:
    for part in parts:
        yield f"An arrow points at the {part}. Where does it start?", _before(part, arrows), _after(part, arrows)


def _two_steps(parts: list[str], arrows: _Arrows) -> _Asked:
    """The wrong options are two arrows away too, but against the direction of one of them."""
    for part in parts:
        reached = {end for middle in _after(part, arrows) for end in _after(middle, arrows)}
        near = _two_away(part, arrows)
        question = f"Which of these is reached from the {part} by following exactly two arrows?"
        yield question, [end for end in near if end in reached], [end for end in near if end not in reached]


def _most_fed(parts: list[str], arrows: _Arrows) -> _Asked:
    """The wrong options have just one arrow fewer."""
    fed = {part: len(_before(part, arrows)) for part in parts}
    for part in parts:
        runners_up = [other for other in parts if fed[other] == fed[part] - 1 > 0]
        yield "Which of these has the most arrows pointing at it?", [part], runners_up


def _picture(rng: Random, cells: dict[str, tuple[int, int]], arrows: _Arrows) -> Canvas:
    canvas, tint = Canvas(HEIGHT, "white"), tuple(rng.randint(205, 240) for _ in "rgb")
    centres = {
        part: ((column + rng.uniform(0.4, 0.6)) * WIDE / _COLUMNS, (row + rng.uniform(0.4, 0.6)) / _ROWS)
        for part, (row, column) in cells.items()
    }
    for start, end in arrows:
        _arrow(canvas, centres[start], centres[end])
    for part, (x, y) in centres.items():
        canvas.box(x - _HALF_WIDTH, y - _HALF_HEIGHT, x + _HALF_WIDTH, y + _HALF_HEIGHT, tint)
        canvas.text((x, y), part, PRINT, colour=INK)
    return canvas


def _arrow(canvas: Canvas, start: Point, end: Point) -> None:
    """From just outside one part's box to just outside the other's."""
    length = math.dist(start, end)
    dx, dy = (end[0] - start[0]) / length, (end[1] - start[1]) / length
    clear = 0.008 + 1 / max(abs(dx) / _HALF_WIDTH, abs(dy) / _HALF_HEIGHT)

    def at(along: float, aside: float = 0) -> Point:
        return start[0] + along * dx - aside * dy, start[1] + along * dy + aside * dx

    neck = length - clear - 0.022
    canvas.line([at(clear), at(neck)], 0.003, INK)
    canvas.polygon([at(length - clear), at(neck, 0.009), at(neck, -0.009)], INK)
