"""What other tools write into a cell: lists, image tags, and replies that mark their answer."""

import ast
import json
import re
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import count, groupby
from typing import Any

from checks.short_answers import Options
from sources.columns import ROLES, keyword
from terminal import UserError
from verifiers import BOX

# Text and numbers

NO_VALUE = re.compile(r"nan|NaN|#(?:N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)")  # from pandas, or a failed formula


class Written(float):
    """A number in JSON that remembers how it was written."""

    def __init__(self, written: str) -> None:
        self.written = written


class DecimalComma(str):
    """A number whose comma may be a decimal point."""


def spelling(cell: Any) -> str:
    """A cell as text, with the zeros of 12.00."""
    return "" if cell is None else cell.written if isinstance(cell, Written) else str(cell)


def trim(value: Any) -> Any:
    if type(value) is not str:
        return value
    return unicodedata.normalize("NFC", value.replace("\r\n", "\n").replace("\xa0", " ")).strip()


def without_exponent(text: str) -> str:
    """A number that a spreadsheet has put in its scientific format.

    >>> without_exponent("1.20E+01"), without_exponent("12.00")
    ('12', '12.00')
    """
    return f"{float(text.replace(',', '.')):.15g}" if re.fullmatch(r"\d(?:[.,]\d+)?E\+0\d", text) else text


# Lists

_LITERAL = re.compile(
    r"""
    ( '(?:[^'\\]|\\.)*+'? | "(?:[^"\\]|\\.)*+"? | \} )  # a string, or the end of an object
    ( \s+ (?=['"{]) )?                                  # and then another, as NumPy prints them: with no comma
    | \barray (?=\() | ,\s*dtype=\w+                    # what NumPy puts around an inner list
    """,
    re.VERBOSE,
)
DATA = re.compile(r"""\[\s*[-'"\d\[{(].*\]|\{\s*(?:['"]|\d+:).*\}""", re.DOTALL)  # a list or an object, and no prose


def written_out(cell: Any) -> Any:
    """The list or object that a cell spells as JSON, Python or NumPy would. Any other cell comes back as it is.

    >>> [written_out(cell) for cell in ('["a", 1.50]', "['a', 'b']", "['a' 'b']", "[0, 1)")]
    [['a', '1.50'], ['a', 'b'], ['a', 'b'], '[0, 1)']
    """
    if not isinstance(cell, str) or cell[:1] + cell[-1:] not in ("[]", "{}"):
        return cell
    with suppress(ValueError, RecursionError):
        return json.loads(cell, parse_float=str)
    with_commas = _LITERAL.sub(lambda match: (match[1] or "") + ("," if match[2] else ""), cell)
    with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        with warnings.catch_warnings(action="ignore"):  # of the backslashes in LaTeX
            value = ast.literal_eval(with_commas)
        return value if isinstance(value, list | dict) else cell
    return cell


def as_list(cell: Any) -> list[Any]:
    return cell if isinstance(cell, list) else [cell]


def lists_texts(cell: Any) -> bool:
    return bool(re.match(r"\[\s*['\"]", str(cell))) and isinstance(written_out(cell), list)


def text_of(cell: Any) -> str:
    r"""A list of texts, such as the steps of a solution, has one to a line.

    >>> text_of("['Look.', 'Count.']"), text_of([1, 2])
    ('Look.\nCount.', '[1, 2]')
    """
    return content_text(written_out(cell), []) if lists_texts(cell) else spelling(cell)


# Chats


def turns(column: str, chat: Any) -> Iterator[tuple[str | None, Any]]:
    """The role and the content of each turn. An unknown role is None."""
    if isinstance(chat, dict) and all(isinstance(values, list) for values in chat.values()):
        chat = [dict(zip(chat, values)) for values in zip(*chat.values())]  # as `datasets` stores a sequence
    for turn in as_list(chat):
        turn = {str(key).lower(): value for key, value in turn.items()} if isinstance(turn, dict) else {}
        if role := turn.get("role") or turn.get("from"):
            content = turn.get("content", turn.get("value"))
            if thoughts := turn.get("reasoning_content"):
                content = f"<think>{thoughts}</think>{content_text(content, [])}"
            yield ROLES.get(keyword(role)), content
        elif turn and set(turn) <= set(ROLES):  # ms-swift's {"human": ..., "assistant": ...}
            yield from ((ROLES[role], content) for role, content in turn.items())
        else:
            raise UserError(f"{column} must be a list of turns, each with role and content, or with from and value")


