"""The probe's far skills: pages to read, in the manner of the paper's benchmarks, that share nothing with any task.

Each function draws one kind of page, and asks one of several questions that has exactly one answer.
"""

import math
from itertools import combinations, product
from random import Random
from typing import NamedTuple

import networkx as nx
import numpy as np
from PIL.Image import Image

from synth.canvas import WIDE, Canvas, Point, tint

HEIGHT = 588  # pixels, whatever the tasks' pictures have: 28 by 21 of Qwen's image tokens
PRINT = 12 / HEIGHT  # the size of small print
INK = (40, 40, 45)
RULE = (200, 200, 205)


class Page(NamedTuple):
    picture: Image
    question: str
    answer: str  # a number, a word, or a letter with its option: "B. Filter"


# A shop receipt, as in DocVQA: goods with similar names, similar numbers, and one step of arithmetic.


_SHOPS = ("HILLSIDE MARKET", "CORNER PANTRY", "RIVER ROAD GROCERS", "NORTHGATE FOODS")
_GOODS = ("Brown rice", "White rice", "Rye flour", "Oat flour", "Red lentils", "Red beans", "Sea salt", "Cane sugar")
_SIZES = ("250g", "500g", "750g")
_NUMBERS = ("Receipt", "Order", "Member", "Terminal")
_RECEIPT_LEFT = 0.36
_RECEIPT_RIGHT = WIDE - 0.36
_RECEIPT_LINE = 0.031
_RECEIPT_COLUMNS = (
    _RECEIPT_RIGHT - 0.27,
    _RECEIPT_RIGHT - 0.14,
    _RECEIPT_RIGHT,
)  # the right ends of quantity, unit price and amount


def _money(cents: int) -> str:
    return f"{cents / 100:.2f}"


def receipt(rng: Random) -> Page:
    names = [" ".join(pair) for pair in rng.sample(list(product(_GOODS, _SIZES)), rng.randint(13, 16))]
    quantity = {name: rng.randint(2, 6) for name in names}
    price = dict(zip(names, rng.sample(range(215, 490), len(names))))  # in cents
    amount = {name: quantity[name] * price[name] for name in names}
    stem = rng.randrange(1000, 10000)
    numbers = {label: f"{stem}{tail}" for label, tail in zip(_NUMBERS, rng.sample(range(10000, 100000), 4))}
    subtotal = sum(amount.values())
    tax = round(subtotal * rng.uniform(0.04, 0.09))

    # The slip's lines: a label, and what stands in the columns at the right.
    lines = [[f"{label} no.", number] for label, number in numbers.items()]
    lines += [[""], ["ITEM", "QTY", "UNIT PRICE", "AMOUNT"]]
    lines += [[name, str(quantity[name]), _money(price[name]), _money(amount[name])] for name in names]
    lines += [[""], ["Subtotal", _money(subtotal)], ["Tax", _money(tax)], ["TOTAL", _money(subtotal + tax)]]

    # The slip, on a desk.
    canvas = Canvas(HEIGHT, tint(rng, 110, 170))
    canvas.box(_RECEIPT_LEFT - 0.04, 0.03, _RECEIPT_RIGHT + 0.04, 0.97, (248, 246, 238))
    canvas.text((WIDE / 2, 0.075), rng.choice(_SHOPS), 1.5 * PRINT, colour=INK)
    for row, (label, *cells) in enumerate(lines):
        y = 0.13 + row * _RECEIPT_LINE
        if not label:
            canvas.line([(_RECEIPT_LEFT, y), (_RECEIPT_RIGHT, y)], 0.001, INK)
            continue
        canvas.text((_RECEIPT_LEFT, y), label, PRINT, "lm", INK)
        for x, cell in zip(_RECEIPT_COLUMNS[-len(cells) :], cells):
            canvas.text((x, y), cell, PRINT, "rm", INK)

    one, other = rng.sample(names, 2)
    label = rng.choice(_NUMBERS)
    row = rng.randrange(len(names) - 2)
    questions = [
        (f"What is the {label.lower()} number?", numbers[label]),
        (f"What is the unit price of {one}?", _money(price[one])),
        (f"What is the amount two lines below that of {names[row]}?", _money(amount[names[row + 2]])),
        (f"What do the amounts for {one} and {other} add up to?", _money(amount[one] + amount[other])),
        ("What is the highest unit price?", _money(max(price.values()))),
    ]
    return Page(canvas.picture(), *rng.choice(questions))


