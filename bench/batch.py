"""How well sampling uses a GPU: the slots at work, the decoding steps, the rows that fit, and a step's operations.

Every step reads all of the weights, however few rows are at work, so fewer steps save time. The counts are the same on
any machine. A CPU pays mostly by the row, so its seconds understate the gain.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import data_gen
import loading
from bench.lengths import real_lengths
from bench.memory import LiveTensors
from bench.speed import plain_generate, timed
from bench.standin import as_if_trained, standin
from engine import lora, memory
from engine.batch import prefill
from engine.refill import Refill
from policy import Policy
from records import Row
from settings import Settings, defaults_for
from wording.chat import Prompt

_BATCH = 32
_GPU = 24 * 10**9 - 2**29  # bytes of a 24 GB GPU, less the CUDA context


def measure(model: str, files: Path, work: Path, responses: int) -> Row:
    deep = standin(files, work / "deep", "tiny", num_hidden_layers=36)
    s = Settings(task=("jigsaw",), model=str(deep), quantize="nf4", dtype="bfloat16", n=8, eval_n=1, fast_lora=False)
    policy = Policy(s)  # without fast_lora, so that peft's own operations can be counted
    return refilling(model, work, real_lengths(responses)) | _rows(policy, files, work) | operations(policy)


# Slots and steps


class _Forcing:
    """Ends each response at its given length, and counts the steps."""

    def __init__(self, policy: Policy, lengths: Sequence[int]) -> None:
        self.left = torch.tensor(lengths)  # the tokens that each response has yet to get
        self.only_text = policy.only_text
        self.stops = policy.stops
        self.steps = 0
        self.rows: Callable[[], Sequence[int]] = list  # which responses are in the batch

    def __call__(self, ids: Tensor, logits: Tensor) -> Tensor:
        self.steps += 1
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
    ours = _Forcing(policy, lengths)
    plain = _Forcing(policy, lengths)

    plain_seconds = 0.0
    with policy.base():
        for rows in memory.batches(range(len(prompts)), _BATCH):
            plain.rows = lambda: rows
            plain_seconds += timed(lambda: plain_generate(policy, [prompts[i] for i in rows], s.max_new_tokens, plain))

    policy.only_text = ours  # type: ignore[method-assign]
    with lora.for_sampling(policy):
        refill = Refill(policy, policy._decode, prompts, seed=0, n=1)
        ours.rows = lambda: refill.live
        seconds = timed(refill.run)

    if list(map(len, refill.tokens)) != list(lengths):
        raise RuntimeError("the responses do not have the lengths that they were to be given")
    return {
        "responses": len(lengths),
        "slots_in_use": round(sum(lengths) / (_BATCH * ours.steps), 3),
        "slots_in_use_plain": round(sum(lengths) / (_BATCH * plain.steps), 3),
        "steps": ours.steps,
        "steps_plain": plain.steps,
        "steps_ratio": round(ours.steps / plain.steps, 3),
        "seconds": round(seconds, 1),
        "seconds_plain": round(plain_seconds, 1),
        "hardware": str(policy.hardware),
    }


# Rows


def _rows(policy: Policy, files: Path, work: Path) -> Row:
    """What the sizing rule gives the 3B on a free 24 GB GPU. `policy` lends its tokenizer and its image sizes."""
    s = policy.settings
    full_size = loading.outline(files).model
    budget = memory.sampling_budget(_GPU - _weight_bytes(full_size, s.rank))

    def rows(prompts: Sequence[Prompt]) -> int:
        tokens = max(map(policy.full_length, prompts)) + s.max_new_tokens
        return budget // memory.sampling_bytes(full_size.config.text_config, 2, tokens)

    examples = data_gen.dataset(s, "jigsaw", work)[0]
    return {
        "rows_drafts": rows([example.prompt for example in examples]),
        "rows_revisions": rows([example.revision_prompt(example.reference, s.templates) for example in examples]),
    }


def _weight_bytes(model: Any, rank: int) -> int:
    """The language layers in NF4, the rest in 16 bits, and the adapter with AdamW's state in 32."""
    linear = [module for module in model.modules() if isinstance(module, torch.nn.Linear)]
    quantized = sum(m.weight.numel() for m in model.language_model.modules() if isinstance(m, torch.nn.Linear))
    adapter = sum(rank * (module.in_features + module.out_features) for module in linear)
    return int(0.52 * quantized + 2 * (model.num_parameters() - quantized) + 12 * adapter)


# Operations


def operations(policy: Policy) -> Row:
    """In one decoding step: without an adapter, with it as peft computes it, and with it as we sample."""
    as_if_trained(policy)

    def in_a_step(context: AbstractContextManager) -> int:
        counts = []
        with torch.no_grad(), context:
            for steps in (1, 1, 2):  # after a warm-up, the difference leaves out what `generate` does only once
                batch = prefill(policy, [Prompt((), "Hello.")] * 2)
                with LiveTensors(policy.device) as counting:
                    policy._decode(batch, policy.settings.temperature, steps)
                counts.append(counting.operations)
        return counts[2] - counts[1]

    return {
        "operations_base": in_a_step(policy.base()),
        "operations_peft": in_a_step(policy.base(False)),
        "operations_adapter": in_a_step(lora.for_sampling(policy)),
    }