def content_text(content: Any, shown: list[Any]) -> str:
    """The text of a turn, which may be a list of items. The images that they name are added to `shown`."""
    pieces = []
    for item in as_list(content):
        if not isinstance(item, dict):
            pieces.append(spelling(item))
        elif item.get("text"):
            pieces.append(spelling(item["text"]))
        elif image := item.get("image") or item.get("image_url") or item.get("url") or item.get("path"):
            shown.append(image.removeprefix("file://") if isinstance(image, str) else image)
            pieces.append("<image>")
        elif item.get("type") == "image":
            pieces.append("<image>")

    # Text between two images speaks of them by their places, so those are kept.
    if [piece for piece, _ in groupby(pieces)].count("<image>") > 1:
        return trim(" ".join(piece.strip(" ") for piece in pieces))
    return trim("\n".join(piece for piece in pieces if piece != "<image>"))


# Options

_LETTER = re.compile(r"\([A-Za-z]\)|[A-Z][.):](?!\S)|[A-Za-z][.)]?$")


def leading_letter(text: str) -> tuple[str, str]:
    """An option's letter, if the text starts with one, and the rest.

    >>> [leading_letter(text) for text in ("(b) two", "B. two", "b", "A cat")]
    [('B', 'two'), ('B', 'two'), ('B', ''), ('', 'A cat')]
    """
    match = _LETTER.match(text)
    if not match:
        return "", text
    return match[0].strip("().:").upper(), text[match.end() :].strip()


def split_options(text: str) -> list[str]:
    """
    >>> [split_options(text) for text in ("1,000 | 2,000", "A. one, B. two", "[one, two]", "[1 2]")]
    [['1,000', '2,000'], ['A. one', 'B. two'], ['one', 'two'], ['1', '2']]
    """
    separators = [r"\n", r"[,;|]? (?=\(?[B-J][.):] )", r"\|", ";", ", ", ","]
    if not leading_letter(text)[0]:
        del separators[1]
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
        separators.append(" ")
    for separator in separators:
        options = [option.strip() for option in re.split(separator, text) if option.strip()]
        if len(options) > 1:
            return options
    return [text]


def by_letter(answer: str, options: Options) -> str | None:
    letter, rest = leading_letter(answer)
    return letter if letter in options and rest.rstrip(".") in ("", options[letter].rstrip(".")) else None


def by_text(answer: str, options: Options) -> str | None:
    alike = [letter for letter, text in options.items() if text.lower().rstrip(".") == answer.lower().rstrip(".")]
    return max(alike, key=lambda letter: options[letter] == answer, default=None)  # the exact wording wins


def by_index(answer: str, options: Options, start: int = 0) -> str | None:
    index = re.fullmatch(r"(\d\d?)(?:[.,]0+)?", answer)
    letter = chr(ord("A") + int(index[1]) - start) if index else None
    return letter if letter in options else None


# Questions

