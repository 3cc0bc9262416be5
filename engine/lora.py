"""The adapter in as few operations as possible, for sampling.

A decoding step is so small that launching its operations takes longer than running them. For each layer, peft copies
the output, casts to float32 and back, scales and adds. Here the casts and the scale are done once for all steps.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import torch
from peft.tuners.lora import LoraLayer
from torch import Tensor

from engine import memory
from engine.model import Model


@contextmanager
def for_sampling(model: Model) -> Iterator[None]:
    """A context without dropout or gradients, in which the adapter is cheap; or off, while it is still zero."""
    model.model.eval()
    with torch.no_grad(), model.base(model.is_base()), ExitStack() as stack:
        dtype = getattr(torch, model.hardware.dtype)
        with memory.must_fit("the adapter's copy for sampling"):
            for layer in filter(_is_plain_lora, model.core.language_model.modules()):
                stack.enter_context(patch.object(layer, "forward", _two_products(layer, dtype)))
        yield


def _is_plain_lora(layer: Any) -> bool:
    """An adapter from elsewhere may be DoRA, or have a bias. Those are left to peft."""
    if not isinstance(layer, LoraLayer) or layer.disable_adapters or layer.merged:
        return False
    return list(layer.lora_B) == ["default"] and not layer.lora_variant and layer.lora_B["default"].bias is None


def _two_products(layer: Any, dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
    """W x + (α / rank) B A x."""
    base = layer.base_layer
    a = layer.lora_A["default"].weight.to(dtype).T  # (in, rank)
    b = (layer.scaling["default"] * layer.lora_B["default"].weight).to(dtype).T  # (rank, out)

    def forward(x: Tensor) -> Tensor:
        y = base(x)
        y.view(-1, y.shape[-1]).addmm_(x.reshape(-1, x.shape[-1]) @ a, b)
        return y

    return forward
