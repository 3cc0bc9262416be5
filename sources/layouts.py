"""From the layouts in which people keep their data to plain rows.

A plain row has `images`, `question`, `answer` and `reference`, or only `skip`, the reason to leave it out. Each step of
`_STEPS` takes the cells that it knows and adds to the plain row. For a new layout, add a name to wording/columns.py or
a step here.
"""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from string import ascii_uppercase
from typing import Any

from records import Row
from sources.image_cells import find, image_sources
from sources.tables import MAX_ROW, Rows, at, spelling, split_of, trim
from tasks import TASKS
from terminal import UserError, say
from wording import cells, columns
from wording.spelling import BOX

_OWN_COLUMNS = {"id", "task", "images", "question", "answer", "reference"}  # of a data set that data_gen.py wrote
_DRAWN_TASKS = ("clock", "counting", "jigsaw")
_SEVERAL_TURNS = "they have several turns, and an example is one question with its reply"


class _LeftOut(Exception):
    """The row is in a layout that we know, and is not one question about images with a short answer."""


@dataclass
class _Reading:
    """One row on its way to a plain row."""

    task: str
    folder: Path  # where its paths start
    split: str | None
    cells: Row
    taken: dict[tuple[str, str], None]  # each (use, column) that the table has shown, in order
    images: list[Any] = field(default_factory=list)
    system: str = ""
    question: str = ""
    options: dict[str, str] = field(default_factory=dict)  # by letter
    replies: dict[str, str] = field(default_factory=dict)  # by column
    answer: Any = None
    reference: str = ""
    mixed: bool = False  # sets in this layout mix in rows that have no image or no short answer

    def first(self, names: Sequence[str]) -> str:
        return next((name for name in names if name in self.cells), "")

    def take(self, use: str, *names: str) -> Any:
        """The cell of the first of these columns that the row has, or None."""
        if column := self.first(names):
            self.taken[use, column] = None
        return self.cells.get(column)

    def text(self, use: str, *names: str) -> str:
        return spelling(self.take(use, *names))


def plain_rows(source: Path, tables: Iterable[tuple[Path, Rows]], task: str, cache: Path) -> list[tuple[str, Row]]:
    """The plain rows of a source's tables, each given with its path. Says which column was taken for what."""
    taken: dict[tuple[str, str], None] = {}
    found: dict[str, None] = {}
    plain = []
    for path, rows in tables:
        split = None if path == source else split_of(path, source)
        for where, row in rows:
            if set(row) != {"skip"}:
                row = {columns.column_key(column): cell for column, cell in row.items()}
                found |= dict.fromkeys(row)
                with at(where):
                    row = _plain_row(_Reading(task, path.parent, split, row, taken), cache)
            plain.append((where, {key: value for key, value in row.items() if value is not None}))
    if not found:
        return plain

    _require_columns(source, list(found), {use for use, _ in taken})
    _describe(source, list(found), list(taken))
    _letter_answers([(where, row) for where, row in plain if "options" in row], task)
    return plain


def _plain_row(r: _Reading, cache: Path) -> Row:
    # A row that data_gen.py wrote is plain already, and stays as it is to the letter.
    if set(r.cells) | {"reference"} == _OWN_COLUMNS and BOX.search(str(r.cells["question"])):
        row = {column: r.take(column, column) for column in r.cells}
        return row | {"images": image_sources([row["images"]], r.folder, cache), "split": r.split}

    try:
        for step in _STEPS:
            step(r)
    except _LeftOut as reason:
        return {"skip": str(reason)}
    if len(r.question) + len(r.reference) > MAX_ROW:
        raise UserError(f"the row is over the limit of {MAX_ROW:,} characters")

    images = image_sources(r.images, r.folder, cache)
    row = {"images": images, "question": _whole_question(r, len(images)), "answer": r.answer, "reference": r.reference}
    row |= {"options": r.options or None, "split": r.split}
    row |= {column: r.take(column, column) for column in ("id", "image_sha256")}
    if str(r.cells.get("task")) in TASKS:
        row["task"] = r.take("task", "task")
    if r.task == "counting":
        row |= {"label": r.take("what to count", "label"), "points": cells.written_out(r.take("points", "points"))}
    return row


# The steps


def _split(r: _Reading) -> None:
    """A column's word counts before the file's name."""
    if split := columns.split_named(r.cells.get("split")):
        r.split = split
        r.taken["split", "split"] = None


def _images(r: _Reading) -> None:
    """One column, or MMMU's image_1, image_2 and so on."""
    numbered = [column for column in r.cells if columns.NUMBERED_IMAGE.fullmatch(column)]
    numbered.sort(key=lambda column: (len(column), column))
    column = r.first(columns.IMAGES)

    # Beside a link, a file's name may only be a note.
    if "image_url" in r.cells and column.startswith("file"):
        column = column if os.path.exists(find(str(r.cells[column]), r.folder)) else "image_url"
    r.images = [r.take("images", name) for name in ([column] if column else numbered)]
    r.images = [cell for cell in r.images if cell != "[]"]


