"""COCO's instances files, and the exports of labelling tools that follow them: things to count, and photos to cut."""

import json
import math
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

from sources.photos import Marked
from sources.tables import Row, Rows, without_marks
from synth.canvas import Point
from synth.derivation import indefinite
from synth.sightings import Thing
from terminal import UserError, open_text, say

# COCO's own categories are known to be singular nouns. Any other may be "cars", "ripe" or "0", so it is only quoted.
_NOUNS = set(
    """person, bicycle, car, motorcycle, airplane, bus, train, truck, boat, traffic light, fire hydrant, stop sign,
    parking meter, bench, bird, cat, dog, horse, sheep, cow, elephant, bear, zebra, giraffe, backpack, umbrella,
    handbag, tie, suitcase, frisbee, skis, snowboard, sports ball, kite, baseball bat, baseball glove, skateboard,
    surfboard, tennis racket, bottle, wine glass, cup, fork, knife, spoon, bowl, banana, apple, sandwich, orange,
    broccoli, carrot, hot dog, pizza, donut, cake, chair, couch, potted plant, bed, dining table, toilet, tv, laptop,
    mouse, remote, keyboard, cell phone, microwave, oven, toaster, sink, refrigerator, book, clock, vase, scissors,
    teddy bear, hair drier, toothbrush""".replace("\n   ", "").split(", ")
)
PLURALS = {"person": "people", "mouse": "computer mice", "knife": "knives", "sheep": "sheep", "skis": "pairs of skis"}
PLURALS |= {"scissors": "pairs of scissors", "broccoli": "pieces of broccoli"}
_SINGULARS = {"skis": "pair of skis", "scissors": "pair of scissors", "broccoli": "piece of broccoli", "tv": "TV"}


class _Note(NamedTuple):
    """One annotation. Its box is in pixels."""

    x: float
    y: float
    width: float
    height: float
    number: int  # its place in the file
    crowd: bool
    segmentation: Any


class _Photo(NamedTuple):
    id: str
    path: Path
    width: float
    height: float
    notes: dict[str, list[_Note]]  # by category name

    def share(self, x: float, y: float) -> Point:
        return x / self.width, y / self.height

    def shows(self, note: _Note) -> bool:
        """Whether enough of a box is inside the picture to be seen, even once the picture is shrunk for the model."""
        width = min(note.x + note.width, self.width) - max(note.x, 0)
        height = min(note.y + note.height, self.height) - max(note.y, 0)
        return min(width, height) >= 1 and max(width, height) >= max(4, max(self.width, self.height) / 160)


def counts(path: Path, encoding: str | None = None) -> Rows | None:
    """One row for each image and category, if `path` holds COCO's instances."""
    if not (data := instances(path, encoding)):
        return None
    photos = _read(path, data)
    pairs = [(photo, name, notes) for photo in photos for name, notes in photo.notes.items()]
    pairs.sort(key=lambda pair: min(note.number for note in pair[2]))
    return ((f"{path}, image {photo.id}", _count(photo, name, notes)) for photo, name, notes in pairs)


def _count(photo: _Photo, name: str, notes: Sequence[_Note]) -> Row:
    if any(note.crowd for note in notes):
        return {"skip": "they hold a crowd, which has no count"}
    if not all(map(photo.shows, notes)):
        return {"skip": "one of their boxes is too small to see, or outside the picture"}
    return {
        "image": photo.path,
        "label": plural(name) if name in _NOUNS else f'instances of "{name}"',
        "answer": len(notes),
        "centres": [photo.share(note.x + note.width / 2, note.y + note.height / 2) for note in notes],
    }


def marked_photos(path: Path, encoding: str | None = None) -> dict[Path, Marked] | None:
    """The photos that have objects to name, if `path` holds COCO's instances."""
    if not (data := instances(path, encoding)):
        return None
    photos = _read(path, data)

    # People often hold the whole annotation file and only some of its photos.
    found = [photo for photo in photos if os.path.isfile(photo.path)]
    if not found:
        raise UserError(f"none of the photos that {path} lists is there. Put them beside it, or in images/.")
    marked = {photo.path: Marked(photo.width / photo.height, things) for photo in found if (things := _things(photo))}
    if not marked:
        raise UserError(f"{path} marks no object with a name in words. To cut its photos all the same, use --images.")

    for count, why in ((len(photos) - len(found), "are missing"), (len(found) - len(marked), "have no object to name")):
        if count:
            say(f"{path}: {count:,} photos left out, since they {why}.")
    return marked


def _things(photo: _Photo) -> list[Thing]:
    things = []
    for name, notes in photo.notes.items():
        called = _singular(name)
        for note in notes:
            if called and photo.shows(note) and not note.crowd:
                box = (*photo.share(note.x, note.y), *photo.share(note.x + note.width, note.y + note.height))
                things.append(Thing(called, box, _outlines(photo, note.segmentation)))
    return things


