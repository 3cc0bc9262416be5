"""The model's own results, in fewer operations: for the adapter, and for attention."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import torch
import torch.nn.functional as F
from peft.tuners.lora import LoraLayer
from torch import Tensor
from transformers import AttentionInterface, AttentionMaskInterface
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.masking_utils import sdpa_mask

from terminal import must_fit

# The adapter: W x + (α / rank) B A x, with both products in the precision of x. A and B stay in float32.
#
# For each layer, peft copies the output, casts to float32 and back, scales and adds. In training those steps move more
# bytes than the model itself, and in decoding they take longer to launch than to run.


def speed_up_adapter(model: Any) -> None:
    """From now on, in training too."""
    for layer in filter(_is_plain_lora, model.modules()):
        layer.forward = _two_products(layer)


@contextmanager
def for_sampling(model: Any) -> Iterator[None]:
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


# Two faster ways into PyTorch's attention, given to transformers through its hook for attention functions

_WINDOWS = "windows_like_flash"  # the tower hands over all its windows at once only to a name with "flash" in it
_MASKED = "always_masked"


def choose_attention(config: Any, device: str) -> None:
    """The inner attribute is set, since the public setter would try to import the flash attention package."""
    if config.model_type == "qwen2_5_vl":
        config.vision_config._attn_implementation_internal = _WINDOWS

    # Without a mask, transformers asks PyTorch for grouped queries. Before 2.14 only its flash kernel and its slow,
    # plain one take those, and there is no flash kernel on a T4 or on Windows. With a mask the efficient kernel runs.
    text = config.get_text_config()
    if device == "cuda" and text._attn_implementation == "sdpa":
        if torch.cuda.get_device_capability()[0] < 8 or not torch.backends.cuda.is_flash_attention_available():
            text._attn_implementation_internal = _MASKED


def _by_window(
    module: Any, query: Tensor, key: Tensor, value: Tensor, cu_seq_lens_q: Tensor, scaling: float, **_: Any
) -> tuple[Tensor, None]:
    """Attention within each of the tower's windows, with one call for all the windows of one size."""
    inputs = [tensor[0].transpose(0, 1) for tensor in (query, key, value)]  # each is (patches, heads, head size)
    output = torch.empty_like(inputs[0], memory_format=torch.contiguous_format)
    for patches in _windows(cu_seq_lens_q):
        q, k, v = (tensor[patches].transpose(1, 2) for tensor in inputs)  # (windows, heads, length, head size)
        output[patches] = F.scaled_dot_product_attention(q, k, v, scale=scaling).transpose(1, 2)
    return output, None


@lru_cache(2)  # a pass has two sets of bounds: its windows' and its whole pictures'
def _windows(bounds: Tensor) -> list[Tensor]:
    """For each size, the patches of the windows that have it: (windows, size). Finding them waits for the card."""
    starts = bounds[:-1]
    lengths = bounds.diff()
    return [starts[lengths == size, None] + torch.arange(size, device=bounds.device) for size in set(lengths.tolist())]


AttentionInterface.register(_WINDOWS, _by_window)
AttentionInterface.register(_MASKED, sdpa_attention_forward)
AttentionMaskInterface.register(_MASKED, lambda **options: sdpa_mask(**options | {"allow_is_causal_skip": False}))
