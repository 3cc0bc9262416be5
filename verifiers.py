"""The paper's three verifiers: is a response's last box the right answer? They are lenient on spelling, and exact on
value. There is no partial credit, and no guess without a box. This file needs nothing else of ours, so you can copy it.

Each task has a reader, which turns the text of a box into one spelling, or into None if the box hedges or holds
something else.
"""

import re
import unicodedata

MAX_BOX = 500  # characters; the bound keeps every check linear in the length of a looping response
BOX = re.compile(r"\\boxed\s*\{")


def verify_count(response: str, answer: str) -> bool:
    r"""
    >>> [verify_count(text, "6") for text in (r"\boxed{\text{six cats}}", r"\boxed{6}, no, \boxed{7}", "There are 6.")]
    [True, False, False]
    """
    said = read_count(last_box(response) or "")
    return said is not None and said == read_count(answer)


def verify_time(response: str, answer: str) -> bool:
    r"""A true time that has no seconds is compared to the minute.

    >>> [verify_time(r"\boxed{3:30:38}", answer) for answer in ("03:30:38", "03:30:39", "03:30")]
    [True, False, True]
    """
    said = read_time(last_box(response) or "")
    truth = read_time(answer)
    return said is not None and truth is not None and said.startswith(truth)


def verify_jigsaw(response: str, answer: str) -> bool:
    r"""
    >>> verify_jigsaw(r"\boxed{[[3,1],[2,4]]}", "[[3, 1], [2, 4]]")
    True
    """
    said = read_matrix(last_box(response) or "")
    return said is not None and said == read_matrix(answer)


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


# One spelling for the many ways to write an answer

STYLE = re.compile(r"\\(?:text[a-z]*|math[a-z]+|mbox|boldsymbol|bm|bf|rm|displaystyle|left|right|[bB]igg?[lr]?)\b")
HEDGE = re.compile(
    r"\b(?:or|to|not|about|around|approx\w*|roughly|nearly|almost|maybe|perhaps|probably|possibly|least|most|more|less"
    r"|fewer|over|under|between|before|after|plus|minus|negative|half|dozens?|hundreds?|thousands?|millions?|k|ish)\b"
    r"|\b(?:idea|clue|think|unsure|likely|guess|estimated?)\b"
)
_UNITS = """zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen
seventeen eighteen nineteen""".split()
_TENS = "twenty thirty forty fifty sixty seventy eighty ninety".split()
_NUMBERS = dict(zip(_UNITS, range(20))) | dict(zip(_TENS, range(20, 100, 10)))
_SPELT = re.compile(rf"\b(?:(?:{'|'.join(_TENS)})[- ](?:{'|'.join(_UNITS[1:10])})|{'|'.join(_NUMBERS)})\b")


def in_digits(text: str) -> str:
    """Lower-case text with its numbers up to ninety-nine as digits."""

    def digits(number: re.Match[str]) -> str:
        words = re.split("[- ]", number[0])  # "forty-two" is 40 + 2
        return str(sum(_NUMBERS[word] for word in words))

    return _SPELT.sub(digits, text)


def plain(text: str) -> str:
    """Lower-case text without LaTeX or Markdown styling, with numbers as digits and matrix rows ended by `;`."""
    text = text[:MAX_BOX]

    # What means something gets a plain sign.
    text = re.sub("[²³⁴-⁹]", r"^\g<0>", text)  # else 10² would become 102
    text = re.sub(r"\\[dt]?frac\{([^{}]*)\}\{([^{}]*)\}", r"\1/\2", text)
    text = unicodedata.normalize("NFKC", text)
    for sign, spelling in {"\\\\": ";", "\\colon": ":", "\\!": "", "\N{MINUS SIGN}": "-"}.items():
        text = text.replace(sign, spelling)

    # Layout and fonts become a space. Escapes, braces and emphasis go.
    text = re.sub(r"\\begin\{array\}\{[^}]*\}|\\(?:begin|end)\{\w+\}|\\hline|\\[,;: ]|\\q?quad|~(?! ?\d)", " ", text)
    text = STYLE.sub(" ", text)
    text = re.sub(r"\\(?=[%&_\[\]])|\\[()]|\\?[{}$]|(?<!\d)\*|\*(?!\d)", "", text)
    return " ".join(in_digits(text.lower()).split()).rstrip(". ")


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
