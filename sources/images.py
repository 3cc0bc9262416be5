"""A user's picture files: finding them, checking them, and telling whether one is a copy of another."""

import hashlib
import json
import math
import os
import threading
from collections.abc import Sequence
from contextlib import nullcontext
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps, PngImagePlugin

import records
from engine.images import Levels, explained, levels_for, open_image, opened, span_of
from keys import digest, sha256
from terminal import UserError

NOT_PHOTOS = ".txt .log .json .jsonl .csv .tsv .md .xml .xmp .aae .db .ini .mov .mp4 .html .npy .safetensors".split()
NOT_PHOTOS += ".xlsx .parquet .jinja .model .pdf .docx .zip .py .ipynb".split()
_HUGE = 16_000_000  # pixels
_ONE_HUGE_IMAGE = threading.Lock()  # each may take a gigabyte


class Look(NamedTuple):
    """What is kept of an image once it has been checked."""

    digest: str  # of its pixels
    thumbnail: np.ndarray  # 32 by 32 in grey, and then 8 by 8 in colour
    size: tuple[int, int]
    lossy: bool  # its format changes the pixels a little
    span: Levels | None  # its least and its greatest value, if it has more than 8 bits


def look_at(source: Path | bytes) -> Look:
    """Check that an image can be read. Many threads may do so at once, in little memory."""
    with explained(source):
        return _look(source) if isinstance(source, bytes) else _remembered_look(source, sha256(source))


def _look(source: Path | bytes, content: str = "") -> Look:
    with opened(source) as image:
        width, height = image.size
        lossy = image.format in ("JPEG", "MPO", "WEBP", "AVIF", "GIF")
        image.draft(None, (1024, 1024))  # a JPEG can be decoded smaller
        with _ONE_HUGE_IMAGE if image.width * image.height > _HUGE else nullcontext():
            ImageOps.exif_transpose(image, in_place=True)
            span = span_of(image)
            small = open_image(image, _HUGE // 4).copy()
            image.close()
    if (width > height) != (small.width > small.height):  # it was stored sideways
        width, height = height, width
    colours = small.resize((32, 32), Image.Resampling.BILINEAR)
    thumbnail = np.frombuffer(colours.convert("L").tobytes() + colours.reduce(4).tobytes(), np.uint8)
    return Look(hashlib.sha256(small.tobytes()).hexdigest(), thumbnail, (width, height), lossy, span)


_remembered_look = cache(_look)  # for as long as the file's `content` is the same


def is_copy(a: Path, b: Path) -> bool:
    """Whether one picture is the other, scaled or saved again. That changes every place a little, and none by much."""
    first = look_at(a)
    second = look_at(b)
    if first.digest == second.digest:
        return first.span == second.span
    if first.size == second.size and not (first.lossy or second.lossy):
        return False
    if not _nowhere_differ(first.thumbnail, second.thumbnail, max(12, np.ptp(first.thumbnail[:1024]) / 8)):
        return False

    # Pages of one form have the same thumbnail. At half the smaller one's size, a digit still shows.
    width, height = min(first.size, second.size)
    scale = min(0.5, 1024 / max(width, height))
    x, y = (in_grey(path, (math.ceil(width * scale), math.ceil(height * scale))) for path in (a, b))
    return _nowhere_differ(x, y, np.ptp(x) / 6)


def _nowhere_differ(a: np.ndarray, b: np.ndarray, by: float) -> bool:
    return np.abs(a.astype(np.int16) - b).max() <= by


def in_grey(path: Path, size: tuple[int, int]) -> np.ndarray:
    return _grey(path, sha256(path), size)


@lru_cache(256)
def _grey(path: Path, content: str, size: tuple[int, int]) -> np.ndarray:
    return np.asarray(open_image(path).convert("L").resize(size, Image.Resampling.BILINEAR))


def on_one_scale(paths: Sequence[Path], cache: Path, levels: Levels | None = None) -> dict[Path, Path]:
    """For each picture of more than 8 bits, a copy in 8. All get the same `levels`, which the copies record."""
    spans = {path: span for path in paths if (span := look_at(path).span)}
    copies = {}
    if spans:
        levels = levels or levels_for(min(low for low, _ in spans.values()), max(high for _, high in spans.values()))
    for path in spans:
        copies[path] = cache / "scaled" / f"{digest(path, levels)}.png"
        if not copies[path].exists():
            note = PngImagePlugin.PngInfo()
            note.add_text("levels", json.dumps(levels))
            with records.atomically(copies[path], sync=False) as partial:
                open_image(path, levels=levels).save(partial, "PNG", compress_level=1, pnginfo=note)
    return copies


def find_photos(folder: Path) -> list[Path]:
    """The files below `folder` that could be photos. Notes and videos are not."""
    if not folder.is_dir():
        raise UserError(f"{folder} is not a folder.")
    return [path for path in users_files(folder) if path.suffix.lower() not in NOT_PHOTOS]


def users_files(folder: Path) -> list[Path]:
    """Without hidden files, and without the runs, data sets and comparisons that we wrote below the folder."""
    found = []
    for place, folders, files in os.walk(folder, followlinks=True):
        here = Path(place)
        goes_round = any(here.samefile(folder / above) for above in here.relative_to(folder).parents)  # by a link
        if goes_round or (here != folder and (records.LEDGER in files or records.is_run(here))):
            folders.clear()
            continue
        folders[:] = [name for name in folders if name[0] != "."]
        found += [here / name for name in files if not name.startswith((".", "~$"))]
    return sorted(found)
