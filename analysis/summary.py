"""Figures as text, for the terminal and for pages."""

from legacy import keep_released_names
from records import Row


def interval(row: Row, name: str, digits: int = 1) -> str:
    value, low, high = (f"{round(x, digits) + 0.0:.{digits}f}" for x in (row[name], *row[f"{name}_ci"]))
    return f"{value} [{low}, {high}]"


def counts(tally: Row) -> str:
    return ", ".join(f"{name} {count:,}" for name, count in tally.items()) or "none"


keep_released_names(__name__)
