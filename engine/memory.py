"""How much fits on the GPU, and what to do when it does not."""

import gc
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from engine import loading
from terminal import LESS_MEMORY, UserError, say

SLICE = 2**24  # elements in one slice of the logits. Prompts are read in groups whose widest tensor has twice as many
SPARE = 128  # columns behind a batch's keys and values, into which the next tokens' are written
_MARGIN = 2**28  # bytes of a GPU that are left to the driver and the desktop
_WITHOUT_A_GPU = 2**31  # bytes to plan with. A fixed figure, so that a CPU's batches are the same in every run
_ROOMY = 3 * 2**30  # bytes. A card is small for a model unless it has this much more than the checkpoint's size
_USABLE = 0.8  # of the free memory; the rest covers the allocator's slack and the estimates' errors


def release() -> None:
    """Hand back to the driver whatever no tensor needs."""
    gc.collect()
    torch.cuda.empty_cache()


def stay_on_the_card() -> None:
    """Make a full GPU raise an error. On Windows and WSL it would spill into system memory, at a tenth the speed."""
    free, total = torch.cuda.mem_get_info()
    ours = free + torch.cuda.memory_reserved() - min(_MARGIN, free // 16)
    with suppress(RuntimeError):  # only a safeguard: where no limit can be set, the run goes on without
        torch.cuda.set_per_process_memory_fraction(min(1.0, ours / total))


def free_bytes(device: str) -> int:
    if device != "cuda":
        return _WITHOUT_A_GPU
    torch.cuda.empty_cache()
    stay_on_the_card()  # anew, since other programs come and go
    return torch.cuda.mem_get_info()[0]


def sampling_budget(free: int) -> int:
    """The bytes that a sampling batch may take, once a slice of the prefill has its room."""
    return int(_USABLE * (free - 32 * SLICE))


def sampling_bytes(text: Any, itemsize: int, tokens: int) -> int:
    """What one row of a sampling batch takes when it is `tokens` long. `text` is the language model's config."""
    usual = text.hidden_size // text.num_attention_heads  # Qwen3's heads are wider, and Gemma 4's differ by layer
    width = max(layer.num_key_value_heads * getattr(layer, "head_dim", usual) for layer in text.per_layer_config)
    layers = text.num_hidden_layers + 2  # a layer is copied as rows leave and join
    keys_and_values = 2 * layers * width * itemsize * (tokens + SPARE)
    logits = 5 * 4 * text.vocab_size  # five copies in float32
    return keys_and_values + logits


def scoring_rows(text: Any, checkpointing: bool, trained: int, tokens: int, free: int) -> int:
    """How many responses can be scored at once with their gradient, when `trained` parameters are being trained."""
    free -= 12 * trained + 32 * SLICE  # gradients, AdamW's state, and a slice of the logits
    live_layers = 1 if checkpointing else text.num_hidden_layers
    per_token = 4 * text.num_hidden_layers * text.hidden_size + 24 * live_layers * text.intermediate_size
    return max(1, min(64, int(_USABLE * free / (tokens * per_token))))


def halved(size: int) -> int:
    """The batch size to try after `size` ran out of memory."""
    if size == 1:
        raise UserError(f"one example does not fit in memory. {LESS_MEMORY}")
    say(f"Out of memory; going on with {size // 2} at a time.")
    release()
    return size // 2


# On a small card, weights that are idle while the model decodes stay in host memory.


def layers_for_the_host(folder: Path, family: str, free: float) -> list[str]:
    """The tower's linear layers, and an embedding that is not also the head. None if `free` bytes are plenty.

    Only Qwen2.5-VL is known to touch these weights nowhere but in their own layers.
    """
    if family != "qwen2_5_vl" or free > _ROOMY + sum(file.stat().st_size for file in folder.glob("model*.safetensors")):
        return []
    model = loading.outline(folder)
    idle = {layer for layer in model.model.visual.modules() if isinstance(layer, torch.nn.Linear)}
    if model.get_input_embeddings().weight is not model.lm_head.weight:
        idle.add(model.get_input_embeddings())
    return [name for name, layer in model.named_modules() if layer in idle]


def keep_on_host(model: Any, layers: Sequence[Any], device: str, dtype: torch.dtype) -> int:
    """Move all of the model to the `device`, but for the weights of these layers. Returns their bytes."""
    weights = {layer.weight for layer in layers}
    for tensor in model.parameters():
        tensor.data = tensor.data.to(dtype if tensor in weights else device)
    for layer in layers:
        if device == "cuda" and isinstance(layer, torch.nn.Linear):
            with suppress(RuntimeError):  # WSL pins little. An unpinned weight is only copied more slowly
                layer.weight.data = layer.weight.data.pin_memory()
        layer.forward = partial(_look_up if isinstance(layer, torch.nn.Embedding) else _visit, layer)
    size = sum(weight.nbytes for weight in weights)
    say(f"The card is small, so {size / 2**30:.2f} GiB of frozen weights stay in host memory.", stderr=True)
    return size


def _visit(layer: Any, x: Tensor) -> Tensor:
    """The weight goes to the card for this one product. Checkpointing fetches it again for the backward pass."""
    return F.linear(x, layer.weight.to(x.device, copy=True, non_blocking=True).to(x.dtype), layer.bias)


def _look_up(layer: Any, ids: Tensor) -> Tensor:
    return F.embedding(ids.cpu(), layer.weight).to(ids.device)
