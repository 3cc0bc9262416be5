"""The short answers of a custom task."""

import re
from decimal import Decimal

from wording.spelling import plain


def read_text(text: str) -> str | None:
    """Any short answer, without case, quotes or a leading article. A number reads by its value."""
    text = re.sub(r"^(?:the|an?) (?=\w)(?!or )", "", plain(text).strip("\"'`()! "))
    if re.fullmatch(r"[-+]?(?:\d{1,3}(?:,\d{3})+|\d*)(?:\.\d+)?", text) and re.search(r"\d", text):
        digits = f"{Decimal(text.replace(',', '')):f}"
        return digits.rstrip("0").rstrip(".") if "." in digits else digits
    return text or None


def same_answer(said: str, answer: str, question: str = "") -> bool:
    return read_text(said) is not None and read_text(said) == read_text(answer)
