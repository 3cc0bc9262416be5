"""Images as they come off a phone or a scanner, opened as plain upright RGB."""

import io
import math
import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from terminal import UserError, say

MAX_PIXELS = 250_000_000  # the largest phone cameras give 200 million
FORMATS = ("JPEG", "PNG", "WEBP", "AVIF", "TIFF", "BMP", "GIF", "PPM")  # not EPS, which would run Ghostscript
NOT_PHOTOS = {".txt", ".json", ".jsonl", ".csv", ".md", ".xml", ".xmp", ".aae", ".db", ".ini", ".mov", ".mp4"}
Image.MAX_IMAGE_PIXELS = None  # our own limit takes its place, with a clearer message


def open_image(source: Path | bytes | Image.Image, max_pixels: int = MAX_PIXELS) -> Image.Image:
    """Upright, 8-bit RGB, with white behind any transparency, shrunk to at most `max_pixels`."""
    try:
        image = source if isinstance(source, Image.Image) else decode(source)
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        cause = "not an image in a known format" if isinstance(error, Image.UnidentifiedImageError) else error
        raise UserError(f"cannot read {source if isinstance(source, Path) else 'the image'}: {cause}") from None
    if image.mode.startswith("I"):  # 16-bit grey, which convert() would clip to white
        image = Image.fromarray((np.asarray(image).clip(0, 65535) >> 8).astype("uint8"))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    if image.mode != "RGB":
        image = image.convert("RGB")
    scale = math.sqrt(max_pixels / (image.width * image.height))
    if scale < 1:
        image = image.resize((max(1, int(image.width * scale)), max(1, int(image.height * scale))), reducing_gap=3)
    return image


def decode(source: Path | bytes) -> Image.Image:
    with warnings.catch_warnings(action="ignore"):  # Pillow warns of odd EXIF blocks, which phones often write
        with Image.open(io.BytesIO(source) if isinstance(source, bytes) else source, formats=FORMATS) as image:
            if image.width * image.height > MAX_PIXELS:
                raise ValueError(f"{image.width}x{image.height} is over the limit of {MAX_PIXELS // 10**6} megapixels")
            return ImageOps.exif_transpose(image)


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
        say(f"Skipped {len(problems)}:\n  " + "\n  ".join(problems))
