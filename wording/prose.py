"""A response as plain prose, which is what the word patterns read."""

import re
import unicodedata

from wording.spelling import STYLE

_MAX_PROSE = 20_000  # characters, more than the longest response; the bound keeps every pattern quick
LAST_BOX = re.compile(r"\\boxed\s*\{(?!.*?\\boxed\s*\{)((?:[^{}]|\{[^{}]*+\})*+)\}", re.DOTALL)  # of a short answer
_MARKUP = re.compile(r"\\[()\[\]]|[*_`#${}\"“”]")
_ROMAN = "i ii iii iv v vi vii viii ix x xi xii".split()
_SIGNS = {
    "’": "'",
    "–": "-",
    "—": " - ",
    "•": "-",
    "→": "->",
    "×": " x ",
    "\\times": " x ",
    "\\cdot": " x ",
    "\r": "",
    "\t": "    ",
}


def any_of(words: str) -> str:
    """A pattern for any one of these words. An underscore stands for a space.

    >>> any_of("wait hold_on")
    '(?:wait|hold[ ]on)'
    """
    return "(?:" + "|".join(words.split()).replace("_", "[ ]") + ")"


def prose(response: str, box: str = "") -> str:
    r"""Lower-case text without Markdown or LaTeX styling, and with `box` in place of the last box. Indents stay.

    >>> prose("* **Hour  hand:** at \\(4\\), so \\boxed{4}", box="?")
    '- hour hand: at 4, so ?'
    """
    text = unicodedata.normalize("NFKC", LAST_BOX.sub(box, response)[:_MAX_PROSE])
    for sign, spelling in _SIGNS.items():
        text = text.replace(sign, spelling)

    # A star is a bullet or a product. Any other is emphasis.
    text = re.sub(r"(?m)^( *)[*+] ", r"\1- ", text)
    text = re.sub(r"(?<=\d) ?\* ?(?=\d)", " x ", text)
    text = _MARKUP.sub("", STYLE.sub("", text)).lower()

    # One space between words, and no empty lines.
    lines = re.findall(r"^([^\S\n]*)(\S.*)", text, re.MULTILINE)
    return "\n".join(" " * min(12, len(indent)) + " ".join(words.split()) for indent, words in lines)


def without_roman_numerals(text: str) -> str:
    """A dial's numerals as digits. A lone "i" is a numeral only after a word of place.

    >>> without_roman_numerals("i see it between xii and i, far from iv")
    'i see it between 12 and 1, far from 4'
    """
    numeral = rf"\b(?:{'|'.join(_ROMAN[1:])})\b|(?:(?<=\bat )|(?<=\bon )|(?<=\bthe )|(?<=\bpast )|(?<=xii and ))i\b"
    return re.sub(numeral, lambda match: str(_ROMAN.index(match[0]) + 1), text.replace("iiii", "iv"))


def sentences(text: str) -> list[str]:
    """A line's end also ends a sentence."""
    return [sentence.strip() for sentence in re.split(r"[.!?;](?:\s|$)|\n", text) if sentence.strip()]
