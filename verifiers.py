"""The verifier: is a response's last box the right answer? It is lenient on spelling, and exact on value.

Each task has a reader that turns the text of a box into one canonical spelling, or into None if the box hedges or holds
something else. `plain` first strips LaTeX and Markdown, lowers the case, and writes numbers as digits.
"""

import re
from collections.abc import Callable, Collection

from wording.answers import read_text, same_answer
from wording.spelling import BOX, HEDGE, MAX_BOX, plain


def verify(task: str, response: str, answer: str, question: str = "") -> bool:
    r"""Whether the last box of `response` holds `answer`. There is no partial credit, and no guess without a box.

    >>> verify("counting", r"Two here and four there: \boxed{\text{six cats}}", "6")
    True
    >>> verify("counting", r"\boxed{6}, or rather \boxed{7}", "6")
    False
    >>> verify("counting", "There are 6.", "6")
    False
    >>> verify("custom", r"\boxed{\frac{3}{8}}", "B", "What share has olives? (A) 1/4 (B) 3/8")
    True
    """
    if task not in READERS:
        raise ValueError(
            f"verify knows {', '.join(READERS)}. Pass the one whose answers are most like those of {task}."
        )
    box = last_box(response)
    if box is None:
        return False
    if task == "custom":
        return same_answer(box, answer, question)

    read = READERS[task]
    said = read(box)
    truth = read(answer)
    if said is None or truth is None:
        return False

    # A true time that has no seconds is compared to the minute.
    if task == "clock" and len(truth) == len("HH:MM"):
        return said.startswith(truth)
    return said == truth


def last_box(response: str) -> str | None:
    r"""What the last \boxed{...} holds, or None if there is no box or it never closes.

    >>> last_box(r"\boxed{1}, or rather \boxed{\frac{1}{2}}")
    '\\frac{1}{2}'
    """
    starts = [match.end() for match in BOX.finditer(response)]
    rest = response[starts[-1] : starts[-1] + MAX_BOX] if starts else ""

    # Braces may nest, so count them until the box's own brace closes.
    depth = 1
    for i, char in enumerate(rest):
        depth += (char == "{") - (char == "}")
        if depth == 0:
            return rest[:i]
    return None


# Counting

_COUNT = re.compile(
    r"""
    (?: [a-z\ :]*                   # words before it: "total: 6"
      | [\w\ +]* = \ ?              # or a sum: "2 + 4 = 6"
      | \(? [a-h] [.)] \ )          # or an option's letter: "b. 6"
    ( \d{1,3} (?: [,\ ] \d{3} )+    # the number, in groups: "1,204"
      | \d+ )                       # or not
    (?: \.0+ )?                     # "6.0"
    (?: \ [a-z(] [a-z\ ()'-]* )?    # what was counted: "6 cats"
    """,
    re.VERBOSE,
)
# "None" and "no red cats" are a count. Without a plural, as in "no answer", or in "none of these", it is a refusal.
_NONE = re.compile(
    r"^(?:none\b(?! of)|no(?= (?!answer|solution)(?:\w+ )?(?:\w\w+[^s]s|people|\w*[mr]en|fish|sheep)\b))"
)


def read_count(text: str) -> str | None:
    """A whole number.

    >>> [read_count(box) for box in ("Six", "6.0", "2 + 4 = 6", "no cats", "about 6", "6 or 7")]
    ['6', '6', '6', '0', None, None]
    """
    text = _NONE.sub("0", plain(text))
    match = _COUNT.fullmatch(text)
    if not match or HEDGE.search(text):
        return None
    digits = re.sub("[, ]", "", match[1])
    return str(int(digits))


# Clock

