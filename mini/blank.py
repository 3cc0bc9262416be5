"""The miniature before pretraining: its tokenizer, its processor and random weights."""

import re
from collections import Counter
from pathlib import Path

import torch
import transformers as hf
from tokenizers.pre_tokenizers import ByteLevel

from mini.lessons import lessons
from synth.canvas import COLOURS, SHAPES
from synth.counting import PLACES
from synth.derivation import HUES
from wording.templates import FIELD, PROMPTS

MARKERS = ["<|im_start|>", "<|im_end|>", "<|vision_start|>", "<|vision_end|>", "<|image_pad|>", "<|video_pad|>"]
FACTS = {
    *COLOURS,
    *SHAPES,
    *PLACES,
    *HUES.values(),
    *"black white grey beige olive brown sky ground left right top bottom large small".split(),
}
_TAUGHT_PROMPTS = ("*.txt", "guided/*.txt", "plain/*.txt", "questions/*.txt")
TEMPLATE = (
    "{% for message in messages %}<|im_start|>{% if message.content is string %}{{ message.content }}{% else %}"
    "{% for item in message.content %}{% if item.type == 'text' %}{{ item.text }}{% else %}"
    "<|vision_start|><|image_pad|><|vision_end|>{% endif %}{% endfor %}{% endif %}<|im_end|>{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>{% endif %}"
)


def phrases() -> list[str]:
    """The tokens beyond bytes: each fixed instruction, each word that states a fact, and the phrases between facts."""
    paths = [path for pattern in _TAUGHT_PROMPTS for path in PROMPTS.glob(pattern)]
    pieces = {piece for path in paths for piece in FIELD.split(path.read_text("utf-8").strip())[::2]}
    fixed = sorted((piece for piece in pieces if len(piece) > 5), key=len, reverse=True)
    facts = "|".join(sorted(FACTS, key=len, reverse=True))
    breaks = re.compile("|".join([*map(re.escape, fixed), r"\d", rf"\b(?:{facts})(?=s?\b)"]))
    taught = [lesson for seed in range(300) for lesson in lessons(seed)]
    texts = [text for prompt, response in taught for text in (prompt.text, response, "Image 1:")]
    counts = Counter(phrase for text in texts for phrase in breaks.split(text))
    return sorted({*fixed, *FACTS, *(phrase for phrase, count in counts.items() if count > 2 and len(phrase) > 1)})


def create(folder: Path) -> None:
    vocabulary = {token: i for i, token in enumerate([*sorted(ByteLevel.alphabet()), "<|endoftext|>"])}
    tokenizer = hf.Qwen2Tokenizer(vocabulary, merges=[], eos_token="<|im_end|>", extra_special_tokens=MARKERS)
    tokenizer.add_tokens(phrases())
    patches = {"patch_size": 8, "temporal_patch_size": 1}
    pixels = {"image_mean": [0.96] * 3, "image_std": [0.5] * 3}  # white is zero, so that objects are all the signal
    size = {"shortest_edge": 32 * 32, "longest_edge": 6144}
    images = hf.Qwen2VLImageProcessor(size=size, merge_size=4, **pixels, **patches)
    hf.Qwen2_5_VLProcessor(images, tokenizer, hf.Qwen2VLVideoProcessor(**patches), TEMPLATE).save_pretrained(folder)

    _, end, vision_start, vision_end, image, video = tokenizer.convert_tokens_to_ids(MARKERS)
    # Pictures are a few tokens wide, so rows and columns get rotary frequencies high enough to tell them apart.
    rope = {"rope_type": "default", "rope_theta": 300.0, "mrope_section": [1, 2, 13]}
    text = dict(
        num_hidden_layers=4, hidden_size=128, intermediate_size=384, num_attention_heads=4, num_key_value_heads=4,
        vocab_size=len(tokenizer), bos_token_id=None, eos_token_id=end, rope_parameters=rope, initializer_range=0.05,
    )  # fmt: skip
    vision = dict(
        depth=1, hidden_size=48, intermediate_size=192, num_heads=2, out_hidden_size=128, spatial_merge_size=4,
        fullatt_block_indexes=[0], rope_parameters={"rope_type": "axial", "rope_theta": 20.0}, initializer_range=0.05,
    )  # fmt: skip
    config = hf.Qwen2_5_VLConfig(
        text_config=text,
        vision_config=vision | patches,
        image_token_id=image,
        video_token_id=video,
        vision_start_token_id=vision_start,
        vision_end_token_id=vision_end,
    )
    torch.manual_seed(0)
    hf.Qwen2_5_VLForConditionalGeneration(config).save_pretrained(folder)
