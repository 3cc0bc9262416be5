"""The answer that an English reply gives when it has no box (--no-boxes). When in doubt, it gives none."""

import re
from collections.abc import Collection
from functools import cache

from wording.answers import EITHER, options_of, read_text, same_answer
from wording.quantities import formula
from wording.spelling import HEDGE, MAX_BOX, in_digits, plain

_MAX_REPLY = 20_000  # characters, from the end
_SENTENCE_END = re.compile(r"(?<=[.!?])(?<!\b[A-Z][a-z]\.)\s|(?<!:)\n(?! *[][])")  # but not in "St. Paul", or a matrix
_STATEMENT = re.compile(r"(?is)(?:^|[,;])([^,;]*\banswer(?: is\b|:).*?)(?:,? (?:because|since|which)\b|, not\b|$)")
_DOUBT = re.compile(r"\b(?:or|maybe|perhaps|probably|possibly|likely|might|could|think|guess|unsure)\b|[?~或]|\d\+")
_DENIAL = re.compile(r"\b(?:not|cannot|never|neither|wrong|incorrect|a half)\b|n['’]t\b|[不没]")
_TAKES_BACK = re.compile(
    r"(?im)\?|\b(?:unsure|not sure)\b|^(?:or|maybe|perhaps|wait|actually|no(?=,)|that(?: is|'s) (?:not|wrong))\b"
)
_NO_VALUE = re.compile(
    r"""
      ^ \ * (?: step\ )? \d+ [.):] \ (?= \w )                      # the number of an item in a list
    | \b (?: image | tile ) \ \d \b (?! [,\]] )                    # the name of a picture
    | \b (?: the | this | that | each | which | \w+est ) \ one \b  # "one" as a pronoun
    | \b one \ (?: at | in | on | of | near ) \b
    """,
    re.VERBOSE | re.MULTILINE | re.IGNORECASE,
)


def answer_in(reply: str, task: str, answer: str = "", question: str = "", rivals: Collection[str] = ()) -> str | None:
    """A statement such as "The answer is B." wins over the explanation around it, unless it is taken back."""
    text = re.sub(r"(?m)\*\*|`|^ *[*#-]+ ", "", reply[-_MAX_REPLY:])  # Markdown
    if task in _VALUES or not re.search(r"[^\W\d]", answer):
        text = _NO_VALUE.sub("", text)
    sentences = [sentence.strip() for sentence in _SENTENCE_END.split(text) if sentence.strip()]

    taken_back = False
    for sentence in reversed(sentences):
        stated = _STATEMENT.findall(sentence[:MAX_BOX])[-1:]
        if stated and not _DENIAL.search(stated[0].lower()):
            if taken_back:
                return None
            sentences = stated
            break
        taken_back |= bool(_TAKES_BACK.search(sentence))

    if task in _VALUES:
        return _last_value(sentences, _VALUES[task])
    return _named(sentences, answer, question, rivals) if sentences else None


# The built-in tasks, whose answers have a form of their own

_VALUES = {
    "counting": re.compile(r"(?<![\w.])-?\d+(?:[.,/]\d+)*\b"),
    "clock": re.compile(r"\d+(?::\d+)+"),
    "jigsaw": re.compile(r"\[\s*\[[^][]*\][\s,]*\[[^][]*\]\s*\]"),
}


def _last_value(sentences: list[str], value: re.Pattern[str]) -> str | None:
    """The last sentence that has a value must have no other. From there on there must be no doubt or denial."""
    for sentence in reversed(sentences):
        sentence = re.sub(r"\b(?:none|(?:are|is|see|has) no)\b", "0", in_digits(sentence.lower()))
        if _DOUBT.search(sentence) or _DENIAL.search(sentence):
            return None
        result = sentence.rpartition("=")[2]  # of a sum
        if values := set(value.findall(result)):
            before, after = value.split(result, 1)
            around = " ".join(before.split()[-2:] + after.split()[:1])  # "more than 6", "6 hundred"
            return values.pop() if len(values) == 1 and not HEDGE.search(around) else None
    return None


# Any other task, whose answers we know only from its options and its table

