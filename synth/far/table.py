"""A dense table, as in InfoVQA: near-equal numbers in small print, to look up, compare and subtract."""

from random import Random

from synth.canvas import WIDE, Canvas, tint
from synth.far import HEIGHT, INK, PRINT, RULE, Page

_TITLES = ("Rainfall in millimetres", "Pupils enrolled", "Homes completed", "Library members")
_DISTRICTS = """Ashby Ashford Barton Burton Calder Colby Dalton Denton Elmley Farley Harlow Henley Kelby Langley Marlow
    Milton Norton Oakley Radley Selby Walton Weston""".split()
_LEFT = 0.08
_RIGHT = WIDE - 0.08
_TOP = 0.14
_ROW = 0.043


def draw(rng: Random) -> Page:
    districts = rng.sample(_DISTRICTS, 18)
    first = rng.randint(2005, 2016)
    least = rng.randrange(300, 850)
    years = range(first, first + 8)
    cells = {year: dict(zip(districts, rng.sample(range(least, least + 120), len(districts)))) for year in years}

    # A heading row, and then a ruled row for each district.
    canvas = Canvas(HEIGHT, "white")
    canvas.text((_LEFT, 0.06), f"{rng.choice(_TITLES)}, by district and year", 1.4 * PRINT, "lm", INK)
    canvas.box(_LEFT, _TOP - _ROW / 2, _RIGHT, _TOP + _ROW / 2, tint(rng, 205, 235))
    for row, name in enumerate(["District", *districts]):
        y = _TOP + row * _ROW
        canvas.text((_LEFT + 0.01, y), name, PRINT, "lm", INK)
        for column, year in enumerate(years):
            number = cells[year][name] if row else year
            canvas.text((_LEFT + 0.27 + 0.125 * column, y), str(number), PRINT, "rm", INK)
        canvas.line([(_LEFT, y + _ROW / 2), (_RIGHT, y + _ROW / 2)], 0.001, RULE)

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