_IMAGE_TAG = re.compile(r"<\|?image[ _]?(\d\d?)?\|?>|<\|vision_start\|><\|image_pad\|><\|vision_end\|>", re.IGNORECASE)
_IMAGE_TAGS = re.compile(rf"(?:(?:{_IMAGE_TAG.pattern})(?P<space>\s*))+", re.IGNORECASE)
ANOTHER_TIME = re.compile(  # than the one that the dial shows
    r"\b(?:after|before|later|earlier|ago|will|would|add|subtract|ahead|behind|fast|slow|mirror\w*)\b", re.IGNORECASE
)
_SENTENCE_END = re.compile(r"(?<=[.?!]\s)|(?<=\n)")
_OTHER_FORMAT = re.compile(
    r"""
    </?(?:think|answer)>                                    # R1's tags
    | ^Answer\ the\ question\ using\ a\ single\ word        # LLaVA's two closing lines
    | ^Answer\ with\ the\ option's\ letter\ from
    | ^You\ are\ a\ helpful\ assistant\.?\s*$               # a system turn that says nothing
    | ^A\ conversation\ between\ User\ and\ Assistant       # R1's system turn
    | ^The\ user\ asks\ a\ question,
    | ^The\ assistant\ first\ thinks
    """,
    re.VERBOSE | re.IGNORECASE,
)
_FORMAT_CLAUSE = re.compile(
    r"(?:,? and then|,? and|,? then|[,;]) (?:put|give|write|output|provide|place|wrap|enclose|answer|reply|return)\b"
    r"| (?:in|within|inside|between) (?:the )?<"
)
_OF_THE_REPLY = re.compile(
    r"\b(?:think|thought|reason|answer|respon|reply|output|format|enclos|wrap|put\b)", re.IGNORECASE
)
_INLINE_IMAGE = re.compile(r"(?:Picture \d\d?: ?)?(?:<img>|<\|vision_start\|>)([^<]+)(?:</img>|<\|vision_end\|>)")
# A video, a sound, or a place in a picture
OTHER_MEDIA = re.compile(r"<(?:video|audio|ref-object|bbox|ref|box)>|<\|box_start\|>|\b(?:bbox|point)_2d\b")


def inline_images(text: str) -> tuple[str, list[str]]:
    """The text with plain tags, and the images that it named in Qwen-VL's way.

    >>> inline_images("Picture 1: <img>a.png</img>How many?")
    ('<image>How many?', ['a.png'])
    """
    return _INLINE_IMAGE.sub("<image>", text), _INLINE_IMAGE.findall(text)


def without_image_tags(text: str, images: int) -> str:
    """A prompt shows its images first. So a tag that only places one goes, and a tag in a sentence becomes its name.

    >>> without_image_tags("<image>How many?", 1), without_image_tags("What is in <image 1>?", 1)
    ('How many?', 'What is in the image?')
    >>> without_image_tags("Is <image> larger than <image>?", 2)
    'Is Image 1 larger than Image 2?'
    """
    numbers = count(1)

    def replace(run: re.Match[str]) -> str:
        written = _IMAGE_TAG.findall(run[0])
        names = [f"Image {number or place}" for number, place in zip(written, numbers)]
        before = text[max(0, run.start() - 9) : run.start()]
        after = text[run.end() : run.end() + 1]
        space = run["space"]  # after the last tag

        between_sentences = before.rstrip(" ")[-1:] in ("", ".", "?", "!", ":", "\n")
        is_subject = space == " " and after.islower() and any(written)  # "<image 1> shows a triangle."
        is_glued = "\n" in space or not after or (not space and after.isalnum())  # to a line's end, or to a word
        stands_apart = (between_sentences and not is_subject) or (not any(written) and is_glued)
        if stands_apart and (len(names) >= images or not before):
            return "" if before.endswith("\n") else space or " "
        return (", ".join(names) if images > 1 else "the image") + (space or " " * after.isalnum())

    return _IMAGE_TAGS.sub(replace, text).strip()


def without_other_formats(text: str) -> str:
    """Without the requests for another form of reply than reasoning and a box.

    >>> without_other_formats("Think in <think> tags. Count the dots and put the number in <answer> tags.")
    'Count the dots.'
    """
    sentences = _SENTENCE_END.split(text)
    return "".join(_task_in(sentence) if _OTHER_FORMAT.search(sentence) else sentence for sentence in sentences).strip()


def _task_in(request: str) -> str:
    """A sentence that asks for a form of reply may begin with the task itself."""
    start, *clauses = _FORMAT_CLAUSE.split(request)
    is_a_task = clauses and len(start.split()) > 2 and not _OF_THE_REPLY.search(start)
    return f"{start}.{request[len(request.rstrip()) :]}" if is_a_task else ""


# Replies

