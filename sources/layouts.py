"""From the layouts in which people keep their data to plain rows.

A plain row has `images`, `question`, `answer` and `reference`, or only `skip`, the reason to leave it out. Each step
below takes the cells that it knows and adds to the plain row. For a new layout, add a name to columns.py or
a step here.
"""

import os
import re
from collections import Counter
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from string import ascii_uppercase
from typing import Any

from more_itertools import map_reduce

from checks.short_answers import Options
from checks.unboxed import answer_in
from settings import Settings
from sources import cells, columns
from sources.cells import spelling
from sources.hub import standard_clocks
from sources.image_cells import EMBEDDED, Pictures, find
from sources.tables import MAX_ROW, Located, Row, Rows, at, split_of
from tasks import TASKS
from terminal import UserError, say
from verifiers import BOX, MAX_BOX, last_box
from wording.templates import EITHER

_OWN_COLUMNS = {"id", "task", "images", "question", "answer", "reference", "origin"}  # of data_gen.py's rows
_DRAWN_TASKS = ("clock", "counting", "jigsaw")
NO_IMAGE = "they have no image"
PRIOR = "prior"  # in place of a task: the table holds a user's old questions, which need no picture and no answer
_YES_OR_NO = re.compile(r"(?i)^(?:is|are|was|were|does|do|did|has|have|can)\b(?!.*\b(?:[01]|many|count|number)\b)")


@dataclass
class _Reading:
    """One row on its way to a plain row."""

    task: str
    pictures: Pictures
    split: str | None
    cells: Row
    uses: dict[str, dict[str, None]]  # as in columns.Names, for the whole table
    asked: str  # --question, which takes the place of the row's own
    images: list[Any] = field(default_factory=list)
    roles: list[str | None] = field(default_factory=list)  # of its turns
    system: str = ""
    question: str = ""
    options: Options = field(default_factory=dict)
    replies: dict[str, str] = field(default_factory=dict)  # by column
    answer: Any = None
    reference: str = ""

    def first(self, *names: str) -> str:
        return next((name for name in names if name in self.cells), "")

    def take(self, use: str, *names: str) -> Any:
        """The cell of the first of these columns that the row has, or None."""
        if column := self.first(*names):
            self.uses[use][column] = None
            return self.cells[column]

    def text(self, use: str, *names: str) -> str:
        return cells.text_of(self.take(use, *names))


def plain_rows(source: Path, tables: Iterable[tuple[Path, Rows]], task: str, s: Settings, cache: Path) -> list[Located]:
    """The plain rows of a source's tables, each given with its path. Says which column was taken for what.

    The images that are embedded in them are not written yet.
    """
    names = columns.Names(s.columns)
    plain: list[tuple[str, Row]] = []
    for path, rows in tables:
        pictures = Pictures(path.parent, cache, write=False, split=split_of(path, source))
        own = list(read_rows(rows, task, pictures.split, pictures, names, s.question))
        guesses = pictures.guesses()
        for _, row in own if guesses else ():
            row["images"] = [guesses.get(image, image) for image in row.get("images", ())]
        for file in [file for file in pictures.found if file.absolute() not in guesses][:1]:
            say(f"{path}: each image is found by the end of its path. {pictures.found[file]} is {file}.")
        plain += own
    _keep_together(source, [row for _, row in plain if "skip" not in row], names)

    # A table whose rows were all left out for their content has not shown what its columns are for.
    if any(row.get("skip", NO_IMAGE) == NO_IMAGE for _, row in plain):
        needs = ["image", "answer"] if s.question or _asks_itself(task, names.own) else ["image", "question", "answer"]
        if task == PRIOR:  # a column that we do not know may hold the answers
            needs = ["question", *["answer"] * any(not column.startswith("ignored") for column in names.unused())]
        names.require(source, needs)
        names.describe(source)
    if choices := [(where, row) for where, row in plain if "options" in row and "answer" in row]:
        _letter_answers(choices, task, next(iter(names.uses["options"])))
    _check_splits(source, plain)
    return plain


