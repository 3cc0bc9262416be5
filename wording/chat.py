"""What a model is asked, and what it answers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from PIL.Image import Image


def inert(text: str) -> str:
    """Break up markers such as <|im_end|>, so that no one's text becomes a control token."""
    return re.sub(r"<(?=\||/?tool_call>)", "< ", text)


@dataclass(frozen=True)
class Prompt:
    images: tuple[Path | Image, ...]
    text: str

    def __post_init__(self) -> None:
        """From Python, images also come in a list, and paths as text."""
        if not isinstance(self.images, tuple) or any(isinstance(image, str) for image in self.images):
            images = tuple(Path(image) if isinstance(image, str) else image for image in self.images)
            object.__setattr__(self, "images", images)

    def messages(self) -> list[dict[str, Any]]:
        """One user turn. An item has only its own keys: Qwen's template takes any `image` key for an image."""
        content = []
        for number in range(1, len(self.images) + 1):
            if len(self.images) > 1:
                content.append({"type": "text", "text": f"Image {number}:"})
            content.append({"type": "image"})
        return [{"role": "user", "content": [*content, {"type": "text", "text": inert(self.text)}]}]


@dataclass(frozen=True)
class Response:
    text: str
    cut: bool = False  # it ran into the length limit
    ids: tuple[int, ...] = ()  # as sampled, with the stop token; for the methods that train on their own samples
    refused: str = ""  # why a server would not answer


class Sampler(Protocol):
    """Anything that turns prompts into text: the learner, a stronger model, a server."""

    def sample(self, prompts: Sequence[Prompt], label: str) -> list[Response]: ...
