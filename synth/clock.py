"""Analog clocks with sweeping hands."""

from collections.abc import Sequence
from functools import cache
from random import Random

from PIL.Image import Image

from synth import Problem, Slot
from synth.canvas import Canvas, polar, tint
from wording.templates import question

HANDS = ((0.50, 6, "black"), (0.75, 4, "black"), (0.85, 2, "red"))  # length in radii, relative width, colour


def dial(rng: Random, turns: Sequence[float], height: int) -> Image:
    """A clock face whose three hands stand at `turns` of a circle."""
    canvas = Canvas(height, tint(rng, 225, 255), width=1)
    radius = rng.uniform(0.45, 0.49)
    stroke = max(0.004, 0.65 / height)  # no hand is thinner than a pixel
    canvas.oval(0.5, 0.5, radius, radius, "black")
    canvas.oval(0.5, 0.5, radius - 0.012, radius - 0.012, "white")
    for tick in range(60):
        inner, width = (0.94, 0.003) if tick % 5 else (0.90, 0.007)
        canvas.line([polar(0.5, 0.5, radius * r, tick / 60) for r in (inner, 0.99)], width, "black")
    for numeral in range(1, 13):
        canvas.text(polar(0.5, 0.5, 0.80 * radius, numeral / 12), str(numeral), 0.07)
    for turn, (length, width, colour) in zip(turns, HANDS):
        canvas.line([(0.5, 0.5), polar(0.5, 0.5, length * radius, turn)], width * stroke, colour)
    canvas.oval(0.5, 0.5, 0.015, 0.015, "black")
    return canvas.picture()


def where(seconds: int, per_numeral: int) -> str:
    """Where a hand stands after `seconds`, if it needs `per_numeral` seconds from one numeral to the next."""
    passed, rest = divmod(seconds, per_numeral)
    low = passed % 12 or 12
    high = passed % 12 + 1
    return f"lies between the {low} and the {high}" if rest else f"points straight at the {low}"


def ticks(value: int) -> str:
    return f", {value % 5} full tick{'s' * (value % 5 > 1)} past the {value // 5 or 12}" if value % 5 else ""


def reference(rng: Random, answer: str) -> str:
    hour, minute, *rest = map(int, answer.split(":"))
    second = sum(rest)
    so = rng.choice([", which gives", ", so it shows", "; that reads as"])
    names = rng.choice([("short, thick", "long black", "thin red"), ("stubby", "longer", "red")])
    steps = [
        rng.choice(["Read the hands one at a time.", "Take each hand in turn.", "Start from the shortest hand."]),
        f"The {names[0]} hour hand {where(3600 * hour + 60 * minute + second, 3600)}{so} hour {hour:02}.",
        f"The {names[1]} minute hand {where(60 * minute + second, 300)}{ticks(minute)}{so} {minute:02} minutes.",
        *(f"The {names[2]} second hand {where(second, 5)}{ticks(second)}{so} {second:02} seconds." for _ in rest),
        rng.choice(["Together, the hands show", "The time is therefore", "Putting these together gives"]),
    ]
    return " ".join(steps) + f" \\boxed{{{answer}}}."


def times(coarse: bool) -> list[str]:
    """Every time there is, or with `coarse` those at which minutes and seconds fall on a numeral."""
    marks = range(0, 60, 5 if coarse else 1)
    return [f"{hour:02}:{minute:02}:{second:02}" for hour in range(1, 13) for minute in marks for second in marks]


def problem(rng: Random, answer: str, height: int) -> Problem:
    hour, minute, second = map(int, answer.split(":"))
    seconds = 3600 * hour + 60 * minute + second
    image = dial(rng, (seconds / 43200, seconds / 3600, seconds / 60), height)
    return Problem((image,), question("clock"), answer, reference(rng, answer))


@cache
def _times_by_split(coarse: bool, seed: int, held_out: int) -> dict[str, list[str]]:
    """No time is both trained on and held out."""
    shuffled = times(coarse)
    Random(seed).shuffle(shuffled)
    held = min(held_out, len(shuffled) // 4)
    return {"test": shuffled[:held], "train": shuffled[held:]}


def draw(rng: Random, slot: Slot) -> Problem:
    answers = _times_by_split(slot.coarse, slot.seed, slot.held_out)[slot.split]
    return problem(rng, answers[slot.number % len(answers)], slot.height)
