"""What a table's image cell may hold: paths, links, or the images themselves."""

import base64
import hashlib
import os
import re
import time
import unicodedata
from collections import Counter, defaultdict
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import urlsplit

import requests
import urllib3

import keys
import records
from sources.cells import written_out
from sources.columns import split_in
from sources.images import find_photos, look_at
from terminal import UserError

EMBEDDED = "embedded"  # the folder of the cache that holds the images which came out of tables
_LINK = re.compile(r"[a-z0-9]{2,5}://", re.IGNORECASE)
_BASE64 = re.compile(r"data:[^,]{0,80};base64,|(?=[A-Za-z0-9+/\s]{80,}+=*$)(?=/9j/|iVBOR|R0lGOD|UklGR|Qk|SUkq|TU0A)")


class Pictures:
    """Finds the pictures of the table in a `folder`. Those that a cell holds get a path in `cache`."""

    def __init__(self, folder: Path, cache: Path, write: bool = True, split: str | None = None) -> None:
        self.folder = folder
        self.split = split  # that the table's name tells
        self.cache = cache
        self.write = write  # without, no file is put in the cache
        self.found: dict[Path, str] = {}  # the files that were found by the end of a path, each with that path
        self.in_place = 0  # how many were where their paths say

    def of(self, cell: Any, search: bool = True) -> list[Path | str]:
        """A cell holds a path, a link or an image, or several: as a list, or split by | ; or commas."""
        cell = written_out(cell)
        if isinstance(cell, list):
            return [image for item in cell if item for image in self.of(item, search)]
        if isinstance(cell, dict):
            return self.of(cell.get("bytes") or cell.get("path") or cell.get("url") or b"", search)
        if isinstance(cell, bytes):
            path = self.cache / EMBEDDED / hashlib.sha256(cell).hexdigest()[:24]
            if self.write and not path.exists():
                records.write_bytes(path, cell)
            return [path]

        text = str(cell).strip()
        if _LINK.match(text):
            return list(re.split(r"[|;,\s] ?(?=https?://)", text))
        if start := _BASE64.match(text):
            try:
                return self.of(base64.b64decode(text[start.end() :] + "=="))
            except ValueError:
                return self.of(b"")  # to be skipped, like any other broken image
        if len(text) > 10_000:
            raise UserError("its image is neither a path, a link, nor an image in base64")
        if not search:
            return [find(text, self.folder)]
        if os.path.exists(find(text, self.folder)):
            return [self._search(text)]
        return [self._search(name.strip("[]'\" ")) for name in re.split(r"[|;,\n]", text)]

    def _search(self, name: str) -> Path:
        """A picture that is not where its path says is found by the end of that path, with any picture's suffix.

        One of the two paths must end in the whole other, so that cats/1.jpg is never taken for dogs/1.jpg.
        """
        if os.path.exists(path := find(name, self.folder)):
            self.in_place += 1
            return path
        given = PurePosixPath(unicodedata.normalize("NFC", name.replace("\\", "/")))
        fitting = []
        for stem in {given.name, given.stem}:
            parts = (*given.parent.parts, stem)
            fitting += self._by_ending.get(parts, [])
            fitting += [file for i in range(1, len(parts)) for file in self._by_ending.get(("/", *parts[i:]), [])]
        fitting = [file for file in fitting if file.suffix == given.suffix] or fitting
        if self.split:  # as Training_set.csv means train/1.jpg, and not test/1.jpg
            fitting = [file for file in fitting if split_in(file.parent.name) == self.split] or fitting
        if not fitting:
            return path

        if len(fitting) > 1:
            raise UserError(f"{name} is not there, and could be {fitting[0]} or {fitting[1]}. Write its whole path")
        if self.found.setdefault(fitting[0], name) != name:
            raise UserError(f"{name} is not there, and {fitting[0]} could be it or {self.found[fitting[0]]}")
        return fitting[0].absolute()

    def guesses(self) -> dict[Path, Path]:
        """A table's pictures move together. So one that needs a wider search than the others is not the one meant.

        Returns each such file, with the missing one that the table names.
        """
        ways = {file: 1 if file.suffix == PurePosixPath(name).suffix else 2 for file, name in self.found.items()}
        usual = (Counter({0: self.in_place}) + Counter(ways.values())).most_common(1)
        return {file.absolute(): find(self.found[file], self.folder) for file in ways if ways[file] > usual[0][0]}

    @cached_property
    def _by_ending(self) -> dict[tuple[str, ...], list[Path]]:
        """Each file under every end of its path, without its suffix. The whole path begins with a slash."""
        found = defaultdict(list)
        for file in find_photos(self.folder):
            parts = [unicodedata.normalize("NFC", part) for part in file.relative_to(self.folder).with_suffix("").parts]
            for start in range(len(parts) + 1):
                found[("/", *parts)[start:]].append(file)
        return found


