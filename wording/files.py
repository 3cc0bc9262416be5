"""Text files, in the encodings that editors and spreadsheets save."""

import codecs
import re
from pathlib import Path

from terminal import UserError, say

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
MAX_FILE = 2**30  # bytes; COCO's largest annotation file is under half of it


def read_text(path: Path) -> str:
    """UTF-8, UTF-16 or UTF-32 with or without a byte-order mark, or else Windows-1252; every line ends in `\\n`."""
    if path.stat().st_size > MAX_FILE:
        raise UserError(f"{path} is over the limit of {MAX_FILE >> 30} GiB for a text file. Split it, or use Parquet.")
    data = path.read_bytes()
    encoding = next((name for mark, name in MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        text = data.decode("cp1252", "replace")
        if encoding != "utf-8" or "\ufffd" in text or re.search(r"[^\0-\x7f]", data.decode("utf-8", "ignore")):
            line = data[: error.start].count(b"\n") + 1
            raise UserError(f"{path}, line {line}: not valid {encoding.upper()}. Save the file as UTF-8.") from None
        say(f"{path} is not UTF-8, so it is read as Windows-1252. If its accents come out wrong, save it as UTF-8.")
    return re.sub(r"\r\r?\n?" if "\r\r\n" in text else r"\r\n?", "\n", text.replace("\ufeff", ""))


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
