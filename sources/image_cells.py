"""What a table's image cell may hold: paths, links, or the images themselves."""

import base64
import hashlib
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

EMBEDDED = "embedded"  # the folder of the cache that holds the images which came out of tables
_LINK = re.compile(r"[a-z0-9]{2,5}://", re.IGNORECASE)
_BASE64 = re.compile(r"data:[^,]{0,80};base64,|(?=[A-Za-z0-9+/\s]{80,}+=*$)(?=/9j/|iVBOR|R0lGOD|UklGR|Qk|SUkq|TU0A)")


def image_sources(cells: Sequence[Any], folder: Path, cache: Path, write: bool = True) -> list[Path | str]:
    """The files that the cells name or hold, and their links, which stay text.

    An image that a cell holds gets a path in `cache`. Without `write`, no file is put there.
    """

    def kept(data: bytes) -> Path:
        path = cache / EMBEDDED / hashlib.sha256(data).hexdigest()[:24]
        if write and not path.exists():
            records.write_bytes(path, data)
        return path

    return [kept(image) if isinstance(image, bytes) else image for cell in cells for image in _images_in(cell, folder)]


def images_of(row: Row, folder: Path, cache: Path) -> list[Path]:
    """For tables whose links are not fetched."""
    cell = row.get("images") or row.get("image") or []
    return [Path(image) for image in image_sources([cell], folder, cache)]


def _images_in(cell: Any, folder: Path) -> Sequence[Path | str | bytes]:
    """A cell holds a path, a link or an image, or several: as a list, or split by | ; or commas."""
    cell = written_out(cell)
    if isinstance(cell, list):
        return [image for item in cell if item for image in _images_in(item, folder)]
    if isinstance(cell, dict):
        return _images_in(cell.get("bytes") or cell.get("path") or cell.get("url") or b"", folder)
    if isinstance(cell, bytes | Path):
        return [cell]

    text = str(cell).strip()
    if _LINK.match(text):
        return re.split(r"[|;,\s] ?(?=https?://)", text)
    if start := _BASE64.match(text):
        try:
            return [base64.b64decode(text[start.end() :] + "==")]
        except ValueError:
            return [b""]  # to be skipped, like any other broken image
    if len(text) > 10_000:
        raise UserError("its image is neither a path, a link, nor an image in base64")
    if os.path.exists(path := find(text, folder)):
        return [path]
    return [find(name.strip("[]'\" "), folder) for name in re.split(r"[|;,\n]", text)]


def find(name: str, folder: Path) -> Path:
    """A path as Windows or macOS would write it: with backslashes, or with accents composed another way."""
    names = (unicodedata.normalize(form, name.strip().replace("\\", "/")) for form in ("NFC", "NFD"))
    paths = [folder / os.fsdecode(name.encode(errors="replace")) for name in names]  # UTF-8, whatever the locale
    return next((path for path in paths if len(name) < 255 and path.exists()), paths[0]).absolute()