_LETTER = re.compile(r"(?<![\w°'’.-])(?<!\d )(?:[B-HJ-Z]|[AI](?! (?!is\b|or\b|and\b)[a-z]))(?![\w'’-])")  # not "A cat"
_YES_OR_NO = r"(?:^|(?<=[,:;] )|(?<=\bis )|(?<=\bso ))(?:yes|no|true|false|是的?|不是)(?=[,.;:!。]| -|$)"
_AMOUNT = r"(?:usd |[€£])?-?\d+(?:[.,/:]\d+)*(?: ?[%°][cf]?| ?(?!(?:is|in|of|on|at|as|to|or|so|and)\b)[a-z]+)?"
_PASSED_OVER = re.compile(r"\b(?:no|than|unlike|except|without|instead of)\b")  # before what is named and not chosen
_LEAD = re.compile(r"(?i)\b(?:is|are)\b:?\s|:\s|answer:")


def _named(sentences: list[str], answer: str, question: str, rivals: Collection[str]) -> str | None:
    """The one answer that the sentences name, without denying or doubting it."""
    if max(map(len, sentences)) > MAX_BOX:
        return None

    @cache
    def is_right(phrase: str) -> bool:
        return same_answer(phrase.replace("option ", ""), answer, question)

    # What may be named. The words after the last "is" may be the answer in a spelling of their own, such as a formula.
    ending = _LEAD.split(sentences[-1])[-1].strip(" .")
    sentences = [_spelt(sentence) for sentence in sentences]
    options = options_of(question)
    own = [*answer.split(EITHER), *options, *options.values(), *[ending] * is_right(ending)]
    is_yes_or_no = is_right("yes") or is_right("no")
    mention = re.compile(_YES_OR_NO) if is_yes_or_no else _mention(own, rivals, " ".join(sentences))

    # A rival that the question itself speaks of is none, unless the question offers it beside the answer.
    asked = mention.findall(in_digits(question.lower()))
    excused = [] if options or any(map(is_right, asked)) else asked
    found = [match for sentence in sentences for match in mention.finditer(sentence) if match[0] not in excused]
    if not found:
        return None if _DOUBT.search(sentences[-1]) or _DENIAL.search(sentences[-1]) or is_right(ending) else ending

    first = sentences.index(found[0].string)
    if any(map(_TAKES_BACK.search, sentences[first + 1 :])):
        return None
    for match in found:
        before = match.string[: match.start()]
        after = match.string[match.end() :]
        hedged = re.search(r"\d", match[0]) and HEDGE.search(" ".join(before.split()[-2:]))
        denied = not is_yes_or_no and (_DENIAL.search(before + after) or _PASSED_OVER.search(before))
        if hedged or denied or _DOUBT.search(before + after):
            return None
    named = {answer.partition(EITHER)[0] if is_right(match[0]) else match[0] for match in found}
    return named.pop() if len(named) == 1 else None


def _mention(own: list[str], rivals: Collection[str], text: str) -> re.Pattern[str]:
    """A pattern for these answers, the longest first. Where the answer is an amount, so is any amount a rival."""
    names = {name for name in map(_name, (*own, *rivals)) if name in text and name not in ("", "yes", "no")}
    words = [re.escape(name) for name in sorted(names, key=len, reverse=True) if not re.fullmatch(_AMOUNT, name)]
    amounts = [_AMOUNT] * any(re.fullmatch(_AMOUNT, _name(name)) for name in own)
    letter = r"[^\W\u3040-\u9fff]"  # Chinese and Japanese have no spaces between words
    return re.compile(rf"(?<!{letter})(?:{'|'.join(words + amounts) or '(?!)'})(?!{letter})")


def _spelt(sentence: str) -> str:
    """A capital that stands alone becomes "option b", so that it can be told from a word in lower case."""
    return plain(formula(_LETTER.sub(r"option \g<0>", sentence)))


@cache
def _name(answer: str) -> str:
    """An answer as `_spelt` has it."""
    name = read_text(_LETTER.sub(r"option \g<0>", answer)) or ""
    return f"option {name}" if re.fullmatch("[a-z]", name) else name
