"""The answer that an English reply gives when it has no box. When in doubt, it gives none."""

import re
from collections.abc import Callable, Collection
from functools import cache

from checks.quantities import formula
from checks.short_answers import as_exact_as_asked, options_of, read_text, same_answer, singulars_and_plurals
from verifiers import BOX, HEDGE, MAX_BOX, in_digits, plain
from wording.templates import EITHER, classes_of

_MAX_REPLY = 20_000  # characters, from the end
_SENTENCE_END = re.compile(
    r"(?<=[.!?])(?<!\b[A-Z][a-z]\.)\s|(?<!:)\n(?! *[][])| (?=The answer is)"  # but not in "St. Paul", or a matrix
)
_STATEMENT = re.compile(r"(?is)(?:^|[,;])([^,;]*\banswer(?: is\b|:).*?)(?:,? (?:because|since|which)\b|, not\b|$)")
_DOUBT = re.compile(r"\b(?:or|maybe|perhaps|probably|possibly|likely|might|could|think|guess|unsure)\b|[?~或]|\d\+")
_DENIAL = re.compile(
    r"\b(?:not|cannot|never|neither|wrong|incorrect|a half|hardly|far from|free of)\b|n['’]t\b|-free\b|[不没]"
)
_TAKES_BACK = re.compile(
    r"""
      \? | \b (?: unsure | not\ sure ) \b
    | ^ (?: or | maybe | perhaps | wait | actually | no(?=,) | that (?:\ is|'s) \ (?:not|wrong) ) \b
    | \b (?: cannot | can't | unable\ to | possible\ to | impossible\ to ) \ (?: be\ )? (?: answer | determin | tell )
    | \b (?: give\ up | (?: not\ enough | insufficient ) \ information | is\ (?: unknown | unsolvable ) ) \b
    | \b but\ it\ is\ an? \b
    """,
    re.VERBOSE | re.MULTILINE | re.IGNORECASE,
)
_COURTESY = re.compile(
    r"(?i)(?<=[.!\n])\s*[^.!?\n]{0,80}\b(?:help|anything else|you (?:like|want))\b[^.!?\n]{0,80}\?\Z"
)
_NOTHING = re.compile(r"(?i)\b(?:none|(?:are|is|see|has) no)\b")
_NO_VALUE = re.compile(
    r"""
      ^ \ * (?: step\ )? \d+ [.):] \ (?= \w )                      # the number of an item in a list
    | \b (?: image | tile ) \ \d \b (?! [,\]] )                    # the name of a picture
    | \b (?: the | this | that | each | which | \w+est ) \ one \b  # "one" as a pronoun
    | \b one \ (?: at | in | on | of | near ) \b
    """,
    re.VERBOSE | re.MULTILINE | re.IGNORECASE,
)


def add_box(task: str, response: str, answer: str = "", question: str = "", rivals: Collection[str] = ()) -> str:
    r"""A response that has no box, followed by a box with the answer that it gives. A hedge gets none.

    A task that is not built in is read by its `answer`, its question's options, and its `rivals`, the other answers.

    >>> add_box("counting", "There are six red stars.")
    'There are six red stars.\n\\boxed{6}'
    >>> add_box("counting", "About 6.")
    'About 6.'
    >>> add_box("custom", "The red bar is the tallest.", "yellow", rivals=["red", "blue"])
    'The red bar is the tallest.\n\\boxed{red}'
    """
    said = None if BOX.search(response) else answer_in(response, task, answer, question, rivals)
    return f"{response}\n\\boxed{{{said}}}" if said else response


def answer_in(reply: str, task: str, answer: str = "", question: str = "", rivals: Collection[str] = ()) -> str | None:
    """A statement such as "The answer is B." wins over the explanation around it, unless it is taken back."""
    text = re.sub(r"(?m)\*\*|`|^ *[*#-]+ ", "", reply[-_MAX_REPLY:]).strip()  # Markdown
    text = text[:-200] + _COURTESY.sub("", text[-200:])
    if task not in _VALUES and (line := _answer_alone(text, answer, question)):
        return line
    if task in _VALUES or not re.search(r"[^\W\d]", answer):
        text = _NO_VALUE.sub("", text)
    sentences = _sentences(as_exact_as_asked(text, question))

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
        return _value(sentences, _VALUES[task])
    return _named(sentences, answer, question, rivals) if sentences else None


