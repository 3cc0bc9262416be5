"""Images as they come off a phone or a scanner, opened as plain upright RGB."""

import hashlib
import io
import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps

from terminal import UserError, say

MAX_PIXELS = 250_000_000  # the largest phone cameras give 200 million
FORMATS = ("JPEG", "PNG", "WEBP", "AVIF", "TIFF", "BMP", "GIF", "PPM")  # not EPS, which would run Ghostscript
NOT_PHOTOS = {".txt", ".json", ".jsonl", ".csv", ".md", ".xml", ".xmp", ".aae", ".db", ".ini", ".mov", ".mp4"}
Image.MAX_IMAGE_PIXELS = None  # our own limit takes its place, with a clearer message
_HUGE = 16_000_000  # pixels
_ONE_HUGE_IMAGE = threading.Lock()  # each may take a gigabyte
_MOST_NAMED = 10  # of the skipped files


class Look(NamedTuple):
    """What is kept of an image once it has been checked."""

    digest: str  # of its pixels
    thumbnail: bytes  # nearly the same for a copy that was scaled or saved again
    size: tuple[int, int]
    shows: str = ""  # if this is known, images that differ in it are no copies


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
    with explained(source), _opened(source) as image:
        width, height = image.size
        if width * height > _HUGE:
            image.draft(None, (width // 8 or 1, height // 8 or 1))  # a JPEG can be decoded smaller
        with _ONE_HUGE_IMAGE if image.width * image.height > _HUGE else nullcontext():
            ImageOps.exif_transpose(image, in_place=True)
            small = open_image(image, _HUGE // 4).copy()
            image.close()
    if (width > height) != (small.width > small.height):  # it was stored sideways
        width, height = height, width
    colours = small.resize((32, 32), Image.Resampling.BILINEAR)
    thumbnail = colours.convert("L").tobytes() + colours.reduce(4).tobytes()
    return Look(hashlib.sha256(small.tobytes()).hexdigest(), thumbnail, (width, height))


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
            cause = "not an image in a known format"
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


def likeness(image: Image.Image) -> np.ndarray:
    """An 8x8 thumbnail: nearly the same for two copies of a photo, however each was turned, scaled or saved."""
    return np.asarray(image.resize((8, 8), Image.Resampling.BOX), dtype=np.int16).ravel()


def find_photos(folder: Path) -> list[Path]:
    """The files below `folder` that could be photos. Hidden files, notes and videos are not."""
    if not folder.is_dir():
        raise UserError(f"{folder} is not a folder.")
    visible = (path for path in folder.rglob("*") if not any(part[0] == "." for part in path.relative_to(folder).parts))
    return sorted(path for path in visible if not path.is_dir() and path.suffix.lower() not in NOT_PHOTOS)


def report_skipped(problems: list[str]) -> None:
    if problems:
        more = [f"and {len(problems) - _MOST_NAMED:,} more"] if len(problems) > _MOST_NAMED else []
        say(f"Skipped {len(problems)}:\n  " + "\n  ".join(problems[:_MOST_NAMED] + more))