def _chat(r: _Reading) -> None:
    """`messages`, `conversations`, or TRL's `prompt` with its `completion`. Of DPO's replies, the `chosen`."""
    turns: list[tuple[str, str | None, str]] = []  # column, role, text
    shown: list[Any] = []
    for column in (r.first(columns.CHAT), "prompt", "completion", "chosen"):
        cell = cells.written_out(r.cells.get(column))
        if column in columns.CHAT or isinstance(cell, list | dict):
            r.cells.pop(column)
            turns += [(column, role, _content(content, shown)) for role, content in _turns(column, cell)]
    if shown and not r.images:
        r.images = [shown]
        r.taken["images", turns[0][0]] = None

    r.mixed = bool(turns)
    for column, role, text in turns:
        if role == "system":
            r.system = text
        elif role == "user" and not r.question:
            r.question = text
            r.taken["question", column] = None
        elif role == "assistant" and not r.replies:
            r.replies[column] = text
        else:
            r.taken["answer", column] = None
            raise _LeftOut(_SEVERAL_TURNS if role else "they have a turn whose role is not system, user or assistant")


def _turns(column: str, chat: Any) -> Iterator[tuple[str | None, Any]]:
    if isinstance(chat, dict) and all(isinstance(values, list) for values in chat.values()):
        chat = [dict(zip(chat, values)) for values in zip(*chat.values())]  # as `datasets` stores a sequence
    for turn in chat if isinstance(chat, list) else [chat]:
        turn = {key.lower(): value for key, value in turn.items()} if isinstance(turn, dict) else {}
        if role := turn.get("role") or turn.get("from"):
            content = turn.get("content", turn.get("value"))
            if thoughts := turn.get("reasoning_content"):
                content = f"<think>{thoughts}</think>{_content(content, [])}"
            yield columns.ROLES.get(columns.keyword(role)), content
        elif turn and set(turn) <= set(columns.ROLES):  # ms-swift's {"human": ..., "assistant": ...}
            yield from ((columns.ROLES[role], content) for role, content in turn.items())
        else:
            raise UserError(f"{column} must be a list of turns, each with role and content, or with from and value")


def _content(content: Any, shown: list[Any]) -> str:
    """The text of a turn, which may be a list of items. The images that they name are added to `shown`."""
    pieces = []
    for item in content if isinstance(content, list) else [content]:
        if not isinstance(item, dict):
            pieces.append(spelling(item))
        elif item.get("text"):
            pieces.append(spelling(item["text"]))
        elif image := item.get("image") or item.get("image_url") or item.get("url") or item.get("path"):
            shown.append(image.removeprefix("file://") if isinstance(image, str) else image)
            pieces.append("<image>")
        elif item.get("type") == "image":
            pieces.append("<image>")

    # Text between two images speaks of them by their places, so those are kept.
    places = [place for place, piece in enumerate(pieces) if piece == "<image>"]
    if places and places[-1] - places[0] >= len(places):
        return trim(" ".join(piece.strip(" ") for piece in pieces))
    return trim("\n".join(piece for piece in pieces if piece != "<image>"))


def _question(r: _Reading) -> None:
    """Also Alpaca's `input`, and the `system` that LLaMA-Factory and ms-swift keep beside it."""
    r.question = r.question or r.text("question", *columns.QUESTION)
    if r.first(("instruction", "output")):
        r.question += "\n" + r.text("question", "input")
    r.system = r.system or r.text("question", "system")
    r.mixed |= bool(r.first(("problem", "query", "instruction")))


def _inline_images(r: _Reading) -> None:
    """Qwen-VL and ms-swift may name an image within the question, as <img>a.png</img>."""
    r.question, named = cells.inline_images(r.question)
    if named and not r.images:
        r.images = [named]
        r.taken["images", next(column for use, column in r.taken if use == "question")] = None


def _options(r: _Reading) -> None:
    """A list, a list written out in a cell, an object by letter, or one column each."""
    cell = cells.written_out(r.take("options", *columns.OPTIONS))
    if isinstance(cell, str):
        cell = [] if cell.lower() in ("none", "null", "nan") else cells.split_options(cell)
    elif isinstance(cell, dict):
        cell = cell["text"] if isinstance(cell.get("text"), list) else [cell[key] for key in sorted(cell, key=str)]
    elif cell is None:
        cell = _option_columns(r)
    texts = [_content(option, []) for option in (cell if isinstance(cell, list) else [cell])]
    if len(texts) > len(ascii_uppercase):
        raise UserError(f"the row has {len(texts)} options, and the limit is {len(ascii_uppercase)}")
    r.options = {letter: text for letter, text in zip(ascii_uppercase, texts) if text}
    if len(r.options) == 1:
        raise UserError("its options are not a list of two or more. Write them as one, or split them by |")

    # Options may bring their own letters.
    parted = {letter: cells.leading_letter(text) for letter, text in r.options.items()}
    if all(own == letter and rest for letter, (own, rest) in parted.items()):
        r.options = {letter: rest for letter, (_, rest) in parted.items()}
    r.mixed |= bool(r.options)


