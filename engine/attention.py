"""Two faster ways into PyTorch's attention, given to transformers through its hook for attention functions."""

from functools import lru_cache
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers import AttentionInterface, AttentionMaskInterface
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.masking_utils import sdpa_mask

_WINDOWS = "windows_like_flash"  # the tower hands over all its windows at once only to a name with "flash" in it
_MASKED = "always_masked"


def choose(config: Any, device: str) -> None:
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
