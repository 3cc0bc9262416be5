"""Stand-ins: Qwen's config, tokenizer and processor, with random weights, at full size or shrunk."""

import json
import shutil
from pathlib import Path
from typing import Any

import torch
import transformers

import records
from policy import Policy

# hidden, intermediate, layers, heads of the language model; then the same of the vision tower
SIZES = {
    "tiny": ((64, 128, 2, 2), (32, 64, 2, 2)),
    "100m": ((384, 2048, 12, 6), (256, 688, 8, 4)),
    "3b": None,
    "7b": None,
}
_7B = dict(
    hidden_size=3584, intermediate_size=18944, num_hidden_layers=28, num_attention_heads=28, num_key_value_heads=4,
    vocab_size=152064, tie_word_embeddings=False,
)  # fmt: skip


def standin(files: Path, folder: Path, size: str, **changes: Any) -> Path:
    """A model folder made from `files` (qwen_files.py), unless it is already there. `changes` go into the config."""
    if folder.exists():
        return folder
    config = json.loads((files / "config.json").read_bytes())
    tower = config["vision_config"]
    if shapes := SIZES[size]:
        text, vision = shapes
        config |= dict(zip(("hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads"), text))
        config["num_key_value_heads"] = text[3] // 2
        tower |= dict(zip(("hidden_size", "intermediate_size", "depth", "num_heads"), vision))
        tower["fullatt_block_indexes"] = [vision[2] - 1]
        head = text[0] // text[3]
        config["rope_scaling"]["mrope_section"] = [share * head // 16 for share in (2, 3, 3)]  # half a head in all
    if size == "7b":  # it has the 3B's tower and tokenizer
        config |= _7B
    tower["out_hidden_size"] = config["hidden_size"]
    with records.atomically(folder) as partial:
        torch.manual_seed(0)
        model = transformers.AutoModelForImageTextToText.from_config(
            transformers.Qwen2_5_VLConfig(**config | changes), dtype=torch.bfloat16
        )
        model.save_pretrained(partial)
        for path in files.iterdir():
            if path.name != "config.json" and not path.name.startswith("model") and path.is_file():
                shutil.copyfile(path, partial / path.name)
    return folder


def as_if_trained(policy: Policy) -> None:
    """An adapter that is still zero is skipped in sampling, and a trained one cannot be."""
    for weight in policy.adapter().values():
        torch.nn.init.normal_(weight, std=0.01)
