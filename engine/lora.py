"""The adapter in as few operations as possible: W x + (α / rank) B A x, with both products in the precision of x.

For each layer, peft copies the output, casts to float32 and back, scales and adds. In training those steps move more
bytes than the model itself, and in decoding they take longer to launch than to run. A and B stay in float32.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import torch
from peft.tuners.lora import LoraLayer
from torch import Tensor

from terminal import must_fit

if TYPE_CHECKING:
    from engine.model import Model


def speed_up(model: Any) -> None:
    """From now on, in training too."""
    for layer in filter(_is_plain_lora, model.modules()):
        layer.forward = _two_products(layer)


@contextmanager
def for_sampling(model: "Model") -> Iterator[None]:
    """A context without dropout or gradients, in which A and B are cast only once; or off, while B is still zero."""
    model.model.eval()
    usual = {layer: layer.forward for layer in filter(_is_plain_lora, model.core.get_decoder().modules())}
    with torch.no_grad(), model.base(model.is_base()):
        try:
            with must_fit("the adapter's copy for sampling"):
                for layer in usual:
                    if not layer.disable_adapters:
                        layer.forward = _two_products(layer, cast_to=model.dtype)
            yield
        finally:
            for layer, forward in usual.items():
                layer.forward = forward


def frozen_layers(model: Any, names: Iterable[str]) -> list[Any]:
    """The model's own layers of these names, from under their adapters. One that peft reads for itself is left out."""
    model = model.get_base_model() if hasattr(model, "peft_config") else model
    layers = (layer.base_layer if _is_plain_lora(layer) else layer for layer in map(model.get_submodule, names))
    return [layer for layer in layers if type(layer) in (torch.nn.Linear, torch.nn.Embedding)]


def _is_plain_lora(layer: Any) -> bool:
    """An adapter from elsewhere may be DoRA, or have a bias or dropout. Those are left to peft."""
    if not isinstance(layer, LoraLayer) or list(layer.lora_B) != ["default"] or layer.lora_variant:
        return False
    dropout = isinstance(layer.lora_dropout["default"], torch.nn.Dropout)
    return isinstance(layer.base_layer, torch.nn.Linear) and layer.lora_B["default"].bias is None and not dropout


def _two_products(layer: Any, cast_to: torch.dtype | None = None) -> Callable[[Tensor], Tensor]:
    """The layer's forward. With `cast_to`, the weights are read now and never again."""

    def factors(dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        a = layer.lora_A["default"].weight  # (rank, in)
        b = layer.lora_B["default"].weight * layer.scaling["default"]  # (out, rank)
        return a.to(dtype).T, b.to(dtype).T

    fixed = factors(cast_to) if cast_to else None

    def forward(x: Tensor) -> Tensor:
        y = layer.base_layer(x)
        if layer.disable_adapters or layer.merged:
            return y
        a, b = fixed or factors(y.dtype)
        add = Tensor.addmm if torch.is_grad_enabled() else Tensor.addmm_  # in place, where autograd allows it
        return add(y.flatten(0, -2), x.flatten(0, -2).to(a.dtype) @ a, b).view(y.shape)

    return forward
