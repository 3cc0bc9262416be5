"""The paper's public sources of training data, each as the rows of an ordinary table."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sources.images import find_photos
from sources.tables import Rows
from terminal import UserError, need
from wording.templates import question

HUB = {  # ids move; --hub NAME=ID replaces one
    "pixmo": "allenai/pixmo-count",
    "clocks": "migonsa/analog_clocks_combinations_for_finetuning",
    "AI2D": "lmms-lab-encoder/ai2d",
    "DocVQA": "lmms-lab-encoder/DocVQA",
    "InfoVQA": "lmms-lab-encoder/DocVQA",
    "ChartQA": "lmms-lab-encoder/ChartQA",
    "MME": "lmms-lab-encoder/MME",
    "MMStar": "Lin-Chen/MMStar",
    "RealWorldQA": "lmms-lab-encoder/RealWorldQA",
    "ScienceQA": "lmms-lab-encoder/ScienceQA",
}


def hub_ids(overrides: Sequence[str]) -> dict[str, str]:
    pairs = dict(pair.partition("=")[::2] for pair in overrides)
    if not set(pairs) <= set(HUB) or not all(pairs.values()):
        raise UserError(f"--hub takes NAME=ID, where NAME is one of {', '.join(HUB)}.")
    return HUB | pairs


def load(name: str, overrides: Sequence[str], split: str, config: str | None = None) -> Any:
    """One split of a data set on the hub or in a folder, with its images left as bytes."""
    datasets = need("datasets", "datasets")
    source = hub_ids(overrides)[name]
    try:  # naming the split's files spares downloading the others
        files = datasets.load_dataset_builder(source, config).config.data_files[split]
        table = datasets.load_dataset(
            source, config, data_files={split: list(files)}, split=split, verification_mode="no_checks"
        )
        return table.cast_column("image", datasets.Image(decode=False)) if "image" in table.column_names else table
    except Exception as error:  # the library has no common class for a missing id, split or network
        remedy = f"If it has moved, pass --hub {name}=ID."
        raise UserError(f"cannot load {name} from {source} ({error!r:.200}). {remedy}") from None


def hub_rows(name: str, overrides: Sequence[str]) -> Rows:
    for number, row in enumerate(load(name, overrides, "train"), 1):
        yield f"{name}, row {number}", row


def standard_clocks(rows: Rows) -> Rows:
    """The analog clocks set mixes in distorted faces, and its own question asks for no box. Other tables pass."""
    for where, row in rows:
        if "type" not in row or "question" not in row or "reference" in row:
            yield where, row
        elif row["type"] == "base":
            yield where, row | {"question": question("clock")}
        else:
            yield where, {"skip": "their type is not base (for a table of your own, pass --columns type=)"}


def clock_files(folder: Path) -> Rows:
    for path in find_photos(folder):
        if time := re.fullmatch(r"(\d\d?)_(\d\d)_(\d\d)", path.stem):
            yield str(path), {"image": path.absolute(), "answer": ":".join(time.groups())}
        else:
            yield str(path), {"skip": "they are not named HH_MM_SS"}
