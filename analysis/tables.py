"""Rows as CSV, Markdown and LaTeX. A name or a path in them stays text in all three."""

import csv
import io
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from terminal import printable

Row = dict[str, Any]
Cells = dict[str, str]  # a row as text, by column


def as_text(rows: Sequence[Row]) -> list[Cells]:
    """Every row with every column that some row fills."""

    def text(cell: object) -> str:
        return f"{cell:z.2f}" if isinstance(cell, float) else "–" if cell is None else str(cell)

    columns = dict.fromkeys(column for row in rows for column in row)
    filled = [column for column in columns if any(text(row.get(column)) != "–" for row in rows)]
    return [{column: text(row.get(column)) for column in filled} for row in rows]


def as_csv(rows: Sequence[Row]) -> bytes:
    """Text that a spreadsheet would run as a formula gets an apostrophe, also where it would split a cell at `;`."""

    def inert(cell: object) -> object:
        return re.sub(r"(^|[;\t\n])(?=[\s\"]*[=+\-@])", r"\1'", printable(cell)) if isinstance(cell, str) else cell

    writer = csv.writer(text := io.StringIO())
    writer.writerow(rows[0] if rows else ())
    writer.writerows(map(inert, row.values()) for row in rows)
    return text.getvalue().encode("utf-8-sig")


def as_markdown(paragraphs: Sequence[str], tables: Mapping[str, Sequence[Cells]]) -> bytes:
    def inert(text: str) -> str:
        return re.sub(r"[\\`*_|<>\[\]&$~#]", r"\\\g<0>", " ".join(printable(text).split()))

    blocks = list(map(inert, paragraphs))
    for title, rows in tables.items():
        lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
        blocks += [f"## {title}", "\n".join("| " + " | ".join(map(inert, cells)) + " |" for cells in lines)]
    return ("\n\n".join(blocks) + "\n").encode()


# LaTeX

_OPENING = r"""% This compiles alone, and can be \input into a document that loads booktabs and graphicx.
\makeatletter
\ifx\@nodocument\relax\expandafter\@firstoftwo\else\expandafter\@secondoftwo\fi
  {\def\endofresults{}}
  {\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}\def\endofresults{\end{document}}}
\makeatother"""
_TABLE = r"""\begin{table}[htbp]\centering
\caption{%s}\smallskip
\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{\begin{tabular}{%s}
\toprule
%s \\
\midrule
%s \\
\bottomrule
\end{tabular}}
\end{table}"""
_FIGURE = r"""\IfFileExists{%s}{\begin{figure}[htbp]\centering
\includegraphics[width=\linewidth]{%s}
\caption{%s}
\end{figure}}{}"""
_SIGNS = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"}
_SIGNS |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}", "`": r"\`{}"}
_SIGNS |= {"–": r"\textendash{}"} | {sign: f"\\{sign}" for sign in "&%$#_{}"}


def as_latex(
    caption: str, warnings: Sequence[str], tables: Mapping[str, Sequence[Cells]], figures: Mapping[str, str]
) -> bytes:
    """`figures` has the name of each one's PDF, by its title."""
    blocks = [_OPENING, *map(_latex, warnings)]
    for title, rows in tables.items():
        header, *lines = (" & ".join(map(_cell, cells)) for cells in [rows[0], *(row.values() for row in rows)])
        blocks.append(_TABLE % (_latex(f"{title}. {caption}"), "l" * len(rows[0]), header, " \\\\\n".join(lines)))
    for title, name in figures.items():
        blocks.append(_FIGURE % (f"{name}.pdf", f"{name}.pdf", _latex(f"{title}. {caption}")))
    return ("\n\n".join([*blocks, r"\endofresults"]) + "\n").encode()


def _cell(text: str) -> str:
    """An interval or a remark goes below its figure, so that the table fits the page."""
    first, *rest = map(_latex, re.split(r" (?=[\[(])|(?<=[a-zL],) ", text, maxsplit=1))
    return rf"\begin{{tabular}}[t]{{@{{}}l@{{}}}}{first}\\ \scriptsize {rest[0]}\end{{tabular}}" if rest else first


def _latex(text: str) -> str:
    """pdflatex knows the common accents. Any other character is written as its number."""

    def one(char: str) -> str:
        known = char.isascii() or (char <= "ÿ" and unicodedata.normalize("NFD", char)[0].isascii() and char.isalpha())
        return _SIGNS.get(char) or (char if known else f"(U+{ord(char):04X})")

    escaped = "".join(map(one, " ".join(printable(text).split())))
    signed = re.sub(r"(?<![\w-])-(?=\d)", "$-$", escaped)
    return re.sub("-(?=-)", "-{}", signed)  # or the hyphens of a flag would join into a dash