def _keep_together(source: Path, rows: Sequence[Row], names: columns.Names) -> None:
    """Rows that share the id of a thing, such as a patient, get it as their origin. Of several ids, the widest."""

    def is_of_things(column: str) -> bool:
        """Its values repeat, but are not a few kinds, nor the answers' numbers, nor all over a table's own split."""
        groups = map_reduce((row for row in rows if column in row.get("ids", ())), lambda row: row["ids"][column])
        answers = {spelling(row.get("answer")) for row in rows}
        pairs = {(key, spelling(row.get("answer"))) for key, group in groups.items() for row in group}
        torn = sum(len(group) for group in groups.values() if len({row.get("split") for row in group}) > 1)
        repeats = 1 < max(map(len, groups.values()), default=0) <= len(rows) / 4
        numbers_the_answers = len(groups) <= len(answers) and len(pairs) < 1.5 * len(groups)
        return repeats and not numbers_the_answers and torn < 0.75 * len(rows)

    found = Counter(column for column, _ in {pair for row in rows for pair in row.get("ids", {}).items()})
    fitting = [column for column in sorted(found) if is_of_things(column)]
    if "group" in names.replaced:
        fitting = ["group"] if "group" in found else []
    if column := min(fitting, key=found.__getitem__, default=None):
        names.uses["group"][column] = None
        name = names.own[column]
        say(f"{source}: rows with the same {name} stay on one side. --columns group= names another column, or none.")
        for row in rows:
            if column in row.get("ids", ()):
                row["origin"] = f"{name} {row['ids'][column]}"


def _check_splits(source: Path, rows: Sequence[Located]) -> None:
    """Rows of a split that we do not know are trained on. That is safe only if others are marked as held out."""
    unknown = {row["unknown_split"] for _, row in rows if "unknown_split" in row}
    known = {row["split"] for _, row in rows if "split" in row}
    if unknown and known <= {"train"} and len(known | unknown) > 1:
        remedy = "Write train or test, or ignore the column with --columns split="
        raise UserError(f"{source}: these splits are not understood: {', '.join(sorted(unknown)):.200}. {remedy}")


def read_rows(rows: Rows, task: str, split: str | None, pictures: Pictures, names: columns.Names, asked: str) -> Rows:
    """Row by row, without what only the whole table can tell."""
    rows = _single_questions(rows, names)
    for where, row in standard_clocks(rows) if task == "clock" else rows:
        if set(row) != {"skip"}:
            with at(where):
                row = _plain_row(_Reading(task, pictures, split, row, names.uses, asked), names)
        yield where, {key: value for key, value in row.items() if value is not None}


def _asks_itself(task: str, found: Container[str]) -> bool:
    """Whether the task has a question for a row that has these columns and no question."""
    return task in ("clock", "jigsaw") or (task == "counting" and "label" in found)


def _single_questions(rows: Rows, names: columns.Names) -> Rows:
    """Under our names for the columns. The Cauldron's `texts` are separate questions about a row's images."""
    for where, row in rows:
        row = names.rename(row)
        texts = cells.as_list(cells.written_out(row.get("texts")))
        pairs = [pair for pair in texts if isinstance(pair, dict) and "user" in pair]
        if not pairs:
            yield where, row
        for pair in pairs:
            reply = cells.text_of(pair.get("assistant"))
            reply = reply.removesuffix(".") if cells.is_short(reply) else reply  # it closes every answer with one
            row.pop("id", None)  # which its questions would share
            yield where, row | {"texts": {"user": pair["user"], "assistant": reply}}


