"""The short answers of a custom task: words, amounts, and the options of a multiple choice."""

import re
from decimal import Decimal

from wording.quantities import formula, split_unit, value_of
from wording.spelling import plain

_MAX_QUESTION = 20_000  # characters searched for options, from the end
_PREAMBLE = re.compile(r"^(?:the )?(?:final |correct )?(?:answer|option|choice)(?: is:?|:) ")
_NAME = re.compile(r"^[^\d=<>≤≥+/^!,-]+\d? ?= ?(?=[^=]+$)")  # "w = 9", "m∠1 = 65"
_DOUBT = re.compile(r"\b(?:or|maybe|perhaps|probably|possibly|unsure|not sure|guess|think)\b|\?")
_OPPOSITES = {"yes": "no", "no": "yes", "true": "false", "false": "true"}
_LETTERED = re.compile(r"(?:(?:option|choice) )?\(?([a-z])(?:(\)[.:]?|[.:]| -|,| (?=\()|$) ?| )(.*)")
_MARKERS = (r"\(({})\)[.:]?\s*", r"({})\.\s+", r"({})\)\s*", r"({}):\s*")  # "(A) x", "A. x", "A) x", "A: x"


def same_answer(said: str, answer: str, question: str = "") -> bool:
    r"""Whether what a box holds is the answer, in any spelling.

    >>> [same_answer(said, "3.5") for said in (r"\frac{7}{2}", "3.50 cm", "x = 3.5", "4", "about 3.5")]
    [True, True, True, False, False]
    >>> [same_answer(said, "B", "Which? (A) oak (B) elm") for said in ("b", "B. elm", "Elm", "B. oak", "A or B")]
    [True, True, True, False, False]
    """
    said, answer = _PREAMBLE.sub("", _spelt(said)), _spelt(answer)
    if not said or not answer:
        return False
    if said == answer:
        return True

    # Where the question lists options, both must pick the same one.
    options = _options(question)
    if right := _picked(answer, options):
        return _picked(said, options) == right

    # Where it does not, what follows a letter cannot be checked, unless it hedges or names another letter.
    lettered = _LETTERED.fullmatch(said)
    if lettered and lettered[2] is not None and lettered[1] <= "j":
        letter, mark, text = lettered.groups()
        names_another = re.fullmatch(r"(?:and |& )?\(?[a-j](?:[,)] ?.*)?", text) or re.search(r"\([a-j]\)", text)
        if answer.rstrip(")") == letter:
            return not (names_another or _DOUBT.search(text) or mark == ",")
        if mark != "," and not options and _same(text, answer):
            return True
    return _same(said, answer)


def read_text(text: str) -> str | None:
    """Any short answer, without case, quotes or a leading article. A number reads by its value."""
    text = _without_article(_spelt(text))
    if value_of(text) is not None and not re.search("[/e×]", text):
        digits = f"{Decimal(re.sub('[, ]', '', text)):f}"
        return digits.rstrip("0").rstrip(".") if "." in digits else digits
    return text or None


def _spelt(text: str) -> str:
    """Plain text, without the quotes, brackets and full stop around it. The "!" of a factorial stays."""
    text = plain(formula(text)).translate(str.maketrans("“”‘’", "\"\"''"))
    text = re.sub(r"(?<![\d)!])!+$|。$", "", text)
    wrapped = re.fullmatch(r"""(["'`])(.*)\1|\(([^(),]*)\)""", text)
    return (wrapped[2] or wrapped[3] or "").strip(". ") if wrapped else text


def _without_article(text: str) -> str:
    """The A of "A 113" and of "A or C" is no article."""
    return re.sub(r"^(?:the |an? (?=[a-z]{2})(?!or |and ))", "", text)


def _same(said: str, answer: str) -> bool:
    """Whether two spelt answers have one value. A name or a unit counts only if both give one."""
    if answer in _OPPOSITES and re.match(rf"{answer} ?[,.:;(!-]", said):
        return not _DOUBT.search(said) and not re.search(rf"\b{_OPPOSITES[answer]}\b(?! \w)", said)

    names = [_NAME.match(text) for text in (said, answer)]
    if len({name[0].replace(" ", "") for name in names if name}) > 1:
        return False
    (ours, our_unit), (theirs, their_unit) = (split_unit(_NAME.sub("", text)) for text in (said, answer))
    if our_unit and their_unit and our_unit != their_unit:
        return False

    our_value, their_value = value_of(ours), value_of(theirs)
    if our_value is None or their_value is None:
        return our_value == their_value and _squeezed(ours) == _squeezed(theirs)

    # 50% is also one half.
    shares = {("%", ""): our_value / 100, ("", "%"): our_value * 100}
    return their_value in (our_value, shares.get((our_unit, their_unit)))


def _squeezed(text: str) -> str:
    """Without the spaces that part no two words or numbers, and with "x-ray" as "x ray"."""
    text = re.sub(r"^\(([^()]*)\)$", r"\1", _without_article(text))
    text = re.sub(r"(?<=[a-z]{2})-(?=[a-z]{2})", " ", text)
    return re.sub(r"(?<![a-z\d]) | (?![a-z\d])|(?<=\d) (?=[a-z])", "", text)


# Multiple choice


def _options(question: str) -> dict[str, str]:
    """The options that a question lists, by letter: on lines of their own if there are such, else within a line."""
    question = question[-_MAX_QUESTION:]
    for start in (r"^[ \t*-]{0,8}", r"(?<![\w(])"):
        found = [
            _run_of_options(re.split(start + marker.format(letters), question, flags=re.MULTILINE))
            for letters in ("[A-Z]", "[a-z]")
            for marker in _MARKERS
        ]
        if len(longest := max(found, key=len)) > 1:
            return longest
    return {}


def _run_of_options(parts: list[str]) -> dict[str, str]:
    """The last run of A, B, C... in a question that is split at its markers."""
    runs: list[dict[str, str]] = [{}]
    for letter, text in zip(parts[1::2], parts[2::2]):
        if letter.lower() == "a":
            runs.append({})
        if ord(letter.lower()) - ord("a") == len(runs[-1]):
            runs[-1][letter.lower()] = text.strip().split("\n")[0]
    run = next((run for run in reversed(runs) if len(run) > 1), {})

    # What joins an option to the next, or follows the last, is no part of it.
    tail = r"[,;]? or$|[,;?]$|[.?] (?:Answer|Reason|Please|Choose|Select|Think|Give|Put|Which|What)\b.*"
    return {letter: _spelt(re.sub(tail, "", text)) for letter, text in run.items()}


def _picked(text: str, options: dict[str, str]) -> set[str]:
    """The option that a text picks, by its letter, its wording or both. Several only if they are worded alike."""
    lettered = _LETTERED.fullmatch(text)
    if lettered and lettered[1] in options:
        letter, rest = lettered[1], _spelt(lettered[3])
        if not rest or letter in _worded(rest, options) or _shortens(rest, letter, options):
            return {other for other in options if options[other] == options[letter]}
    return _worded(text, options)


def _worded(text: str, options: dict[str, str]) -> set[str]:
    """The options with this wording. "5" picks neither of "5 cm" and "5 m"."""
    exact = {letter for letter, option in options.items() if option == text}
    alike = {letter for letter, option in options.items() if _same(text, option)}
    return exact or (alike if len({options[letter] for letter in alike}) == 1 else set())


def _shortens(text: str, letter: str, options: dict[str, str]) -> bool:
    """Whether the text is some words of this option, and of no other."""
    holders = [other for other, option in options.items() if f" {text} " in f" {option} "]
    return holders == [letter]