_GAP = r"""
    \ ? (?: [:.]                    # "3:30" and "3.30"
          | h (?:ou)? r? s?         # "3 h 30" and "3 hours 30"
          | m (?: in (?:ute)? s? )? # "30 min 38"
        ) ,? \ ? (?: and\ )?
"""
_TIME = re.compile(
    rf"""
    [a-z\ :=]*                      # words before it: "time: 3:30"
    (\d\d?)                         # hours
    {_GAP} (\d\d?)                  # minutes
    (?: {_GAP} (\d\d?) )?           # seconds, if any
    \ ? (?: s (?: ec (?:ond)? s? )? | m (?: in (?:ute)? s? )? )?    # the last part's unit
    \ ? (?: [ap] \.? \ ? m )?       # "pm", which a dial does not show
    """,
    re.VERBOSE,
)


def read_time(text: str) -> str | None:
    """A time on a twelve-hour dial, with or without seconds.

    >>> [read_time(box) for box in ("3:30:38 PM", "15.30.38", "3 h 30 min", "3:75", "about 3:30")]
    ['03:30:38', '03:30:38', '03:30', None, None]
    """
    text = plain(text)
    match = _TIME.fullmatch(text)
    if not match or HEDGE.search(text):
        return None
    hour, *rest = [int(part) for part in match.groups() if part]
    if hour >= 24 or max(rest) >= 60:
        return None
    hour = hour % 12 or 12
    return ":".join(f"{part:02}" for part in [hour, *rest])


# Jigsaw

_LABELS = re.compile(
    r"""
    ^[a-z\ ]+ [:=]                  # words before it: "order: [[3, 1], [2, 4]]"
    | tile | ['"]                   # "[['Tile 3', ..."
    """,
    re.VERBOSE,
)
_NOT_OF_A_MATRIX = re.compile(r"[^\d\s,;&\[\]()]")  # anything but digits, separators and brackets
_ROW_END = re.compile(r"[\]);]")


def read_matrix(text: str) -> str | None:
    r"""The four tiles, each once, in two rows of two.

    >>> read_matrix(r"\begin{pmatrix} 3 & 1 \\ 2 & 4 \end{pmatrix}")
    '[[3, 1], [2, 4]]'
    >>> [read_matrix(box) for box in ("((Tile 3, Tile 1), (Tile 2, Tile 4))", "[[3, 3], [2, 4]]", "[3, 1, 2, 4]")]
    ['[[3, 1], [2, 4]]', None, None]
    """
    text = _LABELS.sub("", plain(text))
    if _NOT_OF_A_MATRIX.search(text):
        return None
    rows = []
    for row in _ROW_END.split(text):
        tiles = [int(number) for number in re.findall(r"\d+", row)]
        if tiles:
            rows.append(tiles)
    two_by_two = [len(row) for row in rows] == [2, 2]
    if not two_by_two or sorted(rows[0] + rows[1]) != [1, 2, 3, 4]:
        return None
    return str(rows)


READERS: dict[str, Callable[[str], str | None]] = {
    "clock": read_time,
    "counting": read_count,
    "jigsaw": read_matrix,
    "custom": read_text,
}


def add_box(task: str, response: str, answer: str = "", question: str = "", rivals: Collection[str] = ()) -> str:
    r"""For --no-boxes: a response that has no box, followed by a box with the answer that it gives. A hedge gets none.

    A task that is not built in is read by its `answer`, its question's options, and its `rivals`, the other answers.

    >>> add_box("counting", "There are six red stars.")
    'There are six red stars.\n\\boxed{6}'
    >>> [last_box(add_box("counting", text)) for text in ("About 6.", "6 or 7", "6 stars and 3 dots", "It is not 6.")]
    [None, None, None, None]
    >>> last_box(add_box("custom", "The red bar is the tallest.", "yellow", rivals=["red", "blue"]))
    'red'
    """
    if BOX.search(response):
        return response
    from wording.replies import answer_in  # only now, since most runs have boxes

    said = answer_in(response, task, answer, question, rivals)
    return f"{response}\n\\boxed{{{said}}}" if said else response
