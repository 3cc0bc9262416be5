"""Images as they come off a phone or a scanner, opened as plain upright RGB."""

import hashlib
import io
import math
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps

from keys import sha256
from records import LEDGER
from terminal import UserError, say

MAX_PIXELS = 250_000_000  # the largest phone cameras give 200 million
FORMATS = ("JPEG", "PNG", "WEBP", "AVIF", "TIFF", "BMP", "GIF", "PPM")  # not EPS, which would run Ghostscript
NOT_PHOTOS = ".txt .log .json .jsonl .csv .tsv .md .xml .xmp .aae .db .ini .mov .mp4 .html .npy .safetensors".split()
Image.MAX_IMAGE_PIXELS = None  # our own limit takes its place, with a clearer message
_HUGE = 16_000_000  # pixels
_ONE_HUGE_IMAGE = threading.Lock()  # each may take a gigabyte
_MOST_NAMED = 10  # of the skipped files


class Look(NamedTuple):
    """What is kept of an image once it has been checked."""

    digest: str  # of its pixels
    thumbnail: np.ndarray  # 32 by 32 in grey, and then 8 by 8 in colour
    size: tuple[int, int]
    lossy: bool  # its format changes the pixels a little


def open_image(source: Path | bytes | Image.Image, max_pixels: int = MAX_PIXELS) -> Image.Image:
    """Upright, 8-bit RGB, with white behind any transparency, shrunk to at most `max_pixels`."""
    with explained(source):
        image = source if isinstance(source, Image.Image) else decode(source)
    image = _eight_bit(image)
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    if image.mode != "RGB":
        image = image.convert("RGB")
    scale = math.sqrt(max_pixels / (image.width * image.height))
    if scale < 1:
        image = image.resize((max(1, int(image.width * scale)), max(1, int(image.height * scale))), reducing_gap=3)
    return image


def as_png(source: Path, max_pixels: int, compress_level: int = 6) -> bytes:
    """The image as a model sees it, for another program."""
    open_image(source, max_pixels).save(buffer := io.BytesIO(), "PNG", compress_level=compress_level)
    return buffer.getvalue()


def look_at(source: Path | bytes) -> Look:
    """Check that an image can be read. Many threads may do so at once, in little memory."""
    with explained(source):
        return _look(source) if isinstance(source, bytes) else _remembered_look(source, sha256(source))


def _look(source: Path | bytes, content: str = "") -> Look:
    with _opened(source) as image:
        width, height = image.size
        lossy = image.format in ("JPEG", "MPO", "WEBP", "AVIF", "GIF")
        image.draft(None, (1024, 1024))  # a JPEG can be decoded smaller
        with _ONE_HUGE_IMAGE if image.width * image.height > _HUGE else nullcontext():
            ImageOps.exif_transpose(image, in_place=True)
            small = open_image(image, _HUGE // 4).copy()
            image.close()
    if (width > height) != (small.width > small.height):  # it was stored sideways
        width, height = height, width
    colours = small.resize((32, 32), Image.Resampling.BILINEAR)
    thumbnail = np.frombuffer(colours.convert("L").tobytes() + colours.reduce(4).tobytes(), np.uint8)
    return Look(hashlib.sha256(small.tobytes()).hexdigest(), thumbnail, (width, height), lossy)


_remembered_look = cache(_look)  # for as long as the file's `content` is the same


def is_copy(a: Path, b: Path) -> bool:
    """Whether one picture is the other, scaled or saved again. That changes every place a little, and none by much."""
    first = look_at(a)
    second = look_at(b)
    if first.digest == second.digest:
        return True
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


def decode(source: Path | bytes) -> Image.Image:
    with _opened(source) as image:
        ImageOps.exif_transpose(image, in_place=True)
        return image


@contextmanager
def _opened(source: Path | bytes) -> Iterator[Image.Image]:
    """With only its header read."""
    with warnings.catch_warnings(action="ignore"):  # Pillow warns of odd EXIF blocks, which phones often write
        with Image.open(io.BytesIO(source) if isinstance(source, bytes) else source, formats=FORMATS) as image:
            if image.width * image.height > MAX_PIXELS:
                raise ValueError(f"{image.width}x{image.height} is over the limit of {MAX_PIXELS // 10**6} megapixels")
            image.info["deep colour"] = "RGB;16" in str(image.tile)
            yield image


@contextmanager
def explained(source: object) -> Iterator[None]:
    """Around the reading of an image: whatever Pillow raises becomes a message that names the file."""
    try:
        yield
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        cause = getattr(error, "strerror", None) or error
        if isinstance(error, Image.UnidentifiedImageError):
            is_heic = isinstance(source, Path) and source.suffix.lower() in (".heic", ".heif")
            cause = "HEIC is not read. Convert the photos to JPEG" if is_heic else "not an image in a known format"
        raise UserError(f"cannot read {source if isinstance(source, Path) else 'the image'}: {cause}") from None


def _eight_bit(image: Image.Image) -> Image.Image:
    """Cameras and scanners store 10 to 14 bits in 16, or floats on any scale. convert() would give black or white."""
    if image.info.get("deep colour") and image.mode == "RGB":  # Pillow has kept the upper 8 of the 16 bits
        brightest = int(np.asarray(image).max())
        gain = next(gain for gain in (64, 16, 4, 1) if brightest * gain < 256)
        image = image.point(lambda value: value * gain)
        image.info["deep colour"] = False
    if not image.mode.startswith(("F", "I")):
        return image

    # White is the top of the smallest usual range that holds the values. If they fill little of it, they are stretched.
    values = np.array(image, dtype=np.float32)
    finite = np.isfinite(values)
    low, high = (float(values[finite].min()), float(values[finite].max())) if finite.any() else (0, 0)
    black, white = 0.0, next((top for top in (1, 255, 1023, 4095, 16383, 65535) if high <= top), high)
    if low < high and (low < 0 or high - low < white / 8):
        black, white = low, high
    values[~finite] = black
    values -= black
    values *= 255 / (white - black)
    return Image.fromarray(values.clip(0, 255, out=values).round(out=values).astype("uint8"))


def find_photos(folder: Path) -> list[Path]:
    """The files below `folder` that could be photos. Hidden files, notes, videos and what we wrote there are not."""
    if not folder.is_dir():
        raise UserError(f"{folder} is not a folder.")
    found = []
    for place, folders, files in os.walk(folder, followlinks=True):
        here = Path(place)
        goes_round = any(here.samefile(folder / above) for above in here.relative_to(folder).parents)  # by a link
        if goes_round or (here != folder and {"config.json", LEDGER} & set(files)):
            folders.clear()
            continue
        folders[:] = [name for name in folders if name[0] != "."]
        found += [here / name for name in files if name[0] != "." and Path(name).suffix.lower() not in NOT_PHOTOS]
    return sorted(found)


def report_skipped(problems: list[str]) -> None:
    if problems:
        more = [f"and {len(problems) - _MOST_NAMED:,} more"] if len(problems) > _MOST_NAMED else []
        say(f"Skipped {len(problems)}:\n  " + "\n  ".join(problems[:_MOST_NAMED] + more))
