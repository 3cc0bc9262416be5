"""What people call the columns of their tables. Of two names for the same thing, the earlier wins."""

import re
import unicodedata

IMAGES = (
    *("images", "decoded_image", "image", "file_name", "file_names", "filename"),
    *("image_path", "image_paths", "image_file", "img", "img_path", "image_url"),
)
QUESTION = ("question", "problem", "problem_text", "query", "instruction", "prompt")
ANSWER = (
    *("answer", "count", "final_answer", "correct_answer", "ground_truth", "gt_answer"),
    *("multiple_choice_answer", "correct_choice_idx", "answers"),
)
REFERENCE = ("reference", "rationale", "explanation", "reasoning")
REPLY = ("solution", "completion", "response", "output", "chosen")  # may hold the answer, the reasoning or both
CHAT = ("messages", "conversations", "conversation")
OPTIONS = ("options", "choices")
HINT = ("hint", "context")
VERDICT = ("kto_tag", "label")  # false beside a reply that KTO is to steer away from

NUMBERED_IMAGE = re.compile(r"image_?(\d\d?)")  # MMMU's image_1 to image_7
ONE_OPTION = re.compile(r"(?:option_?|choice_?)?([a-j])|(?:option|choice)_?(\d)")  # A, option_b, choice3

ROLES = {"system": "system", "developer": "system", "user": "user", "human": "user"}
ROLES |= {"assistant": "assistant", "gpt": "assistant", "model": "assistant"}
SPLITS = {"train": "train", "training": "train", "test": "test", "testing": "test", "testmini": "test"}
SPLITS |= dict.fromkeys(("validation", "valid", "val", "dev", "eval"), "validation")


def column_key(column: str) -> str:
    """
    >>> column_key(" File Name")
    'file_name'
    """
    return re.sub(r"[ -]", "_", column.strip().lower())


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
    word = re.split("[^a-z]", keyword(cell))[0]
    return "test" if word in ("holdout", "heldout", "held") else SPLITS.get(word)


def holds_images(column: str) -> bool:
    return column_key(column) in IMAGES or bool(NUMBERED_IMAGE.fullmatch(column_key(column)))


def is_known(column: str) -> bool:
    return holds_images(column) or column_key(column) in (*QUESTION, *ANSWER, *REPLY, *CHAT)
