"""Seeded pictures, and references that are true of them."""

from typing import NamedTuple

from PIL.Image import Image

QUADRANTS = ("top left", "top right", "bottom left", "bottom right")


class Problem(NamedTuple):
    """What a task's generator draws."""

    images: tuple[Image, ...]
    question: str
    answer: str
    reference: str


class Slot(NamedTuple):
    """What a generator is told about the problem that is wanted. Most need only the height."""

    height: int  # of the pictures, in pixels
    coarse: bool = False  # an easier problem
    plain: bool = False  # the miniature's pictures and references
    split: str = "train"  # or test
    number: int = 0  # within the split
    seed: int = 0  # of the whole data set
    held_out: int = 100  # the size of the test split
    decoys: float = 0  # the share of a jigsaw's tiles whose outer side cuts an object too