def _outlines(photo: _Photo, segmentation: Any) -> list[list[Point]]:
    """Polygons, each a flat list of x and y. A run-length mask or a damaged polygon gives none, and the box serves."""
    try:
        polygons = [_numbers(polygon) for polygon in segmentation] if isinstance(segmentation, list) else []
    except (TypeError, ValueError):
        return []
    outlines = [list(map(photo.share, polygon[::2], polygon[1::2])) for polygon in polygons if len(polygon) >= 6]
    return outlines if all(-1 < x < 2 and -1 < y < 2 for outline in outlines for x, y in outline) else []


def plural(name: str) -> str:
    return PLURALS.get(name, name + ("es" if name.endswith(("s", "ch", "sh")) else "s"))


@cache
def _singular(name: str) -> str:
    """With its article. Empty for a name that cannot stand in a reference: a code, or a sentence."""
    if name in _NOUNS:
        return indefinite(_SINGULARS.get(name, name))
    words = re.sub(r"[_\s]+", " ", name).strip()
    readable = re.fullmatch(r"[^\W\d_]{2,30}(?:[ -][^\W\d_]{1,30}){0,2}", words)
    return f"the {words}" if readable else ""


def instances(path: Path, encoding: str | None) -> Row | None:
    """What the file holds, if that is COCO's instances."""
    if path.suffix.lower() != ".json" or not path.is_file():
        return None
    with suppress(ValueError, RecursionError), open_text(path, encoding) as file:
        start = without_marks(file.read(2**16))
        if start.lstrip().startswith("{"):  # a list of rows may be too large to hold
            data = json.loads(start + file.read())
            if "annotations" in data and "categories" in data:
                return data
    return None


def _read(path: Path, data: Row) -> list[_Photo]:
    try:
        photos = _photos(path, data)
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = f"an entry has no {error}" if isinstance(error, KeyError) else str(error)
        raise UserError(f"{path} is not a whole COCO instances file: {cause:.200}. Export it again.") from None

    # A box that was drawn twice is one object.
    doubled = 0
    for photo in photos:
        for name, notes in photo.notes.items():
            photo.notes[name] = _distinct(notes)
            doubled += len(notes) - len(photo.notes[name])
    if doubled:
        say(f"{path}: {doubled:,} boxes repeat another, and are counted once.")
    return photos


def _photos(path: Path, data: Row) -> list[_Photo]:
    """Ids are compared as text, since some tools write 1 in one place and "1" in another."""
    names = {str(category["id"]): str(category["name"]).strip() for category in data["categories"]}
    files = [image["file_name"].replace("\\", "/") for image in data["images"]]

    # Label Studio writes paths into its own store. Then the names alone must do, if no two are the same.
    folder = _image_folder(path, files)
    bare = [os.path.basename(file) for file in files]
    if not folder and len(set(bare)) == len(bare) and (folder := _image_folder(path, bare)):
        files = bare
    folder = (folder or path.parent).resolve()

    photos = {}
    for image, file in zip(data["images"], files):
        width, height = _numbers([image["width"], image["height"]])
        if min(width, height) < 1:
            raise ValueError(f"image {image['id']!r} has no size")
        photos[str(image["id"])] = _Photo(str(image["id"]), folder / file, width, height, defaultdict(list))

    for number, note in enumerate(data["annotations"]):
        image = str(note["image_id"])
        category = str(note["category_id"])
        box = _numbers(note["bbox"])
        if image not in photos or category not in names:
            raise ValueError(f"a box belongs to image {image!r} and category {category!r}, and one is not listed")
        if len(box) != 4:
            raise ValueError(f"a box in image {image!r} is not x, y, width and height")
        crowd = note.get("iscrowd") in (1, "1")
        photos[image].notes[names[category]].append(_Note._make([*box, number, crowd, note.get("segmentation")]))
    return list(photos.values())


def _numbers(values: Sequence[Any]) -> list[float]:
    numbers = list(map(float, values))
    if not math.isfinite(sum(numbers)):
        raise ValueError("a coordinate is not a finite number")
    return numbers


def _image_folder(path: Path, files: Sequence[str]) -> Path | None:
    """Beside the file, or where COCO's own layout puts it: the first place that holds some of the images."""
    split = path.stem.removeprefix("instances_")
    places = [path.parent / up / name for up in (".", "..") for name in (split, f"images/{split}", "images", ".")]
    for place in places:
        if any(os.path.isfile(place / file) for file in files[:100]):
            return place
    return None


def _distinct(notes: Sequence[_Note]) -> list[_Note]:
    """From left to right, without a box that is within 3% of another in place and size."""
    kept: list[_Note] = []
    for note in sorted(notes, key=lambda note: note.x):
        slack = [0.03 * note.width, 0.03 * note.height] * 2
        nearby = takewhile(lambda other: note.x - other.x <= slack[0], reversed(kept))
        repeats = (all(abs(a - b) <= most for a, b, most in zip(note, other, slack)) for other in nearby)
        if note.crowd or not any(repeats):
            kept.append(note)
    return kept
