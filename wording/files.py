"""Text files, in the encodings that editors and spreadsheets save."""

import codecs
import json
import re
from pathlib import Path
from typing import TextIO

from terminal import UserError, say

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
MAX_FILE = 2**30  # bytes; COCO's largest annotation file is under half of it


def read_text(path: Path) -> str:
    """A whole file, in which every line ends in `\\n`."""
    with open_text(path) as file:
        return without_marks(file.read())


def without_marks(text: str) -> str:
    """Text from `open_text`, without byte-order marks and carriage returns."""
    return text.replace("\ufeff", "").replace("\r", "")


def open_text(path: Path) -> TextIO:
    """UTF-8, UTF-16 or UTF-32 with or without a byte-order mark, or else Windows-1252."""
    if path.stat().st_size > MAX_FILE:
        raise UserError(f"{path} is over the limit of {MAX_FILE >> 30} GiB for a text file. Split it, or use Parquet.")
    with path.open("rb") as file:
        start = file.read(2**16)
    encoding = json.detect_encoding(start).removesuffix("-sig")  # by the mark, or by the zeros among the first bytes

    # Try the encoding a piece at a time, since a table that holds its images is large.
    try:
        with path.open(encoding=encoding) as text:
            while text.read(2**20):
                pass
    except UnicodeDecodeError:
        encoding = _other_encoding(path, encoding)

    # On Windows, a careless program ends each line with two carriage returns.
    return path.open(encoding=encoding, newline="\n" if b"\r\r\n" in start else None)


def _other_encoding(path: Path, failed: str) -> str:
    """Windows-1252, unless the file is a damaged one in the encoding that failed."""
    data = path.read_bytes()
    if (
        failed != "utf-8"
        or "\ufffd" in data.decode("cp1252", "replace")
        or not data.decode("utf-8", "ignore").isascii()
    ):
        line = data.decode(failed, "replace").partition("\ufffd")[0].count("\n") + 1
        raise UserError(f"{path}, line {line}: not valid {failed.upper()}. Save the file as UTF-8.") from None
    say(f"{path} is not UTF-8, so it is read as Windows-1252. If its accents come out wrong, save it as UTF-8.")
    return "cp1252"


def refuse_other_code_pages(path: Path) -> None:
    """Russian, Chinese, Japanese or Korean in a code page may pass for Windows-1252, as long runs of odd letters."""
    with path.open("rb") as file:
        start = file.read(2**24)
    if b"\0" in start or start.startswith(tuple(MARKS)):  # UTF-16, UTF-32, or no text at all
        return
    text = start.decode("utf-8", "surrogateescape")  # in which a byte that is not UTF-8 stands out
    if run := re.search(r"[\udc80-\udcff]{4}|(?:[\udc80-\udcff][@-\U0010ffff]){5}", text):
        line = text.count("\n", 0, run.start()) + 1
        raise UserError(f"{path}, line {line}: neither UTF-8 nor Windows-1252. Save the file as UTF-8.")
