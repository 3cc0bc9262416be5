"""Rows that are being continued, with their keys and values: making, extending, selecting and joining them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from more_itertools import chunked
from torch import Tensor
from transformers.cache_utils import DynamicLayer, DynamicSlidingWindowLayer, LinearAttentionLayer

from engine import memory
from engine.model import PER_TOKEN, Model
from wording.chat import Ids, Prompt


class InPlace(DynamicLayer):
    """A layer's keys and values, as views of two buffers that have spare columns. A new token is written there.

    The usual layer joins with torch.cat, and so copies all that it holds for every token.
    """

    def __init__(self, layer: DynamicLayer) -> None:
        self.__dict__.update(vars(layer))
        self.buffers = [layer.keys, layer.values]  # each is (rows, heads, columns, head size)

    def update(self, keys: Tensor, values: Tensor, *_: Any, **__: Any) -> tuple[Tensor, Tensor]:
        start = self.keys.shape[2]
        end = start + keys.shape[2]
        if end > self.buffers[0].shape[2]:
            self.take([self])
        self.buffers[0][:, :, start:end] = keys
        self.buffers[1][:, :, start:end] = values
        self._use(end)
        return self.keys, self.values

    def take(self, layers: Sequence["InPlace"]) -> None:
        """New buffers for the rows of all these layers, padded on the left. The layers give up their own."""
        columns = max(layer.keys.shape[2] for layer in layers)
        buffers = []
        for parts in ([layer.keys for layer in layers], [layer.values for layer in layers]):
            rows = [len(part) for part in parts]
            _, heads, _, size = parts[0].shape
            buffers.append(parts[0].new_empty(sum(rows), heads, columns + memory.SPARE, size))
            for place, part in zip(buffers[-1].split(rows), parts):
                gap = columns - part.shape[2]
                place[:, :, :gap] = 0
                place[:, :, gap:columns] = part
        for layer in layers:
            layer.buffers = []
            layer.keys = layer.values = None
        self.buffers = buffers
        self._use(columns)

    def trim(self, columns: int) -> None:
        """Keep only so many of the last columns."""
        self.buffers = [buffer[:, :, self.keys.shape[2] - columns :] for buffer in self.buffers]
        self._use(columns)

    def reorder_cache(self, rows: Tensor) -> None:
        self.buffers = [buffer[rows] for buffer in self.buffers]
        self._use(self.keys.shape[2])

    def _use(self, columns: int) -> None:
        self.keys, self.values = (buffer[:, :, :columns] for buffer in self.buffers)


@dataclass
class Batch:
    """Padded on the left. The cache holds every column but the last, which `generate` feeds to the model itself."""

    ids: Tensor  # (rows, length)
    mask: Tensor  # (rows, length)
    positions: Tensor  # (rows, length), or Qwen's (3, rows, length)
    cache: Any  # for most layers, keys and values of (rows, heads, length - 1, head size)

    def extend(self, new: Tensor) -> None:
        """Take in the (rows, tokens) that `generate` has just sampled. It has extended the cache already."""
        counts = torch.arange(1, new.shape[1] + 1, device=new.device)
        self.ids = torch.cat([self.ids, new], 1)
        self.mask = torch.cat([self.mask, torch.ones_like(new)], 1)
        self.positions = torch.cat([self.positions, self.positions[..., -1:] + counts], -1)

    def select(self, rows: Sequence[int], trim: bool = True) -> None:
        """Keep these rows, some perhaps several times. With `trim`, cut the columns that are padding in all of them."""
        if list(rows) == list(range(len(self.ids))):
            return
        index = torch.tensor(rows, device=self.ids.device)
        length = int(self.mask[index].sum(1).max()) if trim else self.mask.shape[1]
        self.ids = self.ids[index, -length:]
        self.mask = self.mask[index, -length:]
        self.positions = self.positions[..., index, -length:]

        # Columns are counted from the right, since a layer with a sliding window holds only the last ones.
        for layer in self.cache.layers if trim else ():
            _count(layer, length - 1)
            if isinstance(layer, InPlace):
                layer.trim(length - 1)
            elif isinstance(layer, DynamicLayer):
                layer.keys = layer.keys[:, :, 1 - length :]
                layer.values = layer.values[:, :, 1 - length :]
        self.cache.reorder_cache(index)


def prefill(model: Model, prompts: Sequence[Prompt], max_pixels: int = 0, begun: Sequence[Ids] = ()) -> Batch:
    """`read`, a few prompts at a time, since their activations take far more room than their keys and values."""
    begun = begun or [()] * len(prompts)
    longest = max(model.full_length(prompt, max_pixels) + len(tokens) for prompt, tokens in zip(prompts, begun))
    at_once = max(1, 2 * memory.SLICE // (model.config.text_config.intermediate_size * longest))
    groups = zip(chunked(prompts, at_once), chunked(begun, at_once))
    parts = [read(model, group, max_pixels, tokens) for group, tokens in groups]
    for part in parts:
        part.cache.layers = [InPlace(layer) if type(layer) is DynamicLayer else layer for layer in part.cache.layers]
    return join(parts)


def read(model: Model, prompts: Sequence[Prompt], max_pixels: int = 0, begun: Sequence[Ids] = ()) -> Batch:
    """Run the model over the prompts, and over whatever their responses have `begun` with."""
    inputs = model.inputs(prompts, begun, max_pixels, to_continue=True)
    all_but_last = {name: value[..., :-1] if name in PER_TOKEN else value for name, value in inputs.items()}
    cache = model.core(**all_but_last, use_cache=True).cache
    return Batch(inputs["input_ids"], inputs["attention_mask"], inputs["position_ids"], cache)


def join(parts: Sequence[Batch]) -> Batch:
    """One batch of all their rows. It is made a layer at a time, using the parts up, so that nothing is held twice."""
    if len(parts) == 1:
        return parts[0]
    length = max(part.ids.shape[1] for part in parts)

    for layers in zip(*(part.cache.layers for part in parts)):
        first = layers[0]
        _count(first, length - 1)
        if isinstance(first, InPlace):
            first.take(layers)
        elif isinstance(first, DynamicLayer):  # the keys and values of a sliding window
            first.keys = _stacked([layer.keys for layer in layers], columns=-2)
            first.values = _stacked([layer.values for layer in layers], columns=-2)
            for layer in layers[1:]:
                layer.keys = layer.values = None
        if isinstance(first, LinearAttentionLayer):  # recurrent states, which have rows and no columns
            for name in ("conv_states", "recurrent_states"):
                states = [getattr(layer, name) for layer in layers]
                for key in states[0]:
                    if states[0][key] is not None:
                        states[0][key] = torch.cat([state[key] for state in states])

    ids = _stacked([part.ids for part in parts])
    mask = _stacked([part.mask for part in parts])
    positions = _stacked([part.positions for part in parts], rows=-2)
    return Batch(ids, mask, positions, parts[0].cache)


def _stacked(tensors: list[Tensor], rows: int = 0, columns: int = -1) -> Tensor:
    """Joined along the dimension `rows`, after padding on the left in the dimension `columns`."""
    widest = max(tensor.shape[columns] for tensor in tensors)
    later = (0, 0) * (-columns - 1)  # F.pad lists the dimensions from the last one
    gaps = [widest - tensor.shape[columns] for tensor in tensors]
    return torch.cat([F.pad(tensor, (*later, gap, 0)) if gap else tensor for tensor, gap in zip(tensors, gaps)], rows)


def _count(layer: Any, columns: int) -> None:
    """A layer that does not hold every column keeps their number, which `generate` trusts."""
    if isinstance(layer, DynamicSlidingWindowLayer):
        layer.cumulative_length = columns
    if isinstance(layer, LinearAttentionLayer):
        layer.cumulative_length_linear.fill_(columns)