def _plain_row(r: _Reading, names: columns.Names) -> Row:
    # A row that data_gen.py wrote is plain already, and stays as it is to the letter.
    if set(r.cells) | {"reference", "origin"} == _OWN_COLUMNS and BOX.search(str(r.cells["question"])) and not r.asked:
        row: Row = {column: r.take(column, column) for column in r.cells if column != "images"}
        return row | {"images": r.pictures.of(r.take("image", "images")), "split": r.split}

    for step in (_split, _images, _chat, _question, _named_images, _options, _answer, _replies):
        step(r)
    if reason := _reason_to_leave_out(r):
        return {"skip": reason}

    images = r.pictures.of(r.images)
    row = {
        "images": images,
        "question": _whole_question(r, len(images)),
        "answer": r.answer,
        "reference": r.reference,
        "options": r.options or None,
        "split": r.split,
        "id": r.take("id", "id"),
        "image_sha256": r.take("image_sha256", "image_sha256"),
        "ids": {key: spelling(cell) for key, cell in r.cells.items() if _is_an_id(key, names)},
    }
    if len(row["question"]) + len(r.reference) > MAX_ROW:
        raise UserError(f"the row is over the limit of {MAX_ROW:,} characters")
    if "split" in r.cells and not columns.split_named(r.cells["split"]):
        row["unknown_split"] = spelling(r.cells["split"])
    if str(r.cells.get("task")) in TASKS:
        row["task"] = r.take("task", "task")
    if r.task == PRIOR:
        row["skill"] = r.take("skill", "skill")
    if r.task == "counting" and not r.asked:
        row |= {"label": r.take("what to count", "label"), "points": cells.written_out(r.take("points", "points"))}
    _refuse_unused_pictures(r, names, images)
    return row


def _is_an_id(column: str, names: columns.Names) -> bool:
    is_spare = column == "id" or not (names.is_used(column) or column.startswith("ignored"))
    return column == "group" or (is_spare and bool(columns.AN_ID.search(names.own[column])))


def _refuse_unused_pictures(r: _Reading, names: columns.Names, used: list[Path | str]) -> None:
    """A column that only names the same picture again, or a file that is not there, is a note."""
    for column in r.cells if used else ():
        spare = not names.is_used(column) and not column.startswith("ignored")
        if not (spare and columns.LOOKS["image"].search(names.samples[column])):
            continue
        for image in r.pictures.of(r.cells[column], search=False):
            is_there = isinstance(image, Path) and (image.parent.name == EMBEDDED or os.path.isfile(image))
            if is_there and image not in used:
                name = names.own[column]
                remedy = f"To show it, give --columns image2={name}. To leave it out, give --columns ignore={name}"
                raise UserError(f"the column {name} holds a picture that is not used. {remedy}")


# The steps


def _split(r: _Reading) -> None:
    """A column's word counts before the file's name."""
    if columns.split_named(r.cells.get("split")):
        r.split = columns.split_named(r.take("split", "split"))


def _images(r: _Reading) -> None:
    """One column, or several that are numbered: image and image2, or MMMU's image_1, image_2 and so on."""
    column = r.first(*columns.IMAGES)
    numbered = sorted(filter(columns.NUMBERED_IMAGE.fullmatch, r.cells))
    numbered.sort(key=len)  # image_10 comes after image_9
    if r.cells.get(column) in map(r.cells.get, numbered):  # it only repeats one of them
        column = ""

    # Beside a link, a file's name may only be a note.
    if "image_url" in r.cells and column.startswith("file"):
        column = column if os.path.exists(find(str(r.cells[column]), r.pictures.folder)) else "image_url"
    taken = [r.take("image", name) for name in (column, *numbered)]
    r.images = [cell for cell in taken if cell not in (None, "[]")]


def _chat(r: _Reading) -> None:
    """`messages`, `conversations`, or TRL's `prompt` with its `completion`. Of DPO's replies, the `chosen`."""
    shown: list[Any] = []
    for column in (r.first(*columns.CHAT), "prompt", "completion", "chosen", "texts"):
        cell = cells.written_out(r.cells.get(column))
        if column not in columns.CHAT and not isinstance(cell, dict if column == "texts" else list | dict):
            continue
        r.cells.pop(column)

        # Several turns of the user, or of the system, are joined.
        for role, content in cells.turns(column, cell):
            r.roles.append(role)
            text = cells.content_text(content, shown)
            if role == "assistant":
                r.replies[column] = text
            elif role == "system":
                r.system = f"{r.system}\n{text}".strip()
            else:
                r.question = f"{r.question}\n{text}".strip()
                r.uses["question"][column] = None
        if shown and not r.images:
            r.images = [shown]
            r.uses["image"][column] = None


