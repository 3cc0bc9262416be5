"""The generators as they were released: each gave an Example, with the miniature's kind of reference."""

from random import Random

from PIL.Image import Image

from synth import Slot, clock, counting, jigsaw, probe
from tasks import Example


def clock_example(rng: Random, answer: str, height: int) -> Example:
    return Example("", "clock", *clock.problem(rng, answer, height))


def counting_example(rng: Random, height: int, coarse: bool) -> Example:
    return Example("", "counting", *counting.draw(rng, Slot(height, coarse, plain=True)))


def jigsaw_example(rng: Random, picture: Image, height: int) -> Example:
    return Example("", "jigsaw", *jigsaw.puzzle(rng, picture, height, plain=True))


def probe_example(rng: Random, skill: str, height: int) -> Example:
    return Example("", skill, *probe.draw(rng, skill, height))