def _option_columns(r: _Reading) -> list[Any]:
    """In order, with None for an empty one, so that the others keep their letters."""
    matches = [match for match in map(columns.ONE_OPTION.fullmatch, r.cells) if match]
    lowest = 0 if any(match[2] == "0" for match in matches) else 1
    places = {ord(match[1]) - ord("a") if match[1] else int(match[2]) - lowest: match[0] for match in matches}
    count = next(place for place in range(12) if not places.keys() & {place, place + 1})  # a lone h is no option
    if 0 not in places or count < 2:
        return []
    return [r.take("options", places.get(place, "")) for place in range(count)]


def _answer(r: _Reading) -> None:
    """From a column of its own: bare, in tags, or in a list of one."""
    names = columns.ANSWER if r.task == "counting" else (*columns.ANSWER, "label")
    if r.first(names) == "label" and (r.replies or r.first(columns.REPLY)):
        return
    answer = r.take("answer", *names)
    if answer is None and isinstance(cells.written_out(r.cells.get("reward_model")), dict):  # verl's
        answer = cells.written_out(r.take("answer", "reward_model")).get("ground_truth")

    # Several answers stay a list, to be refused as one. "[1, 2]" in a cell is a single answer.
    listed = cells.written_out(answer)
    if isinstance(listed, list) and r.task != "jigsaw" and (listed is answer or re.match(r"\[\s*['\"]", answer)):
        answer = listed[0] if len(set(map(str, listed))) == 1 else listed

    if isinstance(answer, str):
        if cells.NO_VALUE.fullmatch(answer):
            raise UserError(f"the row has no answer, only {answer}")
        answer = cells.without_exponent(answer)
    if isinstance(answer, str) and re.search(r"<answer>|</think>|\\boxed|\n#### ", answer, re.IGNORECASE):
        r.replies = {r.first(names): answer} | r.replies
    else:
        r.answer = answer


def _replies(r: _Reading) -> None:
    """A reply gives the answer if no column does, and its reasoning is the reference if no column holds one."""
    replies = {column: spelling(r.cells[column]) for column in columns.REPLY if column in r.cells} | r.replies
    r.reference = cells.with_box(r.text("reference", *columns.REFERENCE))
    for column in sorted(replies, key=lambda column: column not in columns.ANSWER):
        answer, reasoning = cells.read_reply(replies[column])
        if answer is None and _is_whole_answer(r, reasoning):
            answer, reasoning = reasoning, ""
        if r.answer is not None and reasoning:  # with no need to guess at the answer from its last line
            reasoning = cells.with_box(replies[column])
        if r.answer is None and answer:
            r.answer = answer
            r.taken["answer", column] = None
        if not r.reference and reasoning:
            r.reference = reasoning
            r.taken["reference", column] = None
    if r.answer is None and replies:
        r.taken["answer", next(iter(replies))] = None
        raise _LeftOut("their reply is no short answer, and marks none with \\boxed{} or <answer> tags")


def _is_whole_answer(r: _Reading, reply: str) -> bool:
    if r.answer is not None:
        return cells.is_short(reply) and (len(reply.split()) == 1 or reply.rstrip(".") == spelling(r.answer))
    if r.options:
        return bool(_by_letter(reply, r.options)) or cells.is_short(reply)
    if r.task in _DRAWN_TASKS:
        return bool(TASKS[r.task].read(reply))
    return cells.is_short(reply)


def _usable(r: _Reading) -> None:
    """Public sets mix in rows of text alone, copies of a row with its options turned, and tests with no answers."""
    history = cells.written_out(r.cells.get("history"))
    if history and isinstance(history, list):
        raise _LeftOut(_SEVERAL_TURNS)
    if cells.OTHER_MEDIA.search(f"{r.question} {r.answer}"):
        raise _LeftOut("they have a tag for a video, a sound or a bounding box")
    if (r.replies or r.first(columns.REPLY)) and columns.keyword(r.cells.get(r.first(columns.VERDICT))) == "false":
        raise _LeftOut(f"their {r.first(columns.VERDICT)} is false, which in KTO's layout marks a bad reply")
    if r.mixed and not r.images:
        raise _LeftOut("they have no image")
    if r.options and "index" in r.cells and str(r.images[0])[:20].isdecimal():
        raise _LeftOut("their image is only the index of another row")
    if r.answer in (None, "?") and r.split == "test":
        raise _LeftOut("they are test rows whose answers are withheld")


