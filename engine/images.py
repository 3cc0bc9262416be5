"""Images as they come off a phone or a scanner, opened as plain upright RGB."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from terminal import UserError

Levels = tuple[float, float]  # the values that become black and white
MAX_PIXELS = 250_000_000  # the largest phone cameras give 200 million
FORMATS = ("JPEG", "PNG", "WEBP", "AVIF", "TIFF", "BMP", "GIF", "PPM")  # not EPS, which would run Ghostscript
Image.MAX_IMAGE_PIXELS = None  # our own limit takes its place, with a clearer message


def open_image(
    source: Path | bytes | Image.Image, max_pixels: int = MAX_PIXELS, levels: Levels | None = None
) -> Image.Image:
    """Upright, 8-bit RGB, shrunk to at most `max_pixels`. Behind transparency is white, unless that hides the rest."""
    with explained(source):
        image = source if isinstance(source, Image.Image) else decode(source)
    image = _eight_bit(image, levels)
    if image.has_transparency_data:
        image = _opaque(image)
    if image.mode != "RGB":
        image = image.convert("RGB")
    scale = math.sqrt(max_pixels / (image.width * image.height))
    if scale < 1:
        image = image.resize((max(1, int(image.width * scale)), max(1, int(image.height * scale))), reducing_gap=3)
    return image


def _opaque(image: Image.Image) -> Image.Image:
    on_white = _over(image, "white")
    if np.asarray(on_white).min() <= 200:  # something shows
        return on_white
    on_black = _over(image, "black")
    return on_black if on_black.getbbox() else on_white


def _over(image: Image.Image, ground: str) -> Image.Image:
    return Image.alpha_composite(Image.new("RGBA", image.size, ground), image.convert("RGBA")).convert("RGB")


def as_png(source: Path, max_pixels: int, compress_level: int = 6) -> bytes:
    """The image as a model sees it, for another program."""
    open_image(source, max_pixels).save(buffer := io.BytesIO(), "PNG", compress_level=compress_level)
    return buffer.getvalue()


def decode(source: Path | bytes) -> Image.Image:
    with opened(source) as image:
        ImageOps.exif_transpose(image, in_place=True)
        return image


@contextmanager
def opened(source: Path | bytes) -> Iterator[Image.Image]:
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


# Cameras and scanners store 10 to 14 bits in 16, or floats on any scale. convert() would give black or white.


def _deep_values(image: Image.Image) -> np.ndarray | None:
    if image.info.get("deep colour") and image.mode == "RGB":  # Pillow has kept the upper 8 of the 16 bits
        return 256 * np.array(image, dtype=np.float32)
    return np.array(image, dtype=np.float32) if image.mode.startswith(("F", "I")) else None


def span_of(image: Image.Image) -> Levels | None:
    """The least and the greatest value of a picture that has more than 8 bits, but for a sensor's few stuck pixels."""
    if (values := _deep_values(image)) is None:
        return None
    finite = values[np.isfinite(values)]
    ends = [finite.size // 1000, -1 - finite.size // 1000]
    return tuple(np.partition(finite, ends)[ends].tolist()) if finite.size else (0, 0)


def levels_for(low: float, high: float) -> Levels:
    """White is the top of the smallest usual range that holds the values. Those that fill little are stretched."""
    white = next((top for top in (1, 255, 1023, 4095, 16383, 65535) if high <= top), high)
    return (low, high) if low < high and (low < 0 or high - low < white / 8) else (0, white)


def _eight_bit(image: Image.Image, levels: Levels | None) -> Image.Image:
    if (values := _deep_values(image)) is None:
        return image
    black, white = levels or levels_for(*span_of(image) or (0, 0))
    values[~np.isfinite(values)] = black
    values -= black
    values *= 255 / (white - black)
    return Image.fromarray(values.clip(0, 255, out=values).round(out=values).astype("uint8"))
