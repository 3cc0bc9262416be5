"""Checks of boxed answers: lenient on spelling, exact on value.

Each task has a reader that turns the text of a box into one canonical spelling, or into None if the box hedges or holds
something else. A response is right when its last box and the answer read the same.
"""

import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal

MAX_BOX = 500  # characters; the bound keeps every check linear in the length of a looping response
BOX = re.compile(r"\\boxed\s*\{")
STYLE = re.compile(r"\\(?:text[a-z]*|math[a-z]+|mbox|boldsymbol|bm|bf|rm|displaystyle|left|right|[bB]igg?[lr]?)\b")
HEDGE = re.compile(
    r"\b(?:or|to|not|about|around|approx\w*|roughly|nearly|almost|maybe|perhaps|probably|possibly|least|most|more|less"
    r"|fewer|over|under|between|before|after|plus|minus|negative|half|dozens?|hundreds?|thousands?|millions?|k|ish)\b"
    r"|\b(?:idea|clue|think|unsure|likely|guess|estimated?)\b"
)
UNITS = """zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen
seventeen eighteen nineteen""".split()
TENS = "twenty thirty forty fifty sixty seventy eighty ninety".split()
NUMBERS = {word: n for n, word in enumerate(UNITS)} | {word: 20 + 10 * n for n, word in enumerate(TENS)}
SPELT = re.compile(rf"\b(?:(?:{'|'.join(TENS)})[- ](?:{'|'.join(UNITS[1:10])})|{'|'.join(NUMBERS)})\b")


def last_box(response: str) -> str | None:
    """What the last box holds, or None if there is no box or it never closes."""
    starts = [match.end() for match in BOX.finditer(response)]
    rest = response[starts[-1] : starts[-1] + MAX_BOX] if starts else ""
    depth = 1
    for i, char in enumerate(rest):
        depth += (char == "{") - (char == "}")
        if depth == 0:
            return rest[:i]
    return None


def plain(text: str) -> str:
    """Lower-case text without LaTeX or Markdown styling, with numbers as digits and matrix rows ended by `;`."""
    text = re.sub("[²³⁴-⁹]", r"^\g<0>", text[:MAX_BOX]).replace("\\colon", ":")  # else 10² would become 102
    text = re.sub(r"\\[dt]?frac\{([^{}]*)\}\{([^{}]*)\}", r"\1/\2", text)
    text = unicodedata.normalize("NFKC", text).replace("\\\\", ";").replace("\N{MINUS SIGN}", "-")
    text = re.sub(r"\\begin\{array\}\{[^}]*\}|\\(?:begin|end)\{\w+\}|\\hline|\\[,;:! ]|\\q?quad|~(?! ?\d)", " ", text)
    text = re.sub(r"\\(?=[%&\[\]])|\\[()]|\\?[{}$]|(?<!\d)\*|\*(?!\d)", "", STYLE.sub(" ", text)).lower()
    text = SPELT.sub(lambda match: str(sum(NUMBERS[word] for word in re.split("[- ]", match[0]))), text)
    return " ".join(text.split()).rstrip(". ")


def read_count(text: str) -> str | None:
    """`6`, `Six`, `6.0`, `6 cats`, `total: 6` and `2 + 4 = 6` all read as `6`."""
    text = re.sub(r"^(?:none|no)\b", "0", plain(text))
    number = r"(\d{1,3}(?:[, ]\d{3})+|\d+)(?:\.0+)?"
    match = re.fullmatch(rf"(?:[a-z :]*|[\w +]*= ?){number}(?: [a-z(][a-z ()'-]*)?", text)
    return str(int(re.sub("[, ]", "", match[1]))) if match and not HEDGE.search(text) else None


def read_time(text: str) -> str | None:
    """`3:30:38 PM`, `15.30.38` and `3 h 30 min 38 s` all read as `03:30:38`. Seconds may be missing."""
    text = plain(text)
    gap = r" ?(?:[:.]|h(?:ou)?r?s?|m(?:in(?:ute)?s?)?),? ?(?:and )?"
    end = r" ?(?:s(?:ec(?:ond)?s?)?|m(?:in(?:ute)?s?)?)? ?(?:[ap]\.? ?m)?"
    match = re.fullmatch(rf"[a-z :=]*(\d\d?){gap}(\d\d?)(?:{gap}(\d\d?))?{end}", text)
    if not match or HEDGE.search(text):
        return None
    hour, *rest = (int(part) for part in match.groups() if part)
    return ":".join(f"{part:02}" for part in (hour % 12 or 12, *rest)) if hour < 24 and max(rest) < 60 else None


def read_matrix(text: str) -> str | None:
    """Nested lists, tuples and LaTeX matrices of the four tiles all read as `[[3, 1], [2, 4]]`."""
    text = re.sub(r"^[a-z ]+[:=]|tile|['\"]", "", plain(text))
    if re.search(r"[^\d\s,;&\[\]()]", text):
        return None
    rows = [[int(n) for n in re.findall(r"\d+", row)] for row in re.split(r"[\]);]", text) if re.search(r"\d", row)]
    return str(rows) if [len(row) for row in rows] == [2, 2] and sorted(rows[0] + rows[1]) == [1, 2, 3, 4] else None


def read_text(text: str) -> str | None:
    """Any short answer, without case, quotes or a leading article. A number reads by its value."""
    text = re.sub(r"^(?:the|an?) (?=\w)(?!or )", "", plain(text).strip("\"'`()! "))
    if re.fullmatch(r"[-+]?(?:\d{1,3}(?:,\d{3})+|\d*)(?:\.\d+)?", text) and re.search(r"\d", text):
        digits = f"{Decimal(text.replace(',', '')):f}"
        return digits.rstrip("0").rstrip(".") if "." in digits else digits
    return text or None


READERS: dict[str, Callable[[str], str | None]] = {
    "clock": read_time,
    "jigsaw": read_matrix,
    "counting": read_count,
    "custom": read_text,
}


def verify(task: str, response: str, answer: str) -> bool:
    """Whether the last box of `response` holds `answer`."""
    said, truth = READERS[task](last_box(response) or ""), READERS[task](answer)
    if said is None or truth is None:
        return False
    return said == truth or (task == "clock" and said[:5] == truth)  # a time without seconds: to the minute