def _sentences(text: str) -> list[str]:
    return [sentence.strip() for sentence in _SENTENCE_END.split(text) if sentence.strip()]


def _answer_alone(text: str, answer: str, question: str) -> str | None:
    """A last line that is only the answer, or only an option, is as good as a box. The end of a list is not."""
    *earlier, last = ["", *filter(None, map(str.strip, text.splitlines()))]
    before = earlier[-1].lower() if earlier else ""
    concludes = before.endswith((".", "!")) and not re.match(r"\(?\w[.)] ", before)
    announces = before.endswith(":") and not _DENIAL.search(before) and not _DOUBT.search(before)
    if len(last) < MAX_BOX and (not before or concludes or announces) and not _TAKES_BACK.search(last):
        return last if any(same_answer(last, one, question) for one in (answer, *options_of(question))) else None
    return None


# The built-in tasks, whose answers have a form of their own

_VALUES = {
    "counting": re.compile(r"(?<![\w.])-?\d+(?:[.,/]\d+)*\b"),
    "clock": re.compile(r"\d+(?::\d+)+"),
    "jigsaw": re.compile(r"\[\s*\[[^][]*\][\s,]*\[[^][]*\]\s*\]"),
}
_TOTAL = re.compile(r"\b(?:total|answer|in all|altogether)\b|^(?:so|thus|therefore)\b|=")


def _value(sentences: list[str], value: re.Pattern[str]) -> str | None:
    """The reply's one value. Of several, the last that it marks as its total. No doubt or denial may follow that."""
    sentences = [_NOTHING.sub("0", in_digits(sentence.lower())) for sentence in sentences]
    is_the_only_one = len(set(value.findall(" ".join(sentences)))) == 1
    for sentence in reversed(sentences):
        if _DOUBT.search(sentence) or _DENIAL.search(sentence) or _TAKES_BACK.search(f" {sentence}"):
            return None
        result = sentence.rpartition("=")[2]  # of a sum
        values = set(value.findall(result))
        if values and (is_the_only_one or _TOTAL.search(sentence)):
            before, after = value.split(result, 1)
            around = " ".join(before.split()[-2:] + after.split()[:1])  # "more than 6", "6 hundred"
            return values.pop() if len(values) == 1 and not HEDGE.search(around) else None
    return None


# Any other task, whose answers we know only from its options and its table

# An option's letter, and not the "A" of "A cat"
_LETTER = re.compile(r"(?<![\w°'’.-])(?<!\d )(?:[B-HJ-Z]|[AI](?! (?!is\b|or\b|and\b)[a-z]))(?![\w'’+#-])")
_YES_OR_NO = r"""
    (?: ^ | (?<=[,:;)]\ ) | (?<=\bis\ ) | (?<=\bso\ ) ) (?: yes | no | true | false | 是的? | 不是 )
    (?= [,.;:!。] | \ - | $ | \ (?: there | it | they ) \b )
"""
_TERM = r"\(?(?:√\(?)?(?:\d+(?:[.,:]\d+)*π?|π)\)?"
_UNIT = r" ?[%°][cf]?| ?(?!(?:is|in|of|on|at|as|to|or|so|and)\b)[a-z]+"
_AMOUNT = rf"(?:usd |[€£])?-?{_TERM}(?:(?: ?[-+×/^] ?|(?=√)){_TERM})*(?:{_UNIT})?"  # a whole formula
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
    sentences = [_spelt(_answering(sentence, question)) for sentence in sentences]
    options = options_of(question)
    is_yes_or_no = is_right("yes") or is_right("no")
    own = [*_own_names(answer, question), *[ending] * is_right(ending)]
    mention = _mention(own, rivals, " ".join(sentences))
    if is_yes_or_no:
        mention = re.compile(rf"(?x:{_YES_OR_NO})" + r"|\boption [a-z]\b" * bool(options))

    # A rival that the question itself speaks of is none, unless the question offers it beside the answer.
    asked = mention.findall(in_digits(question.lower()))
    excused = [] if options or any(map(is_right, asked)) else asked
    found = [match for sentence in sentences for match in mention.finditer(sentence) if match[0] not in excused]
    if not found:
        return None if _DOUBT.search(sentences[-1]) or _DENIAL.search(sentences[-1]) or is_right(ending) else ending

    first = sentences.index(found[0].string)
    if any(map(_TAKES_BACK.search, [f" {sentences[first]}", *sentences[first + 1 :]])):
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


