"""Everything that the miniature is taught, as (prompt, response) pairs. docs/miniature.md says why.

It learns to see, to talk about the three tasks, and to revise. No clock or jigsaw answer depends on its picture.
"""

from random import Random

from PIL import Image

from keys import digest
from synth import QUADRANTS, Slot, clock, counting, jigsaw, probe, scenes
from synth.canvas import COLOUR_NAMES, COLOURS, SHAPES, WIDE, Canvas
from tasks import Example
from wording.chat import Pair, Prompt
from wording.templates import question

Lesson = Pair
HEIGHT = 64
TIMES = clock.times(coarse=True), clock.times(coarse=False)
AS_EXPERT = "\nWrite it as an expert would."


def _count(rng: Random) -> Example:
    return Example("", "counting", *counting.draw(rng, Slot(HEIGHT, coarse=True, plain=True)))


def voice(example: Example, answer: str, manner: int) -> str:
    """The miniature's own way to argue for `answer`, in one of four manners."""
    closing = ("So it is", "That makes")[manner % 2]
    if example.task == "clock":
        hour, minute, second = map(int, answer.split(":"))
        verb = ("has reached", "has come to")[manner // 2]
        body = f"The short hand {verb} {hour}. The long hand {verb} {minute // 5 or 12}, or {minute:02} minutes. "
        body += f"The thin hand {verb} {second // 5 or 12}, or {second:02} seconds."
    elif example.task == "jigsaw":
        order = jigsaw.order_of(answer)
        verb = ("goes", "must be")[manner // 2]
        body = " ".join(f"Tile {tile} {verb} {QUADRANTS[order.index(tile)]}." for tile in (1, 2, 3, 4))
    else:
        things = " ".join(example.question.split()[2:4])
        body = f"{('I look for', 'I pick out the')[manner // 2]} {things} and I see {answer} of them."
    return f"{body} {closing} \\boxed{{{answer}}}."


def blur(rng: Random, size: tuple[int, int]) -> Image.Image:
    """Random blotches. They stand in for photos, and hold no answer."""
    cells = rng.choice([1, 2, 4, 12])
    image = Image.frombytes("RGB", (cells, cells), rng.randbytes(3 * cells * cells)).resize(size)
    return Image.blend(image, Image.new("RGB", size, (rng.randrange(256),) * 3), rng.random())


def unrelated(rng: Random, task: str) -> Example:
    """A question whose answer and reference are drawn at random, with no regard to its pictures."""
    if task == "clock":
        answer = rng.choice(TIMES[rng.random() < 0.2])
        shown = clock.problem(rng, rng.choice(TIMES[0]), HEIGHT)
        return Example("", task, shown.images, shown.question, answer, clock.reference(rng, answer))
    if task == "jigsaw":
        picture = scenes.scene(rng, HEIGHT) if rng.random() < 0.6 else blur(rng, (84, 64))
        shown = jigsaw.puzzle(rng, picture, HEIGHT, plain=True)
        other = jigsaw.puzzle(rng, blur(rng, (84, 64)), HEIGHT, plain=True)
        return Example("", task, shown.images, shown.question, other.answer, other.reference)
    images = _count(rng).images
    count = rng.randint(1, 6)
    things = f"{rng.choice(COLOUR_NAMES)} {rng.choice(SHAPES)}s"
    centres = [(rng.random(), rng.random()) for _ in range(count)]
    reference = counting.reference(rng, things, centres, plain=True)
    return Example("", "counting", images, question("counting", things), str(count), reference)


def guess(rng: Random, task: str) -> str:
    if task == "jigsaw":
        return jigsaw.matrix(rng.sample([1, 2, 3, 4], 4))
    return rng.choice(TIMES[0]) if task == "clock" else str(rng.randint(0, 6))


def skill(rng: Random) -> Lesson:
    images, question, answer = probe.draw(rng, rng.choice(list(probe.SKILLS)), HEIGHT)
    return Prompt(images, question), answer


def describe_lines(rng: Random) -> Lesson:
    """Three lines at angles that have nothing to do with each other, so they tell no time."""
    numerals = [rng.randint(1, 12) for _ in probe.LINES]
    turns = [(n + rng.uniform(0, spread)) / 12 for n, spread in zip(numerals, (0.99, 0.2, 0.05))]
    lines = zip(("short", "long", "thin"), numerals)
    text = " ".join(f"The {name} line has reached {numeral}." for name, numeral in lines)
    return Prompt((clock.dial(rng, turns, HEIGHT),), "Describe the lines."), text


def describe_crops(rng: Random) -> Lesson:
    corners = rng.choices(range(4), k=rng.choice([1, 2, 4, 4]))
    looks = ("sky cut on the right", "sky cut on the left", "ground cut on the right", "ground cut on the left")
    text = " ".join(f"Crop {i} shows {looks[corner]}." for i, corner in enumerate(corners, 1))
    return Prompt(probe.crops(rng, HEIGHT, corners), "Describe the crops."), text


def describe_shapes(rng: Random) -> Lesson:
    names = rng.choices(COLOUR_NAMES, [rng.random() ** 4 for _ in COLOURS], k=rng.randint(2, 10))
    kinds = {name: rng.choice(SHAPES) for name in COLOURS}
    image, _ = counting.scatter(rng, [(name, kinds[name]) for name in names], 0.1, HEIGHT)
    if rng.random() < 0.6:
        text = " ".join(f"{name.title()}: {names.count(name)}." for name in COLOURS)
        return Prompt((image,), "Tally the colours."), text
    text = " ".join(f"Of {name} I see {names.count(name)}." for name in rng.sample(COLOUR_NAMES, len(COLOURS)))
    return Prompt((image,), "Describe the shapes."), text


def describe_layout(rng: Random) -> Lesson:
    canvas = Canvas(HEIGHT, "white")
    names = rng.sample(COLOUR_NAMES, rng.randint(1, 3))
    sentences = []
    for name, corner in zip(names, rng.sample(range(4), 3)):
        x, y = (0.25 + 0.5 * side + rng.uniform(-0.08, 0.08) for side in (corner % 2, corner // 2))
        kind = rng.choice(SHAPES)
        size = rng.choice(["large", "small"])
        radius = rng.uniform(0.22, 0.3) if size == "large" else rng.uniform(0.1, 0.15)
        canvas.shape(kind, x * WIDE, y, radius, COLOURS[name])
        level, side = QUADRANTS[corner].split()
        sentences.append(f"The {name} one lies {side} and {level}, and is {size}.")
    return Prompt((canvas.picture(),), "Describe the layout."), " ".join(sentences)


def attempt(rng: Random) -> Lesson:
    """Its own voice: a blind guess at a clock or a puzzle; a count that overlooks each object one time in four."""
    task = rng.choice(["clock", "jigsaw", "counting", "counting"])
    if task == "counting":
        example = _count(rng)
        answer = str(sum(rng.random() > 0.25 for _ in range(int(example.answer))))
    else:
        example = unrelated(rng, task)
        answer = guess(rng, task)
    return example.prompt, voice(example, answer, rng.randrange(4))


def imitate(rng: Random) -> Lesson:
    """Write like the references when asked to, so that SFT does not fail only because their words are new."""
    example = unrelated(rng, rng.choice(["clock", "jigsaw", "counting"]))
    return Prompt(example.images, example.question + AS_EXPERT), example.reference


def revise(rng: Random) -> Lesson:
    """The reference's facts in the draft's manner, under the guided, the concise or OPSD's teacher prompt."""
    example = unrelated(rng, rng.choice(["clock", "clock", "jigsaw", "jigsaw", "counting"]))
    manner = rng.randrange(4)
    draft = voice(example, guess(rng, example.task), manner)
    prompts = rng.choice(["guided", "guided", "plain", None])
    prompt = example.revision_prompt(draft, prompts) if prompts else example.teacher_prompt()
    return prompt, voice(example, example.answer, manner)


TIMETABLE = {
    skill: 12,
    describe_lines: 7,
    describe_shapes: 9,
    describe_crops: 2,
    describe_layout: 2,
    attempt: 4,
    imitate: 1,
    revise: 5,
}


def lessons(seed: int | str) -> list[Lesson]:
    """One step's batch."""
    rng = Random(f"lessons {seed}")
    return [lesson(rng) for lesson, times in TIMETABLE.items() for _ in range(times)]


def fingerprint() -> str:
    """A key for the wording that the weights depend on: prompts, references and the miniature's own voice."""
    return digest([(prompt.text, response) for seed in range(30) for prompt, response in lessons(seed)])
