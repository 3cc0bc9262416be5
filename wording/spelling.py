"""One spelling for the many ways to write an answer."""

import re
import unicodedata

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
NUMBERS = dict(zip(UNITS, range(20))) | dict(zip(TENS, range(20, 100, 10)))
SPELT = re.compile(rf"\b(?:(?:{'|'.join(TENS)})[- ](?:{'|'.join(UNITS[1:10])})|{'|'.join(NUMBERS)})\b")


def in_digits(text: str) -> str:
    """Lower-case text with its numbers up to ninety-nine as digits."""
    return SPELT.sub(lambda match: str(sum(NUMBERS[word] for word in re.split("[- ]", match[0]))), text)


def plain(text: str) -> str:
    """Lower-case text without LaTeX or Markdown styling, with numbers as digits and matrix rows ended by `;`."""
    text = re.sub("[²³⁴-⁹]", r"^\g<0>", text[:MAX_BOX]).replace("\\colon", ":")  # else 10² would become 102
    text = re.sub(r"\\[dt]?frac\{([^{}]*)\}\{([^{}]*)\}", r"\1/\2", text)
    text = unicodedata.normalize("NFKC", text).replace("\\\\", ";").replace("\N{MINUS SIGN}", "-")
    text = re.sub(r"\\begin\{array\}\{[^}]*\}|\\(?:begin|end)\{\w+\}|\\hline|\\[,;:! ]|\\q?quad|~(?! ?\d)", " ", text)
    text = re.sub(r"\\(?=[%&\[\]])|\\[()]|\\?[{}$]|(?<!\d)\*|\*(?!\d)", "", STYLE.sub(" ", text)).lower()
    return " ".join(in_digits(text).split()).rstrip(". ")
