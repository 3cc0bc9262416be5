"""What a count says of its total: outright, in a sum, or in a plain list."""

import re

from wording.prose import prose
from wording.spelling import in_digits

_NUMBER = re.compile(r"(?<![\w.])\d{1,4}(?!\w|[.,]\d)")
_SUM = re.compile(r"(?m)(?:^|[a-z]{2}[:,]? )(\d{1,4}(?: ?\+ ?\d{1,4}){1,30}) ?= ?(\d{1,4})(?![.,]?\d| ?[-+x/])")

# The words just before a number, and just after it. A count may be that of a part, but a total is that of the whole.
_A_COUNT = re.compile(r"\b(?:there (?:are|is)|see|count|counted) (?:exactly |only )?$")
_A_TOTAL = re.compile(r"(?:\b(?:total|count|number of)\b[a-z ]{0,40}(?: is| of| to|:)|\b(?:total|makes|making)|=) $")
_IN_ALL = re.compile(r" (?:[a-z]+ ){0,3}(?:in total|in all|altogether)\b")

# With any of these words, what was named need not be all that is counted, or may be more.
_IN_DOUBT = re.compile(
    r"""
      n't | \b (?: not | but | however | except | minus | exclud\w+ | ignor\w+ | of\ (?:these|those|which|them) ) \b
    | (?<! no\ ) \b (?: plus | another | others? | also | more | additional\w* | as\ well ) \b
    | \b (?: each | both | pairs? | couple | dozen | rows | columns | groups? | kinds | types | several | some ) \b
    """,
    re.VERBOSE,
)

_ITEM = re.compile(r"(?m)^ *(?:\d{1,3}[.)]|-) (.*)")
_ONE_THING = re.compile(r"(?:an?|1|[a-z]+ \d+:) (?!.*\b(?:and|are)\b|(?:\w+ ){1,2}of )[^\d:]*")  # "a jar"


def counting_contradicts(reasoning: str, answer: str) -> bool:
    r"""A stated total, a sum or a plain list comes to another number than the answer.

    >>> claims = ("The total is six.", "Left and right make 2 + 4 = 5.", "On the shelf:\n- a jar\n- a tin")
    >>> [counting_contradicts(claim, "5") for claim in claims]
    [True, True, True]
    >>> counting_contradicts("Sales by day:\n- Monday: 12\n- Tuesday: 7", "5")
    False
    """
    text = in_digits(prose(reasoning))
    total = int(answer)
    return _adds_wrongly(text) or _states_another_total(text, total) or _lists_too_few(text, total)


def _adds_wrongly(text: str) -> bool:
    """As in "3 + 4 = 8"."""
    return any(sum(map(int, terms.split("+"))) != int(result) for terms, result in _SUM.findall(text))


def _states_another_total(text: str, total: int) -> bool:
    """The last number is given as the total, or the only number as the count, and it is not the answer."""
    numbers = list(_NUMBER.finditer(text))
    if not numbers or int(numbers[-1][0]) == total:
        return False
    before, after = text[: numbers[-1].start()], text[numbers[-1].end() :]

    # After several totals, the last may be that of one part.
    if _A_TOTAL.search(before) or _IN_ALL.match(after):
        return text.count("total") <= 1 and text.count("=") <= 1 and not _IN_DOUBT.search(after)
    goes_on = _IN_DOUBT.search(text) or re.search(r"^[^:]* and an? ", after)
    return len(numbers) == 1 and bool(_A_COUNT.search(before)) and not goes_on


def _lists_too_few(text: str, total: int) -> bool:
    """Each item names one thing, and they are too few. A longer list may hold things that are not counted."""
    items = _ITEM.findall(text)
    is_plain = all(map(_ONE_THING.fullmatch, items)) and not _IN_DOUBT.search(text)
    return is_plain and 1 < len(items) < total
