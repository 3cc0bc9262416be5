"""The verifier of --task custom: words, amounts, classes, and the options of a multiple choice."""

import re

from more_itertools import chunked

from checks.quantities import formula, shortest_decimal, split_unit, value_of
from verifiers import last_box, plain, read_count
from wording.templates import EITHER, classes_of

Options = dict[str, str]  # of a multiple choice: their texts, by letter
_MAX_QUESTION = 20_000  # characters searched for options, from the end
_PREAMBLE = re.compile(r"(?i)^\**(?:the )?(?:final |correct )?(?:answer|option|choice)(?: is:?|:)\** +")
_NAME = re.compile(r"^[^\d=<>≤≥+/^!,-]+\d? ?= ?(?=[^=]+$)")  # "w = 9", "m∠1 = 65"
_WORKING = re.compile(r"^(?=[^=]*\d[ )]*[-+×÷/^])[-+×÷/^()\d., ]+= ?")  # "3 × 5 = 15"
_DOUBT = re.compile(r"\b(?:or|maybe|perhaps|probably|possibly|unsure|not sure|guess|think)\b|[?或]")
_YES = re.compile(r"\b(?:true|是的?|对的?|正确|有)\b")
_NO = re.compile(r"\b(?:false|否|不是的?|不对|错误?|没有)\b")
_POINT = re.compile(r"[(\[][^()\[\]]+,[^()\[\]]+[)\]]")  # or an interval
_FRAME = re.compile(r"[()\[\],]")
_ASKS_ROUGHLY = re.compile(r"(?i)\b(?:about how|approximately|roughly)\b")
_ROUGHLY = re.compile(r"(?i)\b(?:about|approximately|roughly) ")
_MILLI_OR_MEGA = re.compile(r"\d[ ,\\]*(?:\\?\w+\{ ?)?([mM])(?=[WVAJ]\b|Hz|Pa|Ω)")  # the one place where case matters
_INITIAL = re.compile(r"[A-Z]\. [a-z]+")  # "A. niger"
_OPPOSITES = {"yes": "no", "no": "yes"}

# Multiple choice. A marker is "(A) x", "A. x", "A) x", "A: x" or "A、x".
_MARKERS = (r"[(（]({})[)）][.:]?\s*", r"({})\.\s+", r"({})\)\s*", r"({}):\s*", r"({})[、．：]\s*")
_AFTER_AN_OPTION = re.compile(
    r"[,;]? or$|[,;?]$|[.?] (?:Answer|Reason|Please|Choose|Select|Think|Give|Put|Which|What)\b.*"
)
_LETTERED = re.compile(r"(?:(?:option|choice) )?\(?([a-z])(?:(\)[.:]?|[.:、]| -| (?=\()) ?|,? |$)(.*)")
_A_LETTER_FIRST = re.compile(r"^(?:(?:option|choice) )?\(?[a-j](?:[.:)、]+| -(?= )) ?(?! ?[a-z]$)")
_ANOTHER_LETTER = re.compile(r"(?:^|[,;&、] ?|\band )[a-j](?:[,.:)、]|$)|\([a-j]\)")
_AND = re.compile(r",? and |[,;&、和]")
_ASKS_FOR_AN_ORDER = re.compile(r"(?i)\b(?:(?<!any )order(?! to)|sequence|arrange|rank|sort(?! of))\b|顺序|排序")


def verify_short_answer(response: str, answer: str, question: str = "") -> bool:
    r"""
    >>> verify_short_answer(r"\boxed{\frac{3}{8}}", "B", "What share has olives? (A) 1/4 (B) 3/8")
    True
    """
    box = last_box(response)
    return box is not None and same_answer(box, answer, question)


def same_answer(said: str, answer: str, question: str = "") -> bool:
    r"""Whether what a box holds is the answer, in any spelling.

    >>> [same_answer(said, "3.5") for said in (r"\frac{7}{2}", "3.50 cm", "x = 3.5", "4", "about 3.5")]
    [True, True, True, False, False]
    >>> [same_answer(said, "B", "Which? (A) oak (B) elm") for said in ("b", "B. elm", "Elm", "B. oak", "A or B")]
    [True, True, True, False, False]
    >>> [same_answer(said, "AC", "Which? (A) oak (B) elm (C) ash") for said in ("A, C", "C and A", "A", "ABC")]
    [True, True, False, False]
    >>> [same_answer(said, "red<OR>dark red") for said in ("Red", "dark red", "dark")]
    [True, True, False]
    """
    if EITHER in answer:
        return any(same_answer(said, accepted, question) for accepted in answer.split(EITHER))
    said = _PREAMBLE.sub("", formula(as_exact_as_asked(said, question)).strip())
    if classes := classes_of(question):
        return class_named(said, classes) == answer
    if answer == "0" and not re.search(r"\d", said) and read_count(said) == "0":  # "none"
        return True
    answer = formula(answer)
    options = options_of(question)
    if len({prefix for text in (said, answer) for prefix in _MILLI_OR_MEGA.findall(text)[-1:]}) > 1:
        return False
    if not options and _INITIAL.fullmatch(said) and len(answer) == 1:
        return False

    # An answer that picks options is compared by their letters, so one letter never matches another.
    right = _picked(answer, options) if options else _letters(answer, options)
    arranged = list if _ASKS_FOR_AN_ORDER.search(question) else sorted
    if right and arranged(_picked(said, options)) == arranged(right):
        return True
    if right and options:
        return False

    # Any other answer is compared by its value. A letter before it cannot be checked: "(B) 14".
    said = _spelt(said)
    answer = _spelt(answer)
    value = said if options else _A_LETTER_FIRST.sub("", said)
    return bool(answer) and (_same(said, answer) or _same(value, answer))


