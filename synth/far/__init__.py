"""The probe's far skills: pages to read, in the manner of the paper's benchmarks, that share nothing with any task.

Each module draws one kind of page, and asks one of several questions that has exactly one answer.
"""

from typing import NamedTuple

from PIL.Image import Image

HEIGHT = 588  # pixels, whatever the tasks' pictures have: 28 by 21 of Qwen's image tokens
PRINT = 12 / HEIGHT  # the size of small print
INK = (40, 40, 45)
RULE = (200, 200, 205)


class Page(NamedTuple):
    picture: Image
    question: str
    answer: str  # a number, a word, or a letter with its option: "B. Filter"