def _question(r: _Reading) -> None:
    """Also Alpaca's `input`, and the `system` that LLaMA-Factory and ms-swift keep beside it."""
    if r.asked:
        r.question = r.asked
        return
    r.question = r.question or r.text("question", *columns.QUESTION)
    if r.first("instruction", "output"):
        r.question += "\n" + r.text("question", "input")
    r.system = r.system or r.text("question", "system")


def _named_images(r: _Reading) -> None:
    """Qwen-VL and ms-swift may write <img>a.png</img> in the question. The column image_name is the last resort."""
    r.question, named = cells.inline_images(r.question)
    if named and not r.images:
        r.images = [named]
        r.uses["image"] |= r.uses["question"]
    if not r.images and columns.IMAGE_NAME in r.cells:
        r.images = [r.take("image", columns.IMAGE_NAME)]


def _options(r: _Reading) -> None:
    """A list, a list written out in a cell, an object by letter, or one column each."""
    cell = cells.written_out(r.take("options", *columns.OPTIONS))
    match cell:
        case str():
            cell = [] if cell.lower() in ("none", "null", "nan") else cells.split_options(cell)
        case {"text": list()}:
            cell = cell["text"]
        case dict():
            cell = [cell[key] for key in sorted(cell, key=str)]
        case None:
            cell = [r.take("options", column) for column in columns.option_columns(r.cells)]
    texts = [cells.content_text(option, []) for option in cells.as_list(cell)]
    if len(texts) > len(ascii_uppercase):
        raise UserError(f"the row has {len(texts)} options, and the limit is {len(ascii_uppercase)}")
    r.options = {letter: text for letter, text in zip(ascii_uppercase, texts) if text}
    if len(r.options) == 1:
        raise UserError("its options are not a list of two or more. Write them as one, or split them by |")

    # Options may bring their own letters.
    parted = {letter: cells.leading_letter(text) for letter, text in r.options.items()}
    if all(own == letter and rest for letter, (own, rest) in parted.items()):
        r.options = {letter: rest for letter, (_, rest) in parted.items()}


def _answer(r: _Reading) -> None:
    """From a column of its own: bare, in tags, or as a list."""
    column = r.first(*columns.ANSWER)
    if not column and (r.task != "counting" or r.asked) and not r.replies and not r.first(*columns.REPLY):
        column = r.first(*columns.LABEL)
    answer = r.take("answer", column)
    if answer is None and isinstance(cells.written_out(r.cells.get("reward_model")), dict):  # verl's
        answer = cells.written_out(r.take("answer", "reward_model")).get("ground_truth")

    # "[1, 2]" in a cell is a single answer.
    if r.task != "jigsaw" and (cells.lists_texts(answer) or isinstance(answer, list)):
        answer = _one_answer(r, cells.written_out(answer), column)

    if not isinstance(answer, str):
        r.answer = answer
    elif cells.NO_VALUE.fullmatch(answer):
        raise UserError(f"the row has no answer, only {answer}")
    elif re.search(r"<answer>|</think>|\\boxed|\n#### ", answer, re.IGNORECASE):
        r.replies = {column: answer} | r.replies
    else:
        r.answer = cells.without_exponent(answer)

    # What has two readings is refused.
    if isinstance(answer, cells.DecimalComma) and r.task not in _DRAWN_TASKS:
        raise UserError(f"the comma of {answer} may be a decimal point. Write 3.5 and 1250, with no comma")
    if spelling(answer) in ("0", "1") and not r.options and r.task not in _DRAWN_TASKS:
        if _YES_OR_NO.search(cells.without_image_tags(r.question, 1)):
            raise UserError(f"the question asks yes or no, and its answer is {answer}. Write yes and no for 1 and 0")


