"""The size, direction and spectrum of an update, from its LoRA factors. The update itself, B A, is never formed."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from more_itertools import map_reduce
from safetensors import safe_open
from safetensors.torch import load_file
from torch import Tensor

import records
from terminal import UserError

Factors = tuple[Tensor, Tensor]  # B (out, rank), already scaled, and A (rank, in)
Update = dict[str, Factors]
_Grouping = Callable[[str], Any]  # from a matrix's name to its group


def module(key: str) -> str:
    """The same name for a matrix in an adapter and in an old or a new checkpoint: `layers.0.mlp.up_proj`."""
    return re.sub(
        r"^(?:base_model\.|model\.|language_model\.)*|(?:\.lora_[AB])?\.weight$|(?<=tower\.)vision_model\.", "", key
    )


def group(name: str) -> str:
    if re.search("merger|connector|projector|embed_vision", name):
        return "projector"
    return "vision" if name.startswith(("visual", "vision")) else "language"


def depth(name: str) -> tuple[str, int]:
    number = re.search(r"\d+", name)
    return group(name), int(number[0]) if number and group(name) != "projector" else 0


def load(adapter: Path) -> Update:
    if not adapter.exists():
        raise UserError(f"{adapter.parent} has no adapter.")
    config = records.read_json(adapter / "adapter_config.json")
    tensors = load_file(adapter / "adapter_model.safetensors")
    scale = config["lora_alpha"] / config["r"] ** (0.5 if config.get("use_rslora") else 1)
    return {
        module(key): (scale * B.double(), tensors[key.replace("lora_B", "lora_A")].double())
        for key, B in tensors.items()
        if "lora_B" in key
    }


def base_squares(folder: Path) -> dict[str, float]:
    """The squared norm of each of the base's weights, read one at a time."""
    squares: dict[str, float] = {}
    for path in folder.glob("model*.safetensors"):
        with safe_open(path, "pt") as file:
            for key in file.keys():
                if not re.search("embed_tokens|lm_head", key):  # the largest, and never adapted
                    squares[module(key)] = file.get_tensor(key).float().square().sum().item()
    return squares


def inner(x: Factors, y: Factors) -> float:
    """<B A, B' A'> is the sum of the entries of (B^T B') * (A A'^T), each only (rank, rank)."""
    return ((x[0].T @ y[0]) * (x[1] @ y[1].T)).sum().item()


def totals(values: dict[str, float], by: _Grouping) -> dict[Any, float]:
    """The sum of the values in each group of names."""
    return map_reduce(values, by, reducefunc=lambda names: sum(values[name] for name in names))


def _dot(x: Update, y: Update, by: _Grouping = group) -> dict[Any, float]:
    """The inner product of two updates in each group, over the matrices that both have."""
    return totals({name: inner(x[name], y[name]) for name in x if name in y}, by)


def size(update: Update, base: dict[str, float], by: _Grouping = group) -> dict[Any, float]:
    """|update| / |base| over the adapted matrices of each group, whose squares are summed before dividing."""
    moved = _dot(update, update, by)
    whole = totals({name: base[name] for name in update}, by)
    return {key: math.sqrt(moved[key] / whole[key]) for key in moved}


def direction(a: Update, b: Update) -> dict[str, float]:
    """The cosine between two updates, in each group that both changed."""
    ab = _dot(a, b)
    aa = _dot(a, a)
    bb = _dot(b, b)
    return {key: ab[key] / math.sqrt(aa[key] * bb[key]) for key in ab if aa[key] * bb[key]}


def spectrum(update: Update) -> dict[str, float]:
    """Effective rank, and the norm's share in the top 1 and top 1% of directions: means over the language model."""
    rows = []
    for name, (B, A) in update.items():
        sigma = torch.linalg.svdvals(torch.linalg.qr(B).R @ torch.linalg.qr(A.T).R.T)  # those of B A
        if group(name) == "language" and sigma.any():
            tops = (1, math.ceil(min(len(B), A.shape[1]) / 100))
            effective_rank = torch.special.entr(sigma / sigma.sum()).sum().exp()
            rows.append([effective_rank, *(sigma[:k].norm() / sigma.norm() for k in tops)])
    return dict(zip(("effective rank", "top 1", "top 1%"), torch.tensor(rows).mean(0).tolist())) if rows else {}
