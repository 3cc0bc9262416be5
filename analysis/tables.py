"""Rows as CSV and as Markdown. A name or a path in them stays text in both."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

from more_itertools import flatten

from records import Row
from terminal import printable

Cells = dict[str, str]  # a row as text, by column


def as_text(rows: Sequence[Row]) -> list[Cells]:
    """Every row with every column that some row fills."""

    def text(cell: object) -> str:
        return f"{cell:z.2f}" if isinstance(cell, float) else "–" if cell is None else str(cell)

    columns = dict.fromkeys(flatten(rows))
    filled = [column for column in columns if any(text(row.get(column)) != "–" for row in rows)]
    return [{column: text(row.get(column)) for column in filled} for row in rows]


def no_formula(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets an apostrophe, also where it would split a cell at `;`."""
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])", r"\1'", cell) if isinstance(cell, str) else cell


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8-sig", errors="replace") as file:
        writer = csv.writer(file)
        writer.writerow(rows[0] if rows else ())
        writer.writerows(map(no_formula, row.values()) for row in rows)


def no_markup(text: str) -> str:
    return re.sub(r"[\\`*_|<>\[\]&$~#]", r"\\\g<0>", " ".join(printable(text).split()))


def markdown(rows: Sequence[Cells]) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join("| " + " | ".join(map(no_markup, cells)) + " |" for cells in lines)