def as_exact_as_asked(text: str, question: str) -> str:
    """To "About how long is it?", the reply "about 7" is no hedge."""
    return _ROUGHLY.sub("", text) if _ASKS_ROUGHLY.search(question) else text


def read_text(text: str) -> str | None:
    """Any short answer, without case, quotes or a leading article. A number reads by its value."""
    text = _without_article(_spelt(formula(text)))
    if value_of(text) is not None and not re.search("[/e×]", text):
        return shortest_decimal(text)
    return text or None


def _spelt(text: str) -> str:
    """Plain text, without the quotes, brackets and full stop around it. The "!" of a factorial stays."""
    text = plain(text).translate(str.maketrans("“”‘’", "\"\"''"))
    text = re.sub(r"(?<![\d)!])!+$|。$", "", text)
    wrapped = re.fullmatch(r"""(["'`]).*\1|\([^(),]*\)""", text)
    return text[1:-1].strip(". ") if wrapped else text


def _without_article(text: str) -> str:
    """The A of "A 113" and of "A or C" is no article."""
    return re.sub(r"^(?:the |an? (?=[a-z]{2})(?!or |and ))", "", text)


def _same(said: str, answer: str) -> bool:
    """Whether two spelt answers have one value. A name or a unit counts only if both give one."""
    # True is yes, and false is no. Words may follow, unless they take it back.
    said, answer = (_NO.sub("no", _YES.sub("yes", text)) for text in (said, answer))
    if answer in _OPPOSITES and re.match(rf"{answer} ?[,.:;(!。-]", said):
        return not _DOUBT.search(said) and not re.search(rf"\b{_OPPOSITES[answer]}\b(?! \w)", said)

    # The value may follow its working or its name, and may have a unit.
    if "=" not in answer:
        said = _WORKING.sub("", said)
    names = [_NAME.match(text) for text in (said, answer)]
    if len({name[0].replace(" ", "") for name in names if name}) > 1:
        return False
    (ours, our_unit), (theirs, their_unit) = (split_unit(_NAME.sub("", text)) for text in (said, answer))
    may_be_no_unit = their_unit and re.search(r"\d[a-z]$|=.* [a-z]$", answer)  # the seat "14G", or "V = 2 W"
    if our_unit != their_unit and (may_be_no_unit or (our_unit and their_unit)):
        return False

    # A point or an interval is compared part by part.
    if _POINT.fullmatch(ours) and _POINT.fullmatch(theirs) and _FRAME.findall(ours) == _FRAME.findall(theirs):
        return all(_same(a.strip(), b.strip()) for a, b in zip(ours[1:-1].split(","), theirs[1:-1].split(",")))

    our_value = value_of(ours)
    their_value = value_of(theirs)
    if our_value is None or their_value is None:
        return our_value == their_value and _squeezed(ours) == _squeezed(theirs)

    # 50% is also one half.
    shares = {("%", ""): our_value / 100, ("", "%"): our_value * 100}
    return their_value in (our_value, shares.get((our_unit, their_unit)))


def _squeezed(text: str) -> str:
    """Without the spaces that part no two words or numbers, and with "x-ray" and "x_ray" as "x ray"."""
    text = re.sub(r"^\(([^()]*)\)$", r"\1", _without_article(text))
    text = re.sub(r"(?<=[a-z]{2})-(?=[a-z]{2})|(?<=[a-z]{2})_+(?=\w)|_+(?=[a-z]{2})", " ", text)
    return re.sub(r"(?<![a-z\d]) | (?![a-z\d])|(?<=\d) (?=[a-z])", "", text)


# Classes


