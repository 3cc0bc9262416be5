"""What people call the columns of their tables. Of two names for the same thing, the earlier wins."""

import re
import shlex
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

from terminal import UserError, say

IMAGES = (
    "images", "decoded_image", "image", "file_name", "file_names", "filename",
    "image_path", "image_paths", "image_file", "img", "img_path", "image_url",
)  # fmt: skip
IMAGE_NAME = "image_name"  # often only a note, so it counts only where nothing else gives an image
QUESTION = ("question", "problem", "problem_text", "query", "instruction", "prompt")
ANSWER = (
    "answer", "count", "final_answer", "correct_answer", "ground_truth", "gt_answer",
    "multiple_choice_answer", "correct_choice_idx", "answers",
)  # fmt: skip
REFERENCE = ("reference", "rationale", "explanation", "reasoning")
REPLY = ("solution", "completion", "response", "output", "chosen")  # may hold the answer, the reasoning or both
CHAT = ("messages", "conversations", "conversation")
OPTIONS = ("options", "choices")
HINT = ("hint", "context")
LABEL = ("label", "labels", "class")  # the answer, where nothing else gives one
AN_ID = re.compile(r"(?:^|[\W_])(?i:id)$|[a-z]I[dD]$")  # lesion_id, patientID

NUMBERED_IMAGE = re.compile(r"image_?(\d\d?)")  # MMMU's image_1 to image_7
ONE_OPTION = re.compile(r"(?:option_?|choice_?)?([a-j])|(?:option|choice)_?(\d)")  # A, option_b, choice3
LOOKS = {  # what a cell of each use looks like
    "image": re.compile(r"""\.(?:jpe?g|png|webp|avif|tiff?|bmp|gif)\b|\bb['"](?:\\x|RIFF)|/9j/|iVBOR""", re.IGNORECASE),
    "question": re.compile(r"[?？]|\w \w+ \w"),
    "answer": re.compile(r"^.{1,20}$"),
}

# What --columns can name, with the usual names of each.
_USES: dict[str, Sequence[str]] = {"image": (*IMAGES, IMAGE_NAME), "question": QUESTION, "answer": ANSWER}
_USES |= {"reference": REFERENCE, "reply": REPLY, "messages": CHAT, "options": OPTIONS, "hint": HINT}
_USES |= {use: (use,) for use in ("system", "label", "split", "id", "task", "type", "skill", "group")}

ROLES = {
    "system": "system", "developer": "system",
    "user": "user", "human": "user",
    "assistant": "assistant", "gpt": "assistant", "model": "assistant",
}  # fmt: skip
SPLITS = {"train": "train", "training": "train", "test": "test", "testing": "test", "testmini": "test"}
SPLITS |= dict.fromkeys(("validation", "valid", "val", "dev", "eval"), "validation")
SPLITS |= dict.fromkeys(("holdout", "heldout", "held"), "test")
_FILLERS = ("set", "data", "dataset", "images", "labels", "split", "out", "of")  # after a split's word, in a name


def column_key(column: str) -> str:
    """
    >>> column_key(" File Name")
    'file_name'
    """
    return re.sub(r"[\s-]", "_", unicodedata.normalize("NFC", column).strip().lower())


def keyword(cell: object) -> str:
    """A role or a split, however it was typed.

    >>> keyword(" Test.")
    'test'
    """
    return unicodedata.normalize("NFKC", str(cell)).strip(" .").lower()


def split_named(cell: object) -> str | None:
    """
    >>> [split_named(cell) for cell in ("val2014", "test_unseen", "Held-out", "restval")]
    ['validation', 'test', 'test', None]
    """
    return SPLITS.get(re.split("[^a-z]", keyword(cell))[0])


def split_in(name: str) -> str | None:
    """Of a file or a folder.

    >>> [split_in(name) for name in ("seg_train", "Training_set", "val2014", "test-00000-of-00002", "test_tubes")]
    ['train', 'train', 'validation', 'test', None]
    """
    words = [word for word in re.findall("[a-z]+", keyword(name)) if word not in _FILLERS]
    return SPLITS.get(words[-1]) if words else None


def holds_images(column: str) -> bool:
    return column_key(column) in IMAGES or bool(NUMBERED_IMAGE.fullmatch(column_key(column)))


def is_known(column: str) -> bool:
    return holds_images(column) or column_key(column) in (*QUESTION, *ANSWER, *REPLY, *CHAT)


def may_be_used(key: str) -> bool:
    names = (*REFERENCE, *OPTIONS, *HINT, "label", "split")
    return is_known(key) or key in names or bool(ONE_OPTION.fullmatch(key))


