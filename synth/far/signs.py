"""Signs in large print, for a model that is too small to read a page."""

from random import Random

from synth.canvas import WIDE, Canvas, tint
from synth.far import HEIGHT, INK, Page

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
