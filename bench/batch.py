"""How well sampling uses a GPU: the slots at work, the decoding steps, and the bytes written.

Every step reads all of the weights, however few rows are at work, so fewer steps save time. The counts are the same on
any machine. A CPU pays mostly by the row, so its seconds understate the gain.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from random import Random
from statistics import fmean
from typing import Any

import torch
from more_itertools import chunked
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

import data_gen
from bench.memory import token_bytes
from bench.speed import Row, plain_generate, timed
from engine import shortcuts
from engine.refill import Job, Refill
from policy import Policy
from settings import defaults_for

_BATCH = 32
_COPIES = ("cat", "copy_", "clone", "index", "index_select", "fill_", "constant_pad_nd")

# Tokens: responses. From 999 step-by-step answers to MathVista by Qwen2.5-VL-7B-Instruct, as WhuanY/vprm publishes
# them, rounded to 16 tokens. The last count is of all that reach 1,024.
_HISTOGRAM = {
    32: 1, 48: 15, 64: 48, 80: 76, 96: 67, 112: 73, 128: 92, 144: 76, 160: 77, 176: 69, 192: 48, 208: 55,
    224: 39, 240: 37, 256: 22, 272: 16, 288: 17, 304: 25, 320: 13, 336: 9, 352: 13, 368: 6, 384: 8, 400: 11,
    416: 3, 432: 2, 448: 5, 464: 5, 480: 12, 496: 6, 512: 2, 528: 6, 544: 5, 560: 3, 608: 1, 624: 2,
    640: 3, 672: 1, 704: 1, 736: 2, 768: 1, 784: 1, 800: 1, 832: 1, 864: 1, 1024: 22,
}  # fmt: skip


def real_lengths(count: int) -> list[int]:
    """Evenly spaced quantiles of the histogram, in a fixed random order."""
    lengths = list(Counter(_HISTOGRAM).elements())
    chosen = [lengths[int((i + 0.5) * len(lengths) / count)] for i in range(count)]
    return Random(0).sample(chosen, count)


class Written(TorchDispatchMode):
    """Adds up the bytes that are copied into tensors of the shape of keys: (rows, heads, columns, head size)."""

    def __init__(self, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.bytes = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        if op.overloadpacket.__name__ in _COPIES and result.ndim == 4 and result.shape[1] == self.heads:
            self.bytes += result.nbytes
        return result


class _Forcing:
    """Ends each response at its given length, and counts the steps."""

    def __init__(self, policy: Policy, lengths: Sequence[int]) -> None:
        self.left = torch.tensor(lengths)  # the tokens that each response has yet to get
        self.only_text = policy.only_text
        self.stops = policy.stops
        self.steps = 0
        self.widths: list[int] = []  # of the batch, at each step
        self.cells = 0  # rows times columns, over all steps
        self.rows: Callable[[], Sequence[int]] = list  # which responses are in the batch

    def __call__(self, ids: Tensor, logits: Tensor) -> Tensor:
        self.steps += 1
        self.widths.append(ids.shape[1])
        self.cells += ids.numel()
        self.left[self.rows()] -= 1
        ends = self.left[self.rows()] <= 0
        logits = self.only_text(ids, logits)
        logits[:, self.stops] = -torch.inf
        logits[ends, self.stops[0]] = 1e4
        return logits


def refilling(model: str, work: Path, lengths: Sequence[int]) -> Row:
    """A whole stage of jigsaw drafts with these lengths, to the end of its last response: ours, and a plain loop."""
    s = replace(
        defaults_for(model), task=("jigsaw",), n=len(lengths), eval_n=1,
        sample_batch=_BATCH, max_new_tokens=max(lengths),
    )  # fmt: skip
    policy = Policy(s)
    prompts = [example.prompt for example in data_gen.dataset(s, "jigsaw", work)[0]]
    policy.generate(prompts[:1], 0, max_new_tokens=2)  # loads, and warms up
    plain = _Forcing(policy, lengths)

    plain_seconds = 0.0
    with policy.base():
        for rows in chunked(range(len(prompts)), _BATCH):
            plain.rows = lambda: rows
            plain_seconds += timed(lambda: plain_generate(policy, [prompts[i] for i in rows], s.max_new_tokens, plain))

    def refilled() -> _Forcing:
        forcing = policy.only_text = _Forcing(policy, lengths)  # type: ignore[method-assign]
        with shortcuts.for_sampling(policy):
            refill = Refill(policy, policy._decode, prompts, Job(0, 1, s.temperature, s.max_new_tokens, s.max_pixels))
            forcing.rows = lambda: refill.live
            if list(map(len, refill.run())) != list(lengths):
                raise RuntimeError("the responses do not have the lengths that they were to be given")
        del policy.only_text
        return forcing

    seconds = timed(refilled)
    with Written(policy.config.text_config.num_key_value_heads) as written:
        ours = refilled()
    prompt = policy.inputs(prompts[:1])["input_ids"].shape[1]
    return {
        "responses": len(lengths),
        "slots_in_use": round(sum(lengths) / (_BATCH * ours.steps), 3),
        "slots_in_use_plain": round(sum(lengths) / (_BATCH * plain.steps), 3),
        "steps": ours.steps,
        "steps_plain": plain.steps,
        "steps_ratio": round(ours.steps / plain.steps, 3),
        "keys_and_values_written_mb": round(written.bytes / 1e6),
        "keys_and_values_joined_mb": round(ours.cells * token_bytes(policy) / 1e6),  # by torch.cat, in the same steps
        "columns": round(fmean(ours.widths)),
        "columns_in_use": round(prompt + sum(length**2 / 2 for length in lengths) / sum(lengths)),
        "seconds": round(seconds, 1),
        "seconds_plain": round(plain_seconds, 1),
        "hardware": str(policy.hardware),
    }
