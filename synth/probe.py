"""The built-in probe of prior skills: eight on drawings, four on pages to read, and six easy ones for a small model."""

from random import Random

from PIL.Image import Image

from synth import clock, counting, jigsaw, scenes
from synth.canvas import COLOUR_NAMES, COLOURS, SHAPES, WIDE, Canvas

Question = tuple[tuple[Image, ...], str, str]  # images, question, answer
LINES = ("short black", "long black", "thin red")


def colour(rng: Random, height: int) -> Question:
    name = rng.choice(COLOUR_NAMES)
    image, _ = counting.scatter(rng, [(name, rng.choice(SHAPES))], rng.uniform(0.12, 0.3), height)
    return (image,), f"Is the shape {', '.join(COLOUR_NAMES[:-1])} or {COLOUR_NAMES[-1]}?", name


def shape(rng: Random, height: int) -> Question:
    canvas = Canvas(height, "white")
    name = rng.choice(SHAPES)
    x, y = WIDE / 2 + rng.uniform(-0.05, 0.05), 0.5 + rng.uniform(-0.05, 0.05)
    canvas.shape(name, x, y, rng.uniform(0.3, 0.4), rng.choice(list(COLOURS.values())))
    return (canvas.picture(),), f"Is this a {', '.join(SHAPES[:-1])} or {SHAPES[-1]}?", name


def place(rng: Random, height: int) -> Question:
    canvas = Canvas(height, "white")
    names = rng.sample(COLOUR_NAMES, 2)
    cells = rng.sample([(0, 0), (0, 1), (1, 0), (1, 1)], 2)
    for name, cell in zip(names, cells):
        x, y = (0.25 + 0.5 * side + rng.uniform(-0.08, 0.08) for side in cell)
        canvas.shape(rng.choice(SHAPES), x * WIDE, y, 0.14, COLOURS[name])
    axis = rng.randrange(2)
    halves = (("left", "right"), ("top", "bottom"))[axis]
    text = f"Is the {names[0]} shape in the {' or the '.join(halves)} half?"
    return (canvas.picture(),), text, halves[cells[0][axis]]


def size(rng: Random, height: int) -> Question:
    canvas = Canvas(height, "white")
    names = rng.sample(COLOUR_NAMES, 2)
    kind = rng.choice(SHAPES)
    for name, x, radius in zip(names, rng.sample([0.33, 1.0], 2), (rng.uniform(0.22, 0.3), rng.uniform(0.1, 0.15))):
        canvas.shape(kind, x, rng.uniform(0.3, 0.7), radius, COLOURS[name])
    which = rng.randrange(2)
    return (canvas.picture(),), f"What colour is the {('larger', 'smaller')[which]} shape?", names[which]


def number(rng: Random, height: int) -> Question:
    name, other = rng.sample(COLOUR_NAMES, 2)
    count = rng.randint(0, 3)
    image, _ = counting.scatter(rng, [(c, rng.choice(SHAPES)) for c in [name] * count + [other] * 2], 0.1, height)
    return (image,), f"Count the shapes that are {name}.", str(count)


def direction(rng: Random, height: int) -> Question:
    numerals = rng.sample(range(1, 13), 3)
    line = rng.randrange(3)
    image = clock.dial(rng, [(n + rng.uniform(0, 0.2)) / 12 for n in numerals], height)
    return (image,), f"Which numeral does the {LINES[line]} line point at?", str(numerals[line])


def crops(rng: Random, height: int, corners: list[int]) -> tuple[Image, ...]:
    """One quarter from each of several unrelated scenes, so they do not form a puzzle."""
    return tuple(jigsaw.quadrants(scenes.scene(rng, height), height)[corner] for corner in corners)


def _about_a_crop(rng: Random, height: int, text: str, by_corner: list[str]) -> Question:
    """`text` has a place for the crop's number. `by_corner` is the answer for each of the four quarters."""
    corners = rng.choices(range(4), k=rng.randint(2, 4))
    i = rng.randrange(len(corners))
    return crops(rng, height, corners), text.format(i + 1), by_corner[corners[i]]


def horizon(rng: Random, height: int) -> Question:
    return _about_a_crop(rng, height, "Does image {} show more sky or more ground?", ["sky", "sky", "ground", "ground"])


def border(rng: Random, height: int) -> Question:
    text = "Which side of image {} cuts an object in two, the left or the right?"
    return _about_a_crop(rng, height, text, ["right", "left", "right", "left"])


def hue(rng: Random, height: int) -> Question:
    """`colour` without its options, since a small model tends to pick the last of a list."""
    images, _, name = colour(rng, height)
    return images, "What colour is the shape?", name


def figure(rng: Random, height: int) -> Question:
    images, _, name = shape(rng, height)
    return images, "What shape is this?", name


def pair(rng: Random, height: int) -> Question:
    kinds = list(zip(rng.sample(COLOUR_NAMES, 2), rng.sample(SHAPES, 2)))
    image, _ = counting.scatter(rng, kinds, 0.18, height)
    return (image,), f"What colour is the {kinds[0][1]}?", kinds[0][0]


SKILLS = {skill.__name__: skill for skill in (colour, shape, place, size, number, direction, horizon, border)}
PAGES = ("receipt", "chart", "table", "diagram")  # these and the signs are drawn by pages.py
_EASY_SKILLS = {"hue": hue, "figure": figure, "pair": pair}
_SIGNS = ("word", "badge", "price")
EASY = [*_EASY_SKILLS, *_SIGNS]
NEAR = {  # for each task, the skills whose pictures its generator could have drawn
    "counting": ("colour", "shape", "place", "size", "number", *_EASY_SKILLS),  # flat shapes on a blank ground
    "clock": ("direction",),  # a dial
    "jigsaw": ("horizon", "border"),  # tiles
}


def draw(rng: Random, skill: str, height: int) -> Question:
    if skill in PAGES + _SIGNS:
        from synth import pages  # only now, since the miniature cannot read

        picture, text, answer = getattr(pages, skill)(rng)
        request = "the letter of the right option" if skill == "diagram" else "a single word or number"
        return (picture,), f"{text}\nAnswer with {request}.", answer
    images, text, answer = (SKILLS | _EASY_SKILLS)[skill](rng, height)
    request = "a single word" if skill in EASY else "a single word or number"
    return images, f"{text} Answer with {request}.", answer
