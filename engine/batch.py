"""Rows that are being continued, with their keys and values: making, extending, selecting and joining them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
import transformers
from torch import Tensor

from engine import memory
from engine.model import Model
from wording.chat import Prompt


@dataclass
class Batch:
    """Padded on the left. The cache holds every column but the last, which `generate` feeds to the model itself."""

    ids: Tensor  # (rows, length)
    mask: Tensor  # (rows, length)
    positions: Tensor  # (3, rows, length)
    cache: Any  # for each layer, keys and values of (rows, heads, length - 1, head size)

    def extend(self, new: Tensor) -> None:
        """Take in the (rows, tokens) that `generate` has just sampled. It has extended the cache already."""
        counts = torch.arange(1, new.shape[1] + 1, device=new.device)
        self.ids = torch.cat([self.ids, new], 1)
        self.mask = torch.cat([self.mask, torch.ones_like(new)], 1)
        self.positions = torch.cat([self.positions, self.positions[..., -1:] + counts], 2)

    def select(self, rows: Sequence[int]) -> None:
        """Keep these rows, some perhaps several times, and cut the columns that are padding in all of them."""
        if list(rows) == list(range(len(self.ids))):
            return
        index = torch.tensor(rows, device=self.ids.device)
        start = self.mask.shape[1] - int(self.mask[index].sum(1).max())
        self.ids = self.ids[index, start:]
        self.mask = self.mask[index, start:]
        self.positions = self.positions[:, index, start:]
        for layer in self.cache.layers:
            layer.keys = layer.keys[:, :, start:].index_select(0, index)
            layer.values = layer.values[:, :, start:].index_select(0, index)

    def tensors(self) -> dict[str, Tensor]:
        """For a file."""
        found = {"ids": self.ids, "mask": self.mask, "positions": self.positions}
        for number, layer in enumerate(self.cache.layers):
            found |= {f"keys {number}": layer.keys, f"values {number}": layer.values}
        return {name: tensor.contiguous() for name, tensor in found.items()}


def restored(model: Model, tensors: dict[str, Tensor]) -> Batch:
    """The batch whose `tensors()` these are."""
    text = model.model.config.text_config
    cache = transformers.DynamicCache(config=text)
    for number in range(text.num_hidden_layers):
        cache.update(tensors[f"keys {number}"], tensors[f"values {number}"], number)
    return Batch(tensors["ids"], tensors["mask"], tensors["positions"], cache)


def prefill(model: Model, prompts: Sequence[Prompt], max_pixels: int = 0, begun: Sequence[Sequence[int]] = ()) -> Batch:
    """Run the model over the prompts, and over whatever their responses have `begun` with, a few columns at a time."""
    ids, mask, positions, embeds = model.encode(prompts, begun, max_pixels, to_continue=True)
    text = model.model.config.text_config
    cache = transformers.DynamicCache(config=text)
    last = ids.shape[1] - 1
    width = max(1, memory.SLICE // (text.intermediate_size * len(ids)))
    for start in range(0, last, width):
        end = min(start + width, last)
        model.core.language_model(
            inputs_embeds=embeds[:, start:end],
            attention_mask=mask[:, :end],
            position_ids=positions[..., start:end],
            cache=cache,
            use_cache=True,
        )
    return Batch(ids, mask, positions, cache)


def join(parts: Sequence[Batch]) -> Batch:
    """One batch of all their rows. It is made a layer at a time, using the parts up, so that nothing is held twice."""
    if len(parts) == 1:
        return parts[0]
    longest = max(part.ids.shape[1] for part in parts)
    gaps = [longest - part.ids.shape[1] for part in parts]

    def stacked(tensors: list[Tensor]) -> Tensor:  # each is (..., rows, length)
        return torch.cat([F.pad(tensor, (gap, 0)) for tensor, gap in zip(tensors, gaps)], -2)

    def stacked_states(tensors: list[Tensor]) -> Tensor:  # each is (rows, heads, length - 1, head size)
        return torch.cat([F.pad(tensor, (0, 0, gap, 0)) if gap else tensor for tensor, gap in zip(tensors, gaps)])

    for first, *others in zip(*(part.cache.layers for part in parts)):
        first.keys = stacked_states([layer.keys for layer in (first, *others)])
        first.values = stacked_states([layer.values for layer in (first, *others)])
        for layer in others:
            layer.keys = layer.values = None

    ids = stacked([part.ids for part in parts])
    mask = stacked([part.mask for part in parts])
    positions = stacked([part.positions for part in parts])
    return Batch(ids, mask, positions, parts[0].cache)
