"""What a model is asked, and what it answers."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle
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
        images = tuple(Path(image) if isinstance(image, str) else image for image in self.images)
        if not isinstance(self.images, tuple) or images != self.images:
            object.__setattr__(self, "images", images)

    @property
    def turns(self) -> tuple[str, ...]:
        """The user's and the model's texts in turn. The first and the last are the user's."""
        return (self.text,)

    def messages(self, item_for: Callable[..., dict] = lambda image: {"type": "image"}) -> list[dict[str, Any]]:
        """An item has only its own keys, since Qwen's template takes any `image` key for an image."""
        pictures = []
        for number, image in enumerate(self.images, 1):
            if len(self.images) > 1:
                pictures.append({"type": "text", "text": f"Image {number}:"})
            pictures.append(item_for(image))

        # The pictures come at the start of the first turn.
        contents = [[{"type": "text", "text": inert(text)}] for text in self.turns]
        contents[0][:0] = pictures
        return [{"role": role, "content": content} for role, content in zip(cycle(("user", "assistant")), contents)]


Ids = Sequence[int]  # a response as tokens
Pair = tuple[Prompt, str]  # a prompt, and a response to it


@dataclass(frozen=True)
class Conversation(Prompt):
    """A prompt whose text follows earlier turns."""

    earlier: tuple[str, ...] = ()

    @property
    def turns(self) -> tuple[str, ...]:
        return (*self.earlier, self.text)


@dataclass(frozen=True)
class Response:
    text: str
    cut: bool = False  # it ran into the length limit
    ids: tuple[int, ...] = ()  # as sampled, with the stop token; for the methods that train on their own samples
    refused: str = ""  # why there is no text: a server would not answer, or the model's output was not finite
    surprise: float | None = None  # of a blend: -log π(y | x) in nats, given the plain prompt
    share: float = 0  # of a blend: the plain prompt's share in it


class Sampler(Protocol):
    """Anything that turns prompts into text: the learner, a stronger model, a server."""

    def sample(self, prompts: Sequence[Prompt], label: str) -> list[Response]: ...