def option_columns(found: Iterable[str]) -> list[str]:
    """Those that hold one option each, in order. A missing one is empty, so that the others keep their letters."""
    matches = [match for match in map(ONE_OPTION.fullmatch, found) if match]
    lowest = 0 if any(match[2] == "0" for match in matches) else 1
    places = {ord(match[1]) - ord("a") if match[1] else int(match[2]) - lowest: match[0] for match in matches}
    count = next(place for place in range(12) if not places.keys() & {place, place + 1})  # a lone h is no option
    if 0 not in places or count < 2:
        return []
    return [places.get(place, "") for place in range(count)]


class Names:
    """A table's own names for its columns, our names for them, and what each was taken for.

    >>> Names(["answer=Lösung"]).rename({"File Name": "a.png", "LÖSUNG": 3, "Count": 7})
    {'file_name': 'a.png', 'answer': 3, 'unused count': 7}
    """

    def __init__(self, pairs: Sequence[str] = ()) -> None:
        self.pairs = pairs  # of --columns
        self.given: dict[str, str] = {}  # our name for each column that --columns names
        self.replaced: list[str] = []  # the usual names of the uses that it names
        self.own: dict[str, str] = {}  # the table's name for each of ours
        self.samples: dict[str, str] = {}  # how the first cell of each starts
        self.uses: dict[str, dict[str, None]] = defaultdict(dict)  # the columns that were taken for each use, in order
        for pair in pairs:
            use, equals, column = map(column_key, pair.partition("="))
            if equals and use == "ignore":
                self.given[column] = f"ignored {column}"
                continue
            if not equals or not (use in _USES or holds_images(use) or ONE_OPTION.fullmatch(use)):
                choices = f"{', '.join(_USES)}, ignore, a further image such as image2, or an option's letter"
                raise UserError(f"--columns takes USE=NAME, not {pair}. USE is one of {choices}.")
            usual = _USES.get(use, [use])
            if usual[0] in self.replaced or column in self.given:
                raise UserError(f"--columns {pair} repeats a use or a column. A second image is image2=NAME.")
            self.replaced += usual
            if column:
                self.given[column] = usual[0]

    def rename(self, row: dict[str, Any]) -> dict[str, Any]:
        renamed = {}
        for column, cell in row.items():
            key = column_key(column)
            key = self.given.get(key, f"unused {key}" if key in self.replaced else key)
            renamed[key] = cell
            if key not in self.own:
                self.own[key] = column
                self.samples[key] = str(cell)[:300]
        return renamed

    def is_used(self, column: str) -> bool:
        return column in chain(*self.uses.values())

    def unused(self) -> list[str]:
        return [column for column in self.own if not self.is_used(column)]

    def require(self, source: object, needs: Sequence[str]) -> None:
        """Refuse a table that has no column for one of these uses, with a guess at the --columns that it needs."""
        has = f"{source} has the columns {', '.join(self.own.values()):.300}."
        for given, column in self.given.items():
            if column not in self.own:
                raise UserError(f"{has} --columns names {given}, which is not among them, or is empty.")

        flags = [self.own[column] for column in self.unused() if self.samples[column] in ("0", "1")]
        if "answer" not in self.uses and len(flags) > 1:
            remedy = "Add a column named answer, with each row's class in words."
            raise UserError(f"{has} It seems to have a column for each class, which holds 0 or 1. {remedy}")

        # Each guess is the first unused column that looks right for its use, counting from the guess before.
        missing = [use for use in needs if use not in self.uses]
        pairs = list(self.pairs)
        spare = self.unused()
        for use in missing:
            fitting = [column for column in spare if LOOKS[use].search(self.samples[column])]
            if fitting:
                best = max(fitting, key=lambda column: use == "question" and "?" in self.samples[column])
                pairs.append(f"{use}={self.own[best]}")
                spare = spare[spare.index(best) + 1 :] + spare[: spare.index(best)]
            else:
                pairs.append(f"{use}=NAME")
        if missing:
            flag = " ".join(shlex.quote(pair) if re.search(r"[^\w=]", pair) else pair for pair in pairs)
            remedy = f"Say which column is which, for example with: --columns {flag}"
            if "question" in missing:
                remedy = f'To ask the same about every row, give --question "...". {remedy}'
            raise UserError(f"{has} None is known as the {' or the '.join(missing)}. {remedy}")

    def describe(self, source: object) -> None:
        taken = [f"{use} from {', '.join(self.own[column] for column in self.uses[use])}" for use in self.uses]
        say(f"{source}: {'; '.join(taken)}.")
        say(f"  Ignored columns: {', '.join(self.own[column] for column in self.unused()) or 'none':.300}.")
