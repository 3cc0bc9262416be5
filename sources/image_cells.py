"""What a table's image cell may hold: paths, links, or the images themselves."""

import base64
import hashlib
import json
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import records
from records import Row
from terminal import UserError
from wording.cells import written_out

_LINK = re.compile(r"[a-z0-9]{2,5}://", re.IGNORECASE)
_BASE64 = re.compile(r"data:[^,]{0,80};base64,|(?=[A-Za-z0-9+/\s]{80,}+=*$)(?=/9j/|iVBOR|R0lGOD|UklGR|Qk|SUkq|TU0A)")


def image_sources(cells: Sequence[Any], folder: Path, cache: Path) -> list[Path | str]:
    """The files that the cells name or hold, and their links, which stay text."""
    sources: list[Path | str] = []
    for cell in map(written_out, cells):
        if isinstance(cell, str) and _LINK.match(cell):
            cell = re.split(r"[|;,\s] ?(?=https?://)", cell)
        if not isinstance(cell, list):
            sources += _sources(cell, folder, cache)
            continue
        for item in filter(None, cell):
            sources += _sources([item], folder, cache)
    return sources


def _sources(cell: Any, folder: Path, cache: Path) -> Sequence[Path | str]:
    """Of a whole cell, whose text may name several files, or of a list of one item."""
    item = cell[0] if isinstance(cell, list) else cell
    if isinstance(item, dict):
        item = item.get("bytes") or item.get("path") or item.get("url") or b""
    if isinstance(item, str):
        item = item.strip()
        if _LINK.match(item):
            return [item]
        if start := _BASE64.match(item):
            try:
                item = base64.b64decode(item[start.end() :] + "==")
            except ValueError:
                item = b""  # to be skipped, like any other broken image
    if isinstance(item, str) and len(item) > 10_000:
        raise UserError("its image is neither a path, a link, nor an image in base64")
    return images_of({"images": item if isinstance(cell, str) else [item]}, folder, cache)


def images_of(row: Row, folder: Path, cache: Path) -> list[Path]:
    """A cell may hold a path, several (as a list, or split by | ; or commas), or the images themselves."""
    cell = row.get("images") or row.get("image") or []
    if isinstance(cell, str) and not (len(cell) < 255 and find(cell, folder).exists()):
        try:
            cell = json.loads(cell)
        except ValueError:
            cell = [name.strip("[]'\" ") for name in re.split(r"[|;,\n]", cell)]
    paths = []
    for item in cell if isinstance(cell, list) else [cell]:
        item = (item.get("bytes") or item.get("path") or b"") if isinstance(item, dict) else item
        if isinstance(item, bytes):
            paths.append(cache / "embedded" / hashlib.sha256(item).hexdigest()[:24])
            if not paths[-1].exists():
                with records.atomically(paths[-1]) as partial:
                    partial.write_bytes(item)
        else:
            paths.append(item if isinstance(item, Path) else find(str(item), folder))
    return paths


def find(name: str, folder: Path) -> Path:
    """A path as Windows or macOS would write it: with backslashes, or with accents composed another way."""
    names = (unicodedata.normalize(form, name.strip().replace("\\", "/")) for form in ("NFC", "NFD"))
    paths = [folder / os.fsdecode(name.encode(errors="replace")) for name in names]  # UTF-8, whatever the locale
    return next((path for path in paths if len(name) < 255 and path.exists()), paths[0]).absolute()