def _one_answer(r: _Reading, listed: list[Any], column: str) -> Any:
    """Beside options, a list names all that are right. Elsewhere any of its texts is right, the commonest first."""
    votes = dict(Counter(map(spelling, listed)).most_common())
    if len(votes) == 1:
        return listed[0]
    if not cells.lists_texts(listed):
        return listed  # to be refused: numbers may be one answer or several
    asks_for_all = re.search(r"(?i)\b(?:list|name|select) (?:all|every)\b", r.question)
    if not r.options and (column in columns.LABEL or asks_for_all):
        cause = f"its {column} is a list, of which any one may be right, or only all together"
        raise UserError(f"{cause}. For any one, write a{EITHER}b. For all, add a column with the options to pick from")
    return (", " if r.options else EITHER).join(filter(None, votes))


def _replies(r: _Reading) -> None:
    """A reply gives the answer if no column does, and its reasoning is the reference if no column holds one."""
    for column in columns.REFERENCE:
        _take_reference(r, column, cells.with_box(cells.text_of(r.cells.get(column))))

    r.replies = {column: cells.text_of(r.cells[column]) for column in columns.REPLY if column in r.cells} | r.replies
    for column in sorted(r.replies, key=lambda column: column not in columns.ANSWER):
        answer, reasoning = read_reply(r.replies[column])
        if answer is None and _is_whole_answer(r, reasoning):
            answer, reasoning = reasoning, ""
        elif answer is None and r.answer is None and r.task == "counting" and answer_in(reasoning, r.task) == "0":
            answer, reasoning = "0", ""  # "There is no ring.", which names no number
        if r.answer is None:
            r.answer = answer or None
            r.uses["answer"][column] = None
        elif reasoning:  # with no need to guess at the answer from its last line
            reasoning = cells.with_box(r.replies[column])
        _take_reference(r, column, reasoning)

    # Beside a worked solution that marks no answer, the label is the answer.
    if r.answer is None and list(r.replies) == ["solution"]:
        r.answer = r.take("answer", *columns.LABEL)


def read_reply(reply: str) -> tuple[str | None, str]:
    """The answer that a reply marks, if any. Also the reply as a reference, if it holds more than that answer."""
    reply = cells.with_marked_answer(reply)
    answer = last_box(reply)
    if answer is None:
        return None, reply
    return answer.strip(), reply if cells.has_reasoning(reply, answer) else ""


def _take_reference(r: _Reading, column: str, text: str) -> None:
    """The first that is prose."""
    if text and not r.reference and not cells.DATA.fullmatch(text):
        r.reference = text
        r.uses["reference"][column] = None


def _is_whole_answer(r: _Reading, reply: str) -> bool:
    if r.answer is not None:  # a few words are reasoning only if they lead to that answer, as "2 + 1 = 3" does
        return cells.is_short(reply) and not reply.rstrip(".").lower().endswith(f" {spelling(r.answer).lower()}")
    if r.task in _DRAWN_TASKS and not r.options:
        return bool(TASKS[r.task].read(reply))
    return bool(cells.by_letter(reply, r.options) or cells.by_text(reply, r.options)) or cells.is_short(reply)


def _reason_to_leave_out(r: _Reading) -> str | None:
    """Public sets mix in rows of text alone, copies of a row with its options turned, and tests with no answers."""
    history = cells.written_out(r.cells.get("history"))
    has_reply = r.replies.keys() - {"solution"}  # beside a solution alone, a label is the answer
    verdict = r.first("kto_tag", "label") if has_reply else r.first("kto_tag")
    if None in r.roles:
        return "they have a turn whose role is not system, user or assistant"
    if "assistant" in r.roles[:-1] or (history and isinstance(history, list)):
        return "they have several turns, and an example is one question with its reply"
    if cells.OTHER_MEDIA.search(f"{r.question} {r.answer} {r.replies}"):
        return "they hold a video, a sound or a bounding box"
    if r.replies and columns.keyword(r.cells.get(verdict)) == "false":
        return f"their {verdict} is false, which in KTO's layout marks a bad reply"
    if not r.images and r.task != PRIOR:
        return NO_IMAGE
    if r.options and r.images and "index" in r.cells and str(r.images[0])[:20].isdecimal():
        return "their image is only the index of another row"
    if r.answer is None and r.replies:
        return "their reply is no short answer, and marks none with \\boxed{} or <answer> tags"
    if r.answer in (None, "?") and r.split == "test":
        return "they are test rows whose answers are withheld"

    # An answer is short, unless it is one of the options.
    answer = spelling(r.answer)
    first = answer.partition(EITHER)[0]
    is_an_option = r.options or cells.leading_letter(first)[1].rstrip(".") in r.question
    if r.task in ("custom", PRIOR) and not is_an_option and (len(answer) >= MAX_BOX or cells.is_sentence(first)):
        return f"their answers are sentences, which no short box can match, or are over the {MAX_BOX}-character limit"
    return None


