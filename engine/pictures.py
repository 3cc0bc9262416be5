"""Pictures on their way into a model: their size, and a store of what the vision tower makes of them."""

import math
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from PIL import Image, ImageOps
from torch import Tensor
from transformers.utils import ModelOutput

import records

Features = dict[str, Tensor]  # of one prompt's pictures


# Size


def pixels_per_token(processor: Any) -> int | None:
    """Qwen's processors keep a picture's shape, so its tokens go by its area. For other processors, None."""
    images = processor.image_processor
    return (images.patch_size * images.merge_size) ** 2 if type(images).__name__.startswith("Qwen2VL") else None


def sizing(processor: Any, config: Any, cap: int) -> dict[str, Any]:
    """The options that hold a processor to `cap` pixels. A processor that has none sizes pictures in its own way."""
    images = processor.image_processor
    if pixels_per_token(processor):  # these "edges" are areas
        return {"size": {"shortest_edge": min(cap, images.size["shortest_edge"]), "longest_edge": cap}}
    if not (hasattr(images, "max_image_size") and hasattr(config, "scale_factor")):
        return {}

    # SmolVLM gets one square tile. Left alone, it would cut a picture into as many as 17.
    token_side = config.vision_config.patch_size * config.scale_factor
    across = max(1, min(math.isqrt(cap), config.vision_config.image_size) // token_side)
    processor.image_seq_len = across**2  # as an option it would be accepted, and ignored
    return {"do_image_splitting": False, "do_resize": False, "max_image_size": {"longest_edge": across * token_side}}


def area(image: Path | Image.Image) -> int | None:
    """In pixels, from the file's header. None for a file that cannot be read, which is reported when it is opened."""
    if isinstance(image, Image.Image):
        return image.width * image.height
    with suppress(OSError, ValueError, Image.DecompressionBombError), Image.open(image) as opened:
        return opened.width * opened.height
    return None


def not_too_thin(image: Image.Image) -> Image.Image:
    """Qwen's processor refuses a ratio over 200:1, and overshoots its pixel cap well before that."""
    least = max(image.size) // 20
    size = max(image.width, least), max(image.height, least)
    return image if size == image.size else ImageOps.pad(image, size, color="white")


# Features


def features_of(output: Any) -> Features:
    """What a model's forward needs of its tower's output. Qwen3-VL also takes features from the tower's middle."""
    pooled = output.pooler_output  # a (tokens, hidden) for each picture; Gemma 3 has one (pictures, tokens, hidden)
    features = {"pooled": pooled.contiguous() if torch.is_tensor(pooled) else torch.cat(pooled)}
    if levels := output.get("deepstack_features"):
        features["levels"] = torch.stack([torch.cat(level) for level in levels])  # (levels, tokens, hidden)
    return features


def tower_output(parts: Sequence[Features], device: str) -> ModelOutput:
    """The features of a batch's prompts, in the form that the tower would have given them."""
    pooled = torch.cat([part["pooled"].to(device) for part in parts])
    output = ModelOutput(pooler_output=pooled if pooled.ndim == 3 else [pooled])
    if "levels" in parts[0]:
        output["deepstack_features"] = list(zip(*(part["levels"].to(device) for part in parts)))
    return output


class Store:
    """Features on disk, in at most `limit` bytes. When it is full, the oldest that this run has not used make room."""

    def __init__(self, folder: Path, limit: float) -> None:
        self.folder = folder
        files = sorted(((path.stat(), path) for path in folder.glob("*.safetensors")), key=lambda f: -f[0].st_mtime)
        self.unused = {path.stem: stat.st_size for stat, path in files}  # the oldest comes last
        self.room = limit - sum(self.unused.values())

    def get(self, key: str) -> Features | None:
        self.unused.pop(key, None)
        with suppress(OSError, KeyError, safetensors.SafetensorError):  # not there, or torn
            features = safetensors.torch.load((self.folder / f"{key}.safetensors").read_bytes())
            if features.pop("seal").equal(_seal(key, features)):
                return features
        return None

    def put(self, key: str, features: Features) -> None:
        content = safetensors.torch.save(features | {"seal": _seal(key, features)})
        while self.room < len(content) and self.unused:
            oldest, size = self.unused.popitem()
            (self.folder / f"{oldest}.safetensors").unlink(missing_ok=True)
            self.room += size
        if self.room >= len(content):
            self.room -= len(content)
            with suppress(OSError):  # the disk is full
                records.write_bytes(self.folder / f"{key}.safetensors", content, sync=False)


def _seal(key: str, features: Features) -> Tensor:
    """A checksum of a file's name and its content. A power cut can leave a file whole, with zeros for its data."""
    return torch.tensor(zlib.crc32(key.encode() + safetensors.torch.save(features)))