def find(name: str, folder: Path) -> Path:
    """A path as Windows or macOS would write it: with backslashes, or with accents composed another way."""
    names = (unicodedata.normalize(form, name.strip().replace("\\", "/")) for form in ("NFC", "NFD"))
    paths = [folder / os.fsdecode(name.encode(errors="replace")) for name in names]  # UTF-8, whatever the locale
    return next((path for path in paths if len(name) < 255 and path.exists()), paths[0]).absolute()


# Links. The cache remembers what is sure to last, and a run remembers the rest for itself.

MAX_DOWNLOAD = 50 * 2**20  # bytes of one linked image
_USER_AGENT = "ReDraft/0 (fetches the linked images of a training set)"
_SILENCE = 20  # seconds without a byte
_DEADLINE = 300  # seconds for a whole image

# A host that limits its rate is waited for, as long as it asks or else for half a minute in all.
RETRY = urllib3.Retry(
    connect=0, read=0, other=0, status=5, status_forcelist=[429], backoff_factor=1,
    retry_after_max=600, raise_on_status=False
)  # fmt: skip


class _Lasting(UserError):
    """A fault that asking again will not mend."""


class Links:
    """The links of a run. One that has begun skips the same ones each time, so that its rows stay the same."""

    def __init__(self, cache: Path, before: dict[str, str | None]) -> None:
        self.cache = cache
        self.before = before
        self.faults: dict[str, str | None] = {}  # of each link that was asked for; None if it gave its image

    def fetch(self, url: str, sha256: str | None) -> Path:
        key = keys.digest(url, sha256)
        if fault := self.before.get(key):
            raise UserError(fault)
        try:
            path = download(url, sha256, self.cache)
        except UserError as error:
            self.faults[key] = str(error)
            raise
        self.faults[key] = None
        return path

    def refuse_if_lost(self) -> None:
        if lost := [fault for key, fault in self.faults.items() if fault and key in self.before]:
            raise UserError(
                f"{len(lost)} linked images that this run began with are not in the cache, and cannot be fetched: "
                f"{lost[0]}. Try again later, or choose another --out."
            )


def download(url: str, sha256: str | None, folder: Path) -> Path:
    """A linked image, fetched once. A link that is gone for good or has changed is not asked for again."""
    if not re.match("https?://", url, re.IGNORECASE):
        raise UserError("not an http(s) link")
    path = folder / "links" / keys.digest(url, sha256)
    verdict = path.with_suffix(".txt")
    if path.exists():
        return path
    if verdict.exists():
        raise UserError(verdict.read_text("utf-8"))

    try:
        data = _fetch(url, sha256)
    except _Lasting as fault:
        records.write_bytes(verdict, str(fault).encode())
        raise
    records.write_bytes(path, data)
    return path


def _fetch(url: str, sha256: str | None) -> bytes:
    session = requests.Session()
    for scheme in ("http://", "https://"):
        session.mount(scheme, requests.adapters.HTTPAdapter(max_retries=RETRY))
    data = bytearray()
    try:
        with session, session.get(url, headers={"User-Agent": _USER_AGENT}, timeout=_SILENCE, stream=True) as reply:
            deadline = time.monotonic() + _DEADLINE
            while reply.ok and len(data) <= MAX_DOWNLOAD and (chunk := reply.raw.read1(2**20, decode_content=True)):
                data += chunk
                if time.monotonic() > deadline:
                    raise TimeoutError
    except (OSError, ValueError, urllib3.exceptions.HTTPError) as error:
        raise UserError(f"the link failed this time ({type(error).__name__})") from None

    # After a redirect to another place, such as a network's login page, the reply says nothing about the link.
    asked = (reply.history or [reply])[0].url
    fault = _Lasting if urlsplit(asked)[1:3] == urlsplit(reply.url)[1:3] else UserError
    if reply.status_code in (404, 410):
        raise fault(f"dead link ({reply.status_code})")
    if not reply.ok:
        raise UserError(f"the link failed this time ({reply.status_code})")
    if len(data) > MAX_DOWNLOAD:
        raise fault(f"over the limit of {MAX_DOWNLOAD >> 20} MiB")
    try:
        look_at(bytes(data))
    except UserError:
        raise UserError("the link failed this time (it gave no whole image, perhaps a login page)") from None
    if sha256 and hashlib.sha256(data).hexdigest() != sha256.lower():
        raise fault("the linked image has changed")
    return bytes(data)