# A grouped bar chart, as in ChartQA: bars of nearly one height, whose values must be read off the axis.


_CHART_TITLES = ("Orders shipped", "Repairs booked", "Permits issued", "Tickets sold")
_MONTHS = ("January", "February", "March", "April", "May", "June", "July", "August")
_SERIES = ("Leeds", "Lyon", "Porto", "Turin", "Ghent", "Bergen")
_PAINTS = ((31, 90, 160), (235, 140, 50), (120, 180, 130), (150, 80, 140), (90, 90, 95))
_CHART_LEFT = 0.09
_CHART_RIGHT = WIDE - 0.04
_CHART_TOP = 0.15
_BASE = 0.91
_LINES = 20  # grid lines. Every bar ends on a line, and every second line has a label
_LEVELS = np.linspace(_BASE, _CHART_TOP, _LINES + 1)  # the y of each line


def chart(rng: Random) -> Page:
    step = rng.choice([2, 5, 10])
    months = _MONTHS[: rng.randint(6, 8)]
    towns = rng.sample(_SERIES, 3)
    values = {town: dict(zip(months, rng.sample(range(8 * step, _LINES * step, step), len(months)))) for town in towns}
    canvas = Canvas(HEIGHT, "white")
    canvas.text((WIDE / 2, 0.05), f"{rng.choice(_CHART_TITLES)}, by month and branch", 1.5 * PRINT, colour=INK)

    # The grid and the axes' labels.
    for line, y in enumerate(_LEVELS):
        canvas.line([(_CHART_LEFT, y), (_CHART_RIGHT, y)], 0.001 if line % 2 else 0.002, RULE)
        if line % 2 == 0:
            canvas.text((_CHART_LEFT - 0.012, y), str(line * step), PRINT, "rm", INK)
    group = (_CHART_RIGHT - _CHART_LEFT) / len(months)
    for i, month in enumerate(months):
        canvas.text((_CHART_LEFT + (i + 0.5) * group, _BASE + 0.03), month, PRINT, colour=INK)

    # Each branch's bars, and its entry in the legend.
    for k, (town, paint) in enumerate(zip(towns, rng.sample(_PAINTS, 3))):
        for i, month in enumerate(months):
            x = _CHART_LEFT + (i + 0.14 + 0.24 * k) * group
            canvas.box(x, _LEVELS[values[town][month] // step], x + 0.23 * group, _BASE, paint)
        x = WIDE / 2 + 0.17 * (k - 1.3)
        canvas.box(x, 0.095, x + 0.02, 0.115, paint)
        canvas.text((x + 0.03, 0.105), town, PRINT, "lm", INK)

    town, rival = rng.sample(towns, 2)
    month = rng.choice(months)
    own = values[town]
    ranked = sorted(months, key=own.__getitem__)
    low, high = sorted(rng.sample(months, 2), key=own.__getitem__)
    questions = [
        (f"What is the value for {town} in {month}?", own[month]),
        (f"How much higher is {town} in {high} than in {low}?", own[high] - own[low]),
        (f"What is the sum of {town} and {rival} in {month}?", own[month] + values[rival][month]),
        (f"In which month is {town} at its highest?", ranked[-1]),
        (f"In which month is {town} at its second lowest?", ranked[1]),
    ]
    question, answer = rng.choice(questions)
    return Page(canvas.picture(), question, str(answer))


# A dense table, as in InfoVQA: near-equal numbers in small print, to look up, compare and subtract.


_TABLE_TITLES = ("Rainfall in millimetres", "Pupils enrolled", "Homes completed", "Library members")
_DISTRICTS = """Ashby Ashford Barton Burton Calder Colby Dalton Denton Elmley Farley Harlow Henley Kelby Langley Marlow
    Milton Norton Oakley Radley Selby Walton Weston""".split()
_TABLE_LEFT = 0.08
_TABLE_RIGHT = WIDE - 0.08
_TABLE_TOP = 0.14
_ROW = 0.043


def table(rng: Random) -> Page:
    districts = rng.sample(_DISTRICTS, 18)
    first = rng.randint(2005, 2016)
    least = rng.randrange(300, 850)
    years = range(first, first + 8)
    cells = {year: dict(zip(districts, rng.sample(range(least, least + 120), len(districts)))) for year in years}

    # A heading row, and then a ruled row for each district.
    canvas = Canvas(HEIGHT, "white")
    canvas.text((_TABLE_LEFT, 0.06), f"{rng.choice(_TABLE_TITLES)}, by district and year", 1.4 * PRINT, "lm", INK)
    canvas.box(_TABLE_LEFT, _TABLE_TOP - _ROW / 2, _TABLE_RIGHT, _TABLE_TOP + _ROW / 2, tint(rng, 205, 235))
    for row, name in enumerate(["District", *districts]):
        y = _TABLE_TOP + row * _ROW
        canvas.text((_TABLE_LEFT + 0.01, y), name, PRINT, "lm", INK)
        for column, year in enumerate(years):
            number = cells[year][name] if row else year
            canvas.text((_TABLE_LEFT + 0.27 + 0.125 * column, y), str(number), PRINT, "rm", INK)
        canvas.line([(_TABLE_LEFT, y + _ROW / 2), (_TABLE_RIGHT, y + _ROW / 2)], 0.001, RULE)

    year, other_year = rng.sample(years, 2)
    that_year = cells[year]
    name = rng.choice(districts)
    low, high = sorted(rng.sample(districts, 2), key=that_year.__getitem__)
    questions = [
        (f"What is the value for {name} in {year}?", that_year[name]),
        (f"Which district has {that_year[name]} in {year}?", name),
        (f"One district has {that_year[name]} in {year}. What does it have in {other_year}?", cells[other_year][name]),
        (f"How much higher is {high} than {low} in {year}?", that_year[high] - that_year[low]),
        (f"Which district is highest in {year}?", max(districts, key=that_year.__getitem__)),
    ]
    question, answer = rng.choice(questions)
    return Page(canvas.picture(), question, str(answer))


# A labelled flow diagram with lettered options, as in AI2D. Only the arrows tell the answer, never the names.


_PARTS = """Boiler Chiller Condenser Cooler Dryer Filter Furnace Heater Hopper Mixer Press Pump Reactor Scrubber
    Separator Settler Sieve Tank Turbine Valve""".split()
_COLUMNS, _ROWS = 4, 4
_HALF_WIDTH, _HALF_HEIGHT = 0.068, 0.026  # of a part's box
_Cells = dict[str, tuple[int, int]]  # each part's row and column
_Question = tuple[str, list[str], list[str]]  # its text, the right options, and the wrong ones


def diagram(rng: Random) -> Page:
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


# Signs in large print, for a model that is too small to read a page.


_WORDS = """apple bridge candle doctor engine forest garden harbour island jacket kitchen lemon market needle orange
    pencil rabbit school ticket valley window yellow""".split()
_PEOPLE = "Alice Bruno Clara David Elena Felix Grace Henry Irene Jonas".split()
_CITIES = "Berlin Dublin Lisbon London Madrid Oslo Paris Prague Rome Vienna".split()


def _sign(rng: Random, lines: list[str], question: str, answer: object) -> Page:
    """A board on a wall, with these lines on it."""
    canvas = Canvas(HEIGHT, tint(rng, 110, 170))
    canvas.box(0.15, 0.15, WIDE - 0.15, 0.85, (248, 246, 238))
    for row, line in enumerate(lines, 1):
        canvas.text((WIDE / 2, 0.15 + 0.7 * row / (len(lines) + 1)), line, 0.1, colour=INK)
    return Page(canvas.picture(), question, str(answer))


def _listing(rng: Random, fields: dict, line: str, question: str) -> Page:
    """A sign with a `line` for each field's name and value. `question` has a place for the name of one."""
    asked = rng.choice(list(fields))
    lines = [line.format(*field) for field in fields.items()]
    return _sign(rng, lines, question.format(asked.lower()), fields[asked])


def word(rng: Random) -> Page:
    written = rng.choice(_WORDS)
    return _sign(rng, [written], "Which word is written on the sign?", written)


def badge(rng: Random) -> Page:
    fields = {"Name": rng.choice(_PEOPLE), "City": rng.choice(_CITIES), "Room": rng.randint(100, 999)}
    return _listing(rng, fields, "{}: {}", "What is the {}?")


def price(rng: Random) -> Page:
    prices = dict(zip(rng.sample(["Tea", "Soup", "Cake", "Salad", "Juice", "Pizza"], 3), rng.sample(range(2, 30), 3)))
    return _listing(rng, prices, "{}   ${}", "What is the price of the {}?")
