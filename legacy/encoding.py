"""Released code that knows only Qwen2.5-VL: the names of its layers, `Model.encode` and `Model.see`."""

from collections.abc import Sequence

from torch import Tensor

from engine.model import Model
from wording.chat import Prompt

LANGUAGE = r"model\.language_model\.layers\.\d+\.(self_attn\.[qkvo]|mlp\.(gate|up|down))_proj"
VISION = r"model\.visual\.(blocks\.\d+\.(attn\.(qkv|proj)|mlp\.(gate|up|down)_proj)|merger\.mlp\.[02])"


def encode(
    self: Model,
    prompts: Sequence[Prompt],
    responses: Sequence[Sequence[int]] = (),
    max_pixels: int = 0,
    to_continue: bool = False,
) -> tuple[Tensor, ...]:
    """Ids and mask (batch, length), positions (3, batch, length) and embeddings (batch, length, hidden)."""
    inputs = self.inputs(prompts, responses, max_pixels, to_continue, keep_pixels=True)
    ids = inputs["input_ids"]
    embeds = self.core.get_input_embeddings()(ids)
    if "pixel_values" in inputs:
        features = see(self, inputs["pixel_values"], inputs["image_grid_thw"])
        embeds = embeds.masked_scatter(ids[..., None] == self.config.image_token_id, features.to(embeds.dtype))
    return ids, inputs["attention_mask"], inputs["position_ids"], embeds


def see(self: Model, pixels: Tensor, grids: Tensor) -> Tensor:
    """The vision tower: (patches, pixels) and (images, 3) to (image tokens, hidden)."""
    return self.core.visual(pixels.to(self.device), grids.to(self.device)).pooler_output