_REPLY_TAG = re.compile(r"</?(?:think|thinking|reasoning|summary|caption)>", re.IGNORECASE)
_ANSWER_TAG = re.compile(r"<(answer|conclusion)>([^<]*+(?:<(?!/?\1>)[^<]*+)*+)</\1>", re.IGNORECASE)
_ANSWER_IS = r"""
    (?:the\ )? (?:final\ |correct\ )? \banswer \*{0,2} (?:\ is:?|:) \*{0,2} \s{1,2}
    | 答案 (?:[是为][:：]?|[:：]) \ ?
"""
_CLOSING_LINE = re.compile(
    rf"""
    (?: {_ANSWER_IS} | (?<![^\n]) \#\#\#\#\  )     # the second is GSM8K's mark
    \*?\*? ( (?: (?!\d\.\ ) [^\n] ){{1,60}}? )     # in "3. I hope that helps", the answer does not close the reply
    \*?\*? [.。]? \*?\*? $
    """,
    re.VERBOSE | re.IGNORECASE,
)

_WORD = re.compile(
    r"""
    [\u3040-\u9fff]{1,2} | [\u0e00-\u0eff]{1,4}  # Chinese, Japanese and Thai have no spaces
    | [^\s\u3040-\u9fff]+
    """,
    re.VERBOSE,
)
_STOP = re.compile(r"[.!。！।؟]$|[a-z]{4}\. [A-Z]|[\u3040-\u9fff]{4}，")  # the end of a sentence or of a clause


def is_sentence(text: str) -> bool:
    """In any language, a sentence has many words besides names and numbers, or fewer and a full stop.

    >>> [is_sentence(text) for text in ("Das ist wohl eine alte Eiche.", "The Lord of the Rings.", "a red car.")]
    [True, False, False]
    """
    return _common_words(text) > (3 if _STOP.search(text) else 8)


def _common_words(text: str) -> int:
    return sum(len(word) > 1 and word[0].isalpha() and not word[0].isupper() for word in _WORD.findall(text))


def is_short(reply: str) -> bool:
    """Whether a reply could be an answer as it stands. A reply is doubted sooner than a column of answers is."""
    words = reply.split()
    has_full_stop = len(words) > 2 and reply.endswith(".") and not words[-1].istitle()  # "Golden Gate Bridge." is none
    is_prose = has_full_stop or "\n" in reply or _common_words(reply) > (2 if _STOP.search(reply) else 4)
    return 0 < len(words) <= 8 and len(reply) <= 60 and not is_prose and not reply.startswith("{'")


def with_box(reply: str) -> str:
    r"""
    >>> with_box("<think>Two and one.</think><answer> 3 </answer>")
    'Two and one.\n\\boxed{3}'
    >>> with_box("<think>Two and one.</think> 3")
    'Two and one.\n\\boxed{3}'
    """

    def box(match: re.Match[str]) -> str:
        answer = match[2].strip()
        if BOX.search(answer):
            return f"\n{answer}"
        closing = _CLOSING_LINE.search(answer)
        return f"\n\\boxed{{{closing[1] if closing else answer}}}"

    # A few words after the thoughts are the answer, with or without tags.
    thoughts, end, said = reply.rpartition("</think>")
    if end and is_short(said.strip()) and not BOX.search(reply) and not _ANSWER_TAG.search(reply):
        reply = f"{thoughts}{end}<answer>{said}</answer>"

    parts = _REPLY_TAG.split(_ANSWER_TAG.sub(box, reply))
    return "\n".join(part.strip() for part in parts if part.strip())


def with_marked_answer(reply: str) -> str:
    r"""Also with a box around a short answer that closes the reply.

    >>> with_marked_answer("Two and one. The answer is 3.")
    'Two and one. The answer is \\boxed{3}.'
    """
    reply = with_box(reply)
    closing = _CLOSING_LINE.search(reply)
    if closing and not BOX.search(reply) and is_short(closing[1]):
        return f"{reply[: closing.start(1)]}\\boxed{{{closing[1].strip('* ')}}}{reply[closing.end(1) :]}"
    return reply


def has_reasoning(reply: str, answer: str) -> bool:
    """Whether a reply holds more than the answer in its box."""
    rest = _CLOSING_LINE.sub("", BOX.sub("", reply).replace(answer + "}", "?"))
    return bool(re.search(r"\w", rest))