def class_named(text: str, classes: list[str]) -> str | None:
    """The one class that a text names. Case, spelling and a plural count only where they tell two classes apart.

    >>> [class_named(text, ["animal", "glass", "glasses"]) for text in ("Animals.", "Glasses", "a glass", "plant")]
    ['animal', 'glasses', 'glass', None]
    """
    as_written = text.replace("\\_", "_").strip(" .*\"'")
    loosely = _squeezed(_spelt(text))
    from_exact_to_loose = (
        lambda name: name == as_written,
        lambda name: _squeezed(_spelt(name)) == loosely,
        lambda name: loosely in singulars_and_plurals(name) or _same(_spelt(text), _spelt(name)),
        lambda name: _bare(text) in map(_bare, singulars_and_plurals(name)),
    )
    for fits in from_exact_to_loose:
        if found := list(filter(fits, classes)):
            return found[0] if len(found) == 1 else None
    return None


def _bare(name: str) -> str:
    """Without spaces, underscores and punctuation. A number keeps its point and its sign."""
    return re.sub(r"(?!(?<=\d)\.\d|(?<!\w)-\d)[\W_]", "", _spelt(name)) or name


def singulars_and_plurals(name: str) -> set[str]:
    """By the regular endings. Some are no words, which does no harm."""
    name = _squeezed(_spelt(name))
    forms = {name}
    for one, many in (("", "s"), ("", "es"), ("y", "ies"), ("f", "ves"), ("fe", "ves"), ("man", "men")):
        for old, new in ((one, many), (many, one)):
            if name.endswith(old) and len(name) > 2:
                forms.add(name.removesuffix(old) + new)
    return forms


# Multiple choice


def options_of(question: str) -> Options:
    """The options that a question lists, by letter: on lines of their own if there are such, else within a line."""
    for start in (r"(?m)^[ \t*-]{0,8}", r"(?<![\w(])"):
        found = [
            _run_of_options(re.split(start + marker.format(letters), question[-_MAX_QUESTION:]))
            for letters in ("[A-Z]", "[a-z]")
            for marker in _MARKERS
        ]
        if longest := max(found, key=len):
            return longest
    return {}


def _run_of_options(parts: list[str]) -> Options:
    """The last run of A, B, C... in a question that is split at its markers. Each has its first line."""
    run: Options = {}
    found = {}
    for letter, text in chunked(parts[1:], 2):
        if letter in "Aa":
            run = {}
        if ord(letter.upper()) - ord("A") == len(run):
            first_line = formula(text.strip().split("\n")[0])
            run[letter.lower()] = _AFTER_AN_OPTION.sub("", first_line).strip()
        if len(run) > 1:
            found = run
    return found


def _picked(text: str, options: Options) -> str:
    """The letters of the options that a text picks. Empty if any part of it is unclear."""
    if letters := _option(text, options) or _letters(text, options):
        return letters
    parts = [_option(part, options) for part in _AND.split(text)]
    return "".join(parts) if all(parts) else ""


def _letters(text: str, options: Options) -> str:
    """The letters of a text that holds nothing else: "A, C", "AC" or "C and A"."""
    runs = re.split(r"\band\b|^options? |[ ,;&、和()\[\]']", _spelt(text))
    letters = "".join(runs)
    if options:
        return letters if set(letters) <= set(options) else ""

    # Without options, "BAD" is a word and "(a, b)" is a point.
    in_order = all(re.fullmatch("a?b?c?d?e?f?g?h?i?j?", run) for run in runs)
    return letters if in_order and (len(letters) == 1 or not text.islower()) else ""


def _option(text: str, options: Options) -> str:
    """The letter of the one option that a text picks, by its letter, its wording or both."""
    lettered = _LETTERED.fullmatch(_spelt(text))
    if lettered and (not options or lettered[1] in options):  # the options may themselves be letters: "A. P, B. R"
        letter, mark, rest = lettered.groups()
        rest = _spelt(rest)
        option = _spelt(options.get(letter, ""))
        if not rest or _same(rest, option) and (mark or len(rest) > 1):
            return letter

        # The wording may be cut short or go on, unless it hedges or points to another option.
        ours = set(rest.split())
        theirs = set(option.split())
        fits = ours <= theirs or theirs <= ours
        strays = _DOUBT.search(rest) or _ANOTHER_LETTER.search(rest) or _worded(rest, options) not in ("", letter)
        if mark and fits and not strays:
            return letter
    return _worded(text, options)


def _worded(text: str, options: Options) -> str:
    """The letter of the only option with this wording. "5" picks neither of "5 cm" and "5 m"."""
    exact = [letter for letter in options if options[letter] == text.strip()]
    alike = [letter for letter in options if _same(_spelt(text), _spelt(options[letter]))]
    found = exact or alike
    return found[0] if len(found) == 1 and text.strip() else ""