def _whole_question(r: _Reading, images: int) -> str:
    """The system turn, the hint, the question and its options, as one text."""
    question = cells.without_image_tags(r.question, images)
    question = cells.without_other_formats(question) or question
    system = cells.without_other_formats(cells.without_image_tags(r.system, images))
    if not question and (not system or _asks_itself(r.task, r.cells)):
        return ""
    hint = cells.without_image_tags(r.text("hint", *columns.HINT), images)
    lines = [system, hint and f"Hint: {hint}", question]

    # Options are listed unless the question has them already, or they are only letters, as for a labelled picture.
    listed = all(re.search(rf"\b{x}[.):]+ *{re.escape(text)}", r.question) for x, text in r.options.items())
    if not listed and list(r.options) != list(r.options.values()):
        for letter, text in r.options.items():
            if not cells.NO_VALUE.fullmatch(text):  # pandas writes nan for an empty cell, and for "None"
                lines.append(cells.without_image_tags(f"{letter}. {text}", max(images, 2)))
    if r.options and r.task in _DRAWN_TASKS:
        lines.append("Give the option's text, not its letter.")
    return "\n".join(filter(None, lines))


# Multiple choice: "2" may be an option's text or its place, and only the whole table can tell.


_WAYS: dict[str, Callable[..., str | None]] = {
    "an option's letter": cells.by_letter,
    "an index from 0": cells.by_index,
    "an option's text": cells.by_text,
    "an index from 1": partial(cells.by_index, start=1),
}


def _letter_answers(rows: Sequence[Located], task: str, column: str) -> None:
    """Turn each answer into its option's letter, in the way that fits the most rows. No other may fit as well.

    `column` is the first that was taken for options.
    """
    letters = {name: [way(spelling(row["answer"]), row["options"]) for _, row in rows] for name, way in _WAYS.items()}
    fits = {name: sum(map(bool, found)) for name, found in letters.items()}
    best = max(fits, key=lambda name: fits[name])
    rivals = [name for name in fits if fits[name] == fits[best] and letters[name] != letters[best]]

    # The name of the first option's column tells where an index starts, as option1 does.
    if {best, *rivals} == {"an index from 0", "an index from 1"} and column[-1] in "01":
        best = f"an index from {column[-1]}"
    elif rivals:
        remedy = "Write the answers as letters, and give no option a text that is only a letter."
        raise UserError(f"{rows[0][0]}: each answer could be {best} or {rivals[0]}. {remedy}")
    say(f"  Each answer is read as {best}.")

    for (where, row), letter in zip(rows, letters[best]):
        answer = spelling(row["answer"])
        options = row["options"]
        letter = letter or cells.by_letter(answer, options) or cells.by_text(answer, options)
        if letter and cells.NO_VALUE.fullmatch(options[letter]):
            row["skip"] = f"the text of their right option is lost, and only {options[letter]} is left"
        elif letter:
            row["answer"] = options[letter] if task in _DRAWN_TASKS else letter
        elif not set(answer) <= {*options, ",", " "}:  # "A, C" names several
            remedy = f"Correct it, or ignore the options with --columns {column}="
            raise UserError(f"{where}: the answer {answer!r:.80} is none of the row's options. {remedy}")