def _own_names(answer: str, question: str) -> list[str]:
    """The answer's spellings, and the options or the classes that its question offers."""
    options = options_of(question)
    classes = [form for name in classes_of(question) for form in singulars_and_plurals(name)]
    return [*answer.split(EITHER), *options, *options.values(), *classes]


def _answering(sentence: str, question: str) -> str:
    """ "There is no kite" says no to "Is there a kite?", and 0 to "How many kites?"."""
    if re.search(r"(?i)\bhow many\b", question):
        return _NOTHING.sub("are 0", sentence)
    absent = re.match(r"(?i)there (?:is|are) no (\w+)", sentence)
    asked = absent and re.match(rf"(?i)(?:is|are) there (?:an? |any )?{absent[1]}\b", question)
    return f"No, {sentence}" if asked else sentence


def _mention(own: list[str], rivals: Collection[str], text: str) -> re.Pattern[str]:
    """A pattern for these answers, the longest first. Where the answer is an amount, so is any amount a rival."""
    names = {name for name in map(_name, (*own, *rivals)) if name in text and name not in ("", "yes", "no")}
    words = [re.escape(name) for name in sorted(names, key=len, reverse=True) if not re.fullmatch(_AMOUNT, name)]
    amounts = [_AMOUNT] * any(re.fullmatch(_AMOUNT, _name(name)) for name in own)
    letter = r"[^\W\u3040-\u9fff]"  # Chinese and Japanese have no spaces between words
    return re.compile(rf"(?<!{letter})(?:{'|'.join(words + amounts) or '(?!)'})(?!{letter}|[+#])")


def _spelt(sentence: str) -> str:
    """A capital that stands alone becomes "option b", so that it can be told from a word in lower case."""
    return re.sub("[_ ]+", " ", plain(formula(_LETTER.sub(r"option \g<0>", sentence))))


@cache
def _name(answer: str) -> str:
    """An answer as `_spelt` has it."""
    name = read_text(_LETTER.sub(r"option \g<0>", answer.replace("_", " "))) or ""
    return f"option {name}" if re.fullmatch("[a-z]", name) else name


# References that have no box

_RULES_OUT = re.compile(rf"{_DENIAL.pattern}|\b(?:unlike|instead of|rather than|has no|answer is false)\b")
_CONCLUDES = re.compile(r"(?i)\banswer(?: is\b|:)|答案|^#### |\b(?:so|but|thus|therefore) (?:it|this)(?: is|'s) an?\b")


def names_its_answer(reference: str, answer: str, question: str, is_right: Callable[[str], bool]) -> bool:
    """Whether it names the answer without ruling it out, and does not end by concluding something else."""
    sentences = _sentences(reference[-_MAX_REPLY:].replace("**", ""))
    named = False
    for number, sentence in enumerate(sentences, 1):
        for clause in re.split(r"[,;] (?!\[?\d)|，", sentence[:MAX_BOX]):
            if _RULES_OUT.search(clause.lower()) and not _DENIAL.search(answer.lower()):
                break  # what follows is the reason for ruling it out
            text = _spelt(_answering(clause, question))
            patterns = [_mention(_own_names(answer, question), (), text), re.compile(_YES_OR_NO, re.VERBOSE)]
            phrases = [phrase for pattern in (*patterns, *_VALUES.values()) for phrase in pattern.findall(text)]
            phrases.append(_LEAD.split(clause)[-1].strip(" ."))
            here = any(is_right(phrase.replace("option ", "")) for phrase in phrases)
            if number == len(sentences) and _CONCLUDES.search(clause) and not here:
                return False
            named |= here
    return named
