"""COCO as a stored run of format 1 read it: every box counts, and copies of a photo are not grouped."""

from operator import itemgetter
from pathlib import Path

from more_itertools import map_reduce

from sources.coco import PLURALS as PLURALS
from sources.coco import instances, plural
from sources.tables import Rows
from terminal import UserError


def counts(path: Path) -> Rows | None:
    """One count for each image and category, if `path` holds COCO's instances."""
    if not (data := instances(path)):
        return None
    split = path.stem.removeprefix("instances_")
    places = [path.parent / up / name for up in (".", "..") for name in (split, f"images/{split}", "images")]
    folder = next(filter(Path.is_dir, places), path.parent).resolve()
    try:
        images = {image["id"]: image for image in data["images"]}
        names = {category["id"]: category["name"] for category in data["categories"]}
        groups = map_reduce(data["annotations"], itemgetter("image_id", "category_id"))
        rows = []
        for (image_id, category), notes in groups.items():
            image = images[image_id]
            row = {"image": folder / image["file_name"], "answer": len(notes), "label": plural(names[category])}
            boxes = [note["bbox"] for note in notes]
            row["centres"] = [((x + w / 2) / image["width"], (y + h / 2) / image["height"]) for x, y, w, h in boxes]
            if any(note.get("iscrowd") for note in notes):
                row = {"skip": "they hold a crowd, which has no count"}
            rows.append((f"{path}, image {image_id}", row))
    except (KeyError, TypeError, ValueError) as error:
        raise UserError(f"{path} is not a whole COCO instances file: {error!r}") from None
    return iter(rows)