_STEPS = [_split, _images, _chat, _question, _inline_images, _options, _answer, _replies, _usable]


def _whole_question(r: _Reading, images: int) -> str:
    """The system turn, the hint, the question and its options, as one text."""
    question = cells.without_image_tags(r.question, images)
    question = cells.without_other_formats(question) or question
    if not question:
        return ""
    system = cells.without_other_formats(cells.without_image_tags(r.system, images))
    hint = cells.without_image_tags(r.text("hint", *columns.HINT), images)
    lines = [system, hint and f"Hint: {hint}", question]

    # Options are listed unless the question has them already, or they are only letters, as for a labelled picture.
    listed = all(re.search(rf"\b{x}[.):]+ *{re.escape(text)}", r.question) for x, text in r.options.items())
    if not listed and list(r.options) != list(r.options.values()):
        for letter, text in r.options.items():
            lines.append(cells.without_image_tags(f"{letter}. {text}", max(images, 2)))
    if r.options and r.task in _DRAWN_TASKS:
        lines.append("Give the option's text, not its letter.")
    return "\n".join(line for line in lines if line)


# Multiple choice: "2" may be an option's text or its place, and only the whole table can tell.


def _by_letter(answer: str, options: dict[str, str]) -> str | None:
    letter, rest = cells.leading_letter(answer)
    return letter if letter in options and rest.rstrip(".") in ("", options[letter].rstrip(".")) else None


def _by_text(answer: str, options: dict[str, str]) -> str | None:
    exact = (letter for letter, text in options.items() if text == answer)
    loose = (letter for letter, text in options.items() if text.lower().rstrip(".") == answer.lower().rstrip("."))
    return next(exact, None) or next(loose, None)


def _by_index(answer: str, options: dict[str, str], start: int = 0) -> str | None:
    index = re.fullmatch(r"(\d\d?)(?:[.,]0+)?", answer)
    letter = chr(ord("A") + int(index[1]) - start) if index else None
    return letter if letter in options else None


_WAYS: dict[str, Callable[[str, dict[str, str]], str | None]] = {
    "an option's letter": _by_letter,
    "an index from 0": _by_index,
    "an option's text": _by_text,
    "an index from 1": lambda answer, options: _by_index(answer, options, 1),
}


def _letter_answers(rows: Sequence[tuple[str, Row]], task: str) -> None:
    """Turn each answer into its option's letter, in the way that fits the most rows."""
    rows = [(where, row) for where, row in rows if "answer" in row]
    if not rows:
        return
    letters = {name: [way(spelling(row["answer"]), row["options"]) for _, row in rows] for name, way in _WAYS.items()}
    best = max(letters, key=lambda name: sum(map(bool, letters[name])))
    as_text = letters["an option's text"]
    are_integers = all(isinstance(row["answer"], int) for _, row in rows)
    if best == "an index from 0" and all(as_text) and as_text != letters[best] and not are_integers:
        raise UserError(f"{rows[0][0]}: each answer could be an option's text or its index. Write its letter instead.")
    say(f"  Each answer is read as {best}.")

    for (where, row), letter in zip(rows, letters[best]):
        answer, options = spelling(row["answer"]), row["options"]
        letter = letter or _by_letter(answer, options) or _by_text(answer, options)
        if letter:
            row["answer"] = options[letter] if task in _DRAWN_TASKS else letter
        elif not set(answer) <= {*options, ",", " "}:  # "A, C" names several
            remedy = "Mend it, or rename the columns that were taken for options."
            raise UserError(f"{where}: the answer {answer!r:.80} is none of the row's options. {remedy}")


# What the user is told


def _require_columns(source: Path, found: Sequence[str], uses: set[str]) -> None:
    needs = {"images": "image (or images, file_name)", "answer": "answer (or solution, or a reply in messages)"}
    missing = [need for use, need in needs.items() if use not in uses]
    if missing:
        raise UserError(
            f"{source} has the columns {', '.join(found):.300}. It also needs {' and '.join(missing)}. "
            "docs/your-data.md lists the layouts that are read."
        )


def _describe(source: Path, found: Sequence[str], taken: Sequence[tuple[str, str]]) -> None:
    uses: dict[str, list[str]] = {}
    for use, column in taken:
        uses.setdefault(use, []).append(column)
    ignored = [column for column in found if not any(column in used for used in uses.values())]
    say(f"{source}: " + "; ".join(f"{use} from {', '.join(used)}" for use, used in uses.items()) + ".")
    say(f"  Ignored columns: {', '.join(ignored) or 'none':.300}.")
