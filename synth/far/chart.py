"""A grouped bar chart, as in ChartQA: bars of nearly one height, whose values must be read off the axis."""

from random import Random

import numpy as np

from synth.canvas import WIDE, Canvas
from synth.far import HEIGHT, INK, PRINT, RULE, Page

_TITLES = ("Orders shipped", "Repairs booked", "Permits issued", "Tickets sold")
_MONTHS = ("January", "February", "March", "April", "May", "June", "July", "August")
_SERIES = ("Leeds", "Lyon", "Porto", "Turin", "Ghent", "Bergen")
_PAINTS = ((31, 90, 160), (235, 140, 50), (120, 180, 130), (150, 80, 140), (90, 90, 95))
_LEFT = 0.09
_RIGHT = WIDE - 0.04
_TOP = 0.15
_BASE = 0.91
_LINES = 20  # grid lines. Every bar ends on a line, and every second line has a label
_LEVELS = np.linspace(_BASE, _TOP, _LINES + 1)  # the y of each line


def draw(rng: Random) -> Page:
    step = rng.choice([2, 5, 10])
    months = _MONTHS[: rng.randint(6, 8)]
    towns = rng.sample(_SERIES, 3)
    values = {town: dict(zip(months, rng.sample(range(8 * step, _LINES * step, step), len(months)))) for town in towns}
    canvas = Canvas(HEIGHT, "white")
    canvas.text((WIDE / 2, 0.05), f"{rng.choice(_TITLES)}, by month and branch", 1.5 * PRINT, colour=INK)

    # The grid and the axes' labels.
    for line, y in enumerate(_LEVELS):
        canvas.line([(_LEFT, y), (_RIGHT, y)], 0.001 if line % 2 else 0.002, RULE)
        if line % 2 == 0:
            canvas.text((_LEFT - 0.012, y), str(line * step), PRINT, "rm", INK)
    group = (_RIGHT - _LEFT) / len(months)
    for i, month in enumerate(months):
        canvas.text((_LEFT + (i + 0.5) * group, _BASE + 0.03), month, PRINT, colour=INK)

    # Each branch's bars, and its entry in the legend.
    for k, (town, paint) in enumerate(zip(towns, rng.sample(_PAINTS, 3))):
        for i, month in enumerate(months):
            x = _LEFT + (i + 0.14 + 0.24 * k) * group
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
