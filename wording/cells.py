"""What other tools write into a cell: lists, image tags, and replies that mark their answer."""

import ast
import json
import re
import warnings
from contextlib import suppress
from itertools import count
from typing import Any

from wording.spelling import BOX, last_box

# Numbers

NO_VALUE = re.compile(r"nan|NaN|#(?:N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)")  # from pandas, or a failed formula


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
    """,
    re.VERBOSE,
)


def written_out(cell: Any) -> Any:
    """The list or object that a cell spells as JSON, Python or NumPy would. Any other cell comes back as it is.

    >>> [written_out(cell) for cell in ('["a", 1.50]', "['a', 'b']", "['a' 'b']", "[0, 1)")]
    [['a', '1.50'], ['a', 'b'], ['a', 'b'], '[0, 1)']
    """
    if not isinstance(cell, str) or cell[:1] + cell[-1:] not in ("[]", "{}"):
        return cell
    with suppress(ValueError, RecursionError):
        return json.loads(cell, parse_float=str)
    with_commas = _LITERAL.sub(lambda match: match[1] + ("," if match[2] else ""), cell)
    with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        with warnings.catch_warnings(action="ignore"):  # of the backslashes in LaTeX
            value = ast.literal_eval(with_commas)
        return value if isinstance(value, list | dict) else cell
    return cell


# Options

_LETTER = re.compile(r"\(([A-Za-z])\)|([A-Z])[.):](?!\S)|([A-Za-z])[.)]?$")


def leading_letter(text: str) -> tuple[str, str]:
    """An option's letter, if the text starts with one, and the rest.

    >>> [leading_letter(text) for text in ("(b) two", "B. two", "b", "A cat")]
    [('B', 'two'), ('B', 'two'), ('B', ''), ('', 'A cat')]
    """
    match = _LETTER.match(text)
    if not match:
        return "", text
    return (match[1] or match[2] or match[3]).upper(), text[match.end() :].strip()


def split_options(text: str) -> list[str]:
    """
    >>> [split_options(text) for text in ("1,000 | 2,000", "A. one, B. two", "[one, two]", "[1 2]")]
    [['1,000', '2,000'], ['A. one', 'B. two'], ['one', 'two'], ['1', '2']]
    """
    separators = [r"\n", r"[,;|]? (?=\(?[B-J][.):] )", r"\|", ";", ", ", ","]
    if not leading_letter(text)[0]:
        del separators[1]
    if text.startswith("[") and text.endswith("]"):
        text, separators = text[1:-1], [*separators, " "]
    for separator in separators:
        options = [option.strip() for option in re.split(separator, text) if option.strip()]
        if len(options) > 1:
            return options
    return [text]


# Questions

_IMAGE_TAG = re.compile(r"<\|?image[ _]?(\d\d?)?\|?>|<\|vision_start\|><\|image_pad\|><\|vision_end\|>", re.IGNORECASE)
_IMAGE_TAGS = re.compile(rf"(?:(?:{_IMAGE_TAG.pattern})\s*)+", re.IGNORECASE)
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
_INLINE_IMAGE = re.compile(r"(?:Picture \d\d?: ?)?<img>([^<]+)</img>")
OTHER_MEDIA = re.compile(r"<(?:video|audio|ref-object|bbox)>")  # which LLaMA-Factory and ms-swift fill in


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
        before, after = text[max(0, run.start() - 9) : run.start()], text[run.end() : run.end() + 1]
        space = run[0][len(run[0].rstrip()) :]

        between_sentences = before.rstrip(" ")[-1:] in ("", ".", "?", "!", ":", "\n")
        is_subject = space == " " and after.islower() and any(written)  # "<image 1> shows a triangle."
        is_glued = "\n" in space or not after or (not space and after.isalnum())  # to a line's end, or to a word
        stands_apart = (between_sentences and not is_subject) or (not any(written) and is_glued)
        if stands_apart and (len(names) >= images or not before):
            return "" if before[-1:] == "\n" else space or " "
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
_CLOSING_LINE = re.compile(
    r"""
    (?: (?:the\ )? (?:final\ |correct\ )? \banswer \*{0,2} (?:\ is:?|:) \*{0,2} \s{1,2}
      | 答案 (?:[是为][:：]?|[:：]) \ ?
      | (?<![^\n]) \#{4}\                  # GSM8K's mark
    )
    \*{0,2} ( (?: (?!\d\.\ ) [^\n] ){1,60}? )  # in "3. I hope that helps", the answer does not close the reply
    \*{0,2} [.。]? \*{0,2} $
    """,
    re.VERBOSE | re.IGNORECASE,
)


def is_short(reply: str) -> bool:
    """Whether a reply could be an answer as it stands: a few words, and no sentence."""
    words = reply.split()
    has_full_stop = len(words) > 2 and reply.endswith(".") and not words[-1].istitle()  # "Golden Gate Bridge." is none
    is_sentence = has_full_stop or (len(reply) > 8 and reply.endswith("。"))
    return 0 < len(words) <= 8 and len(reply) <= 60 and "\n" not in reply and not is_sentence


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


def read_reply(reply: str) -> tuple[str | None, str]:
    r"""The answer that a reply marks, if any. Also the reply as a reference, if it holds more than that answer.

    >>> [read_reply(reply) for reply in ("<answer>3</answer>", "Two and one. The answer is 3.", "Two and one.")]
    [('3', ''), ('3', 'Two and one. The answer is \\boxed{3}.'), (None, 'Two and one.')]
    """
    reply = with_box(reply)
    closing = _CLOSING_LINE.search(reply)
    if closing and not BOX.search(reply) and is_short(closing[1]):
        reply = f"{reply[: closing.start(1)]}\\boxed{{{closing[1].strip('* ')}}}{reply[closing.end(1) :]}"
    answer = last_box(reply)
    if answer is None:
        return None, reply
    rest = _CLOSING_LINE.sub("", BOX.sub("", reply).replace(answer + "}", "?"))
    return answer.strip(), reply if re.search(r"\w", rest) else ""
