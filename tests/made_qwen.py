"""Files with the facts of Qwen2.5-VL-3B's config and tokenizer, for a machine that lacks the published ones."""

import json
from itertools import islice, product
from pathlib import Path
from pydoc_data.topics import topics
from random import Random
from string import ascii_lowercase

import transformers
from tokenizers import AddedToken

import records
from synth import Slot, clock, counting, jigsaw
from wording.templates import PROMPTS

# Ordinary tokens come first, then the markers. The model's vocabulary is padded past the last of those.
_ORDINARY_TOKENS = 151643
_CONTROLS = """endoftext im_start im_end object_ref_start object_ref_end box_start box_end quad_start quad_end
    vision_start vision_end vision_pad image_pad video_pad""".split()
_CODE_MARKS = "fim_prefix fim_middle fim_suffix fim_pad repo_name file_sep".split()
_SPECIAL = [f"<|{name}|>" for name in _CONTROLS]
_MARKERS = [*_SPECIAL, "<tool_call>", "</tool_call>", *(f"<|{name}|>" for name in _CODE_MARKS)]
_END_OF_TEXT = _ORDINARY_TOKENS
_END_OF_TURN = _ORDINARY_TOKENS + 2

# What these leave out is the same in Qwen's files as in transformers' defaults.
_CONFIG = dict(
    model_type="qwen2_5_vl", vision_config=dict(hidden_size=1280, out_hidden_size=2048, tokens_per_second=2),
    num_hidden_layers=36, hidden_size=2048, intermediate_size=11008, num_attention_heads=16, num_key_value_heads=2,
    vocab_size=151936, tie_word_embeddings=True, rms_norm_eps=1e-6, max_position_embeddings=128000,
    rope_theta=1e6, rope_scaling={"type": "mrope", "mrope_section": [16, 24, 24]},
)  # fmt: skip
_SAMPLING = dict(
    do_sample=True, temperature=1e-6, repetition_penalty=1.05,
    bos_token_id=_END_OF_TEXT, pad_token_id=_END_OF_TEXT, eos_token_id=[_END_OF_TURN, _END_OF_TEXT],
)  # fmt: skip
_PREPROCESSING = dict(
    processor_class="Qwen2_5_VLProcessor", image_processor_type="Qwen2VLImageProcessor",
    min_pixels=4 * 28 * 28, max_pixels=16384 * 28 * 28,
)  # fmt: skip

# As with Qwen, a chat gets a system turn if it has none, and any item with an `image` key is an image.
_TEMPLATE = r"""
{%- set system = {"role": "system", "content": "You are a helpful assistant."} %}
{%- for turn in (messages if messages[0].role == "system" else [system] + messages) %}
    {{- "<|im_start|>" + turn.role + "\n" }}
    {%- for item in ([{"text": turn.content}] if turn.content is string else turn.content) %}
        {%- if item.type == "image" or "image" in item or "image_url" in item %}
            {{- "<|vision_start|><|image_pad|><|vision_end|>" }}
        {%- else %}
            {{- item.text }}
        {%- endif %}
    {%- endfor %}
    {{- "<|im_end|>\n" }}
{%- endfor %}
{{- "<|im_start|>assistant\n" if add_generation_prompt }}
""".strip()


def _english() -> list[str]:
    """Prose that every installation has: Python's own help, our prompts, and references for each task."""
    prompts = [path.read_text("utf-8") for path in sorted(PROMPTS.rglob("*.txt"))]
    references = [task.draw(Random(n), Slot(64)).reference for task in (clock, counting, jigsaw) for n in range(20)]
    return [*topics.values(), *3 * prompts, *references]


def _tokenizer() -> transformers.Qwen2Tokenizer:
    """Byte pairs that cut our prompts into about as many tokens as Qwen's do, with the markers at Qwen's ids."""
    # Learn the merges.
    learnt = transformers.Qwen2Tokenizer().train_new_from_iterator([_english()], 20000, show_progress=False)
    pairs = json.loads(learnt.backend_tokenizer.to_str())["model"]
    tokens = [token for token in pairs["vocab"] if token not in _MARKERS]  # in the order of their ids

    # Random weights sample any id, so each of the other ordinary ids gets a made-up word. Ġ is a space.
    words = ("Ġ" + "".join(letters) for letters in product(ascii_lowercase, repeat=4))
    tokens += islice((word for word in words if word not in pairs["vocab"]), _ORDINARY_TOKENS - len(tokens))

    # Put the markers after them.
    vocabulary = {token: i for i, token in enumerate([*tokens, *_MARKERS])}
    merges = [tuple(pair) for pair in pairs["merges"]]
    tokenizer = transformers.Qwen2Tokenizer(vocabulary, merges, eos_token="<|im_end|>", unk_token=None)
    tokenizer.add_tokens([AddedToken(marker, special=marker in _SPECIAL, normalized=False) for marker in _MARKERS])
    return tokenizer


def make(folder: Path) -> Path:
    """Our own files, unless they are already there. They need no download."""
    if not folder.exists():
        with records.atomically(folder) as partial:
            _tokenizer().save_pretrained(partial)
            (partial / "chat_template.jinja").write_text(_TEMPLATE, "utf-8")
            records.write_json(partial / "config.json", _CONFIG)
            records.write_json(partial / "generation_config.json", _SAMPLING)
            records.write_json(partial / "preprocessor_config.json", _PREPROCESSING)
    return folder
