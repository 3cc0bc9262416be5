"""What passes between the user and us: their text files, our messages and bars, and mistakes without a traceback."""

import codecs
import difflib
import errno
import importlib
import io
import os
import re
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO, TypeVar

from tqdm import tqdm

T = TypeVar("T")
_OUT_OF_MEMORY = re.compile("out of memory|ALLOC_FAILED|can't allocate memory|not enough memory|Invalid buffer size")
_MAX_FILE = 2**30  # bytes; COCO's largest annotation file is under half of it
_MOST_NAMED = 10  # of the skipped files
LESS_MEMORY = (
    "These help: --lora language, and a lower --max-pixels, --retention-pixels, --max-new-tokens or --rank; "
    "also --quantize nf4 and --checkpointing, which are on by default on a GPU."
)


class UserError(Exception):
    """Something that the user can put right. The message names the cause and the remedy."""


def open_text(path: Path, encoding: str | None = None) -> TextIO:
    """UTF-8 or UTF-16. A code page cannot be guessed, so any other file needs its `encoding`."""
    if path.stat().st_size > _MAX_FILE:
        raise UserError(f"{path} is over the limit of {_MAX_FILE >> 30} GiB for a text file. Split it, or use Parquet.")
    with path.open("rb") as file:
        start = file.read(2**16)
    unicode = "utf-16" if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    unicode = {0: "utf-16-be", 1: "utf-16-le"}.get(start.find(0), unicode)  # without a mark, its zeros tell

    if line := _first_unreadable_line(path, unicode):
        if not encoding or _first_unreadable_line(path, encoding):
            known = f"UTF-8, UTF-16 or {encoding}" if encoding else "UTF-8 or UTF-16"
            remedy = "Save the file as UTF-8. A table's encoding can also be named, as in --encoding cp1252."
            raise UserError(f"{path}, line {line}: this is not {known}. {remedy}")
        unicode = encoding
    return path.open(encoding=unicode, newline="\n" if b"\r\r\n" in start else None)  # some programs double the return


def _first_unreadable_line(path: Path, encoding: str) -> int | None:
    """A zero is no character of a text, so it also stands for the bytes that cannot be decoded."""
    codecs.register_error("zero", lambda error: ("\0", error.end))  # type: ignore[attr-defined]
    with path.open(encoding=encoding, errors="zero") as file:
        return next((number for number, line in enumerate(file, 1) if "\0" in line), None)


def printable(text: str) -> str:
    """Without the control characters by which a file's or a model's text could command the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", text)


def say(text: str, stderr: bool = False) -> None:
    stream = sys.stderr if stderr else sys.stdout
    tqdm.write(printable(text), stream)
    stream.flush()


def counter(total: int, label: str) -> tqdm:
    """A bar with the time left. In a log file it is redrawn twice a minute. Without a label there is none."""
    live = sys.stderr.isatty()
    interval = 0.1 if live else 30
    pace = {"leave": not live, "mininterval": interval, "delay": interval}
    return tqdm(total=total, desc=printable(label), unit="", disable=not label, **pace)


def progress(items: Sequence[T], label: str, size: Callable[[T], int] = lambda _: 1) -> Iterator[T]:
    """Iterate under a bar."""
    with counter(sum(map(size, items)), label) as bar:
        for item in items:
            yield item
            bar.update(size(item))


def word_diff(old: str, new: str) -> Iterator[tuple[str, str]]:
    """Runs of text, each marked `same`, `del` or `ins`. Texts with as many sentences are compared one by one."""
    before, after = (re.split(r"(?<=[.!?]\s)|(?<=\n)", text) for text in (old, new))
    for pair in zip(before, after) if len(before) == len(after) else [(old, new)]:
        yield from _diff(*pair)


def _diff(old: str, new: str) -> Iterator[tuple[str, str]]:
    a, b = (re.findall(r"\s+|\w+|.", text) for text in (old, new))

    # In a long text, the matcher does not start from common words. A reply that loops would otherwise take minutes.
    for tag, i, j, k, m in difflib.SequenceMatcher(None, a, b).get_opcodes():
        if tag != "insert":
            yield "same" if tag == "equal" else "del", "".join(a[i:j])
        if tag in ("insert", "replace"):
            yield "ins", "".join(b[k:m])


def marked_diff(old: str, new: str, marks: dict[str, str], escape: Callable[[str], str] = str) -> str:
    """`marks` has a format for the text that was deleted, and one for the text that was inserted."""
    pieces = []
    for kind, text in word_diff(old, new):
        mark = marks.get(kind, "{}")  # unchanged text has none
        pieces.append(mark.format(escape(printable(text))))
    return "".join(pieces)


def show_diff(old: str, new: str) -> None:
    """Word by word in red and green on a terminal. A log file has no colours, so there each text stands whole."""
    if sys.stdout.isatty() and "NO_COLOR" not in os.environ:
        print(marked_diff(old, new, {"del": "\x1b[9;31m{}\x1b[0m", "ins": "\x1b[1;32m{}\x1b[0m"}))
    elif old == new:
        say(old)
    else:
        say(f"{textwrap.indent(old, '- ')}\n{textwrap.indent(new, '+ ')}")


def interval(row: dict[str, Any], name: str, digits: int = 1) -> str:
    value, low, high = (f"{x:z.{digits}f}" for x in (row[name], *row[f"{name}_ci"]))
    return value if low == high else f"{value} [{low}, {high}]"  # an interval of no width would be false comfort


def counts(tally: dict[str, Any]) -> str:
    return ", ".join(f"{name} {count:,}" for name, count in tally.items()) or "none"


def report_skipped(problems: list[str]) -> None:
    if problems:
        more = [f"and {len(problems) - _MOST_NAMED:,} more"] if len(problems) > _MOST_NAMED else []
        say(f"Skipped {len(problems)}:\n  " + "\n  ".join(problems[:_MOST_NAMED] + more))


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*table)]
    say("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table))


def need(module: str, package: str) -> Any:
    """Import from one of the optional packages."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise UserError(f"this needs an optional package. Install it with: pip install {package}") from None


def ran_out(error: BaseException | None) -> bool:
    """Whether memory ran out, also where a library has wrapped that error in its own."""
    while error:
        if type(error).__name__ == "OutOfMemoryError" or _OUT_OF_MEMORY.search(str(error)):
            return True
        error = error.__cause__
    return False


@contextmanager
def must_fit(what: str, remedy: str = LESS_MEMORY) -> Iterator[None]:
    """Around work that no smaller batch would help."""
    try:
        yield
    except RuntimeError as error:
        if not ran_out(error):
            raise
        raise UserError(f"{what} does not fit in the free memory. {remedy}") from None


def guarded(main: Callable[[], object]) -> None:
    """Run a command. What is not a bug ends in a line or two and a non-zero exit."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a console or a log file may not know every character
    try:
        main()
    except KeyboardInterrupt:
        print("\nInterrupted. Run the same command again to resume.", file=sys.stderr)
        sys.exit(130)
    except (UserError, OSError) as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            sys.exit("Error: the disk is full. Free some space, then run the same command again to resume.")
        sys.exit(printable(f"Error: {error}"))
