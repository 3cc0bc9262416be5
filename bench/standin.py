"""Stand-ins: Qwen's config, tokenizer and processor, with random weights, at full size or shrunk."""

import json
import shutil
from pathlib import Path
from typing import Any

import huggingface_hub
import torch
import transformers

import keys
import records
from policy import Policy
from settings import QWEN
from terminal import UserError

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


# The only files that we download from the hub. No name has a wildcard, so no weights are downloaded.
_PUBLISHED = """config.json generation_config.json preprocessor_config.json chat_template.json
    tokenizer.json tokenizer_config.json vocab.json merges.txt""".split()


def qwen_files(given: Path | None) -> Path:
    """Qwen2.5-VL-3B's config and tokenizer files, from a folder or from the hub."""
    if given and not (given / "config.json").is_file():
        raise UserError(f"{given} has no config.json. --qwen takes Qwen2.5-VL-3B's config and tokenizer files.")
    try:
        return given or Path(huggingface_hub.snapshot_download(QWEN, allow_patterns=_PUBLISHED))
    except Exception as error:  # the hub's client raises many kinds
        cause = f"cannot get Qwen's config and tokenizer from the hub ({type(error).__name__})"
        raise UserError(f"{cause}. Give a folder that has them with --qwen.") from None


def cached(files: Path, size: str) -> Path:
    key = keys.digest(sorted(files.glob("*.json")))
    return standin(files, records.shared_cache() / "standins" / f"{size}-{key}", size)


def standin(files: Path, folder: Path, size: str, **changes: Any) -> Path:
    """A model folder made from `files`, unless it is already there. `changes` go into the config."""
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
    generator = torch.Generator().manual_seed(0)
    for weight in policy.adapter().values():
        weight.data.copy_(0.01 * torch.randn(weight.shape, generator=generator))
