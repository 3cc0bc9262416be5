"""One training step: what a loss may ask of it, a backward pass that fits in memory and in float16, and checkpoints."""

import json
import math
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from more_itertools import chunked
from torch import Tensor
from torch.utils.checkpoint import checkpoint

import records
from engine import memory
from engine.model import NON_FINITE, Model
from terminal import UserError, must_fit, say
from wording.chat import Ids, Prompt, Response

Stats = dict[str, Any]  # one step, as a row of the log


class Step:
    """If memory runs out or float16 overflows, the loss is computed again with the same Step."""

    def __init__(self, policy: Any, number: int) -> None:
        self.policy = policy
        self.number = number  # from 1
        self.seed = policy.settings.seed * 10**7 + number
        self.stats: dict[str, float] = {}  # whatever the loss wants in the log
        self.sampled: list[tuple[tuple[Any, ...], list[Response]]] = []

    def sample(self, prompts: Sequence[Prompt], temperature: float, n: int = 1) -> list[Response]:
        """Fresh samples from the policy as it is now, `n` for each prompt. They are made once for all attempts."""
        request = (list(prompts), temperature, n)
        for earlier, responses in self.sampled:
            if earlier == request:
                return responses
        responses = self.policy.generate(prompts, self.seed, n, temperature=temperature)
        self.sampled.append((request, responses))
        return responses

    def micro_batches(
        self, prompts: Sequence[Prompt], responses: Sequence[Ids], *others: Sequence[Any]
    ) -> Iterator[tuple[Any, ...]]:
        """These lists, cut side by side into pieces that fit in memory. Like lengths go together, to save padding."""
        rows = zip(prompts, responses, *others)
        by_length = sorted(rows, key=lambda row: self.policy.length(row[0]) + len(row[1]))
        for piece in chunked(by_length, self.policy.rows_to_score(prompts, responses)):
            yield tuple(map(list, zip(*piece)))

    def until_finite(self, backward: Callable[[float], list[float]], scale: float) -> tuple[float | None, float]:
        """Call `backward(scale)`, which returns the pieces of the loss, until its gradient fits and is finite.

        Returns the loss, which is None if there is nothing to learn from, and the scale for the next step.
        """
        lower = scale
        while values := self.policy.fitting(lambda: backward(lower)):
            gradients = [weight.grad for weight in self.policy.adapter().values() if weight.grad is not None]
            if math.isfinite(sum(values) + torch.nn.utils.get_total_norm(gradients).item()):
                torch._foreach_div_(gradients, lower)
                return sum(values), lower
            if lower == 1 or not math.isfinite(sum(values)):
                self.stats["dropped"] = 1
                say(f"The loss is not finite at step {self.number}, so that batch is dropped.")
                break
            lower /= 2  # in float16 a scaled gradient may overflow
        return None, scale


def in_slices(policy: Model, loss: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """`loss` over a few tokens at a time, recomputed for the gradient: (tokens, vocabulary) never exists whole."""
    at_once = max(1, memory.SLICE // policy.config.text_config.vocab_size)
    slices = list(zip(*(tensor.split(at_once) for tensor in tensors)))
    if len(slices) == 1:
        return loss(*tensors)
    return torch.cat([checkpoint(loss, *piece, use_reentrant=False) for piece in slices])


def mean_per_response(values: Tensor, responses: Sequence[Ids]) -> Tensor:
    """(tokens,) to (responses,)."""
    pieces = values.split([len(response) for response in responses])
    return torch.stack([piece.mean() for piece in pieces])


def adamw(policy: Model) -> torch.optim.Optimizer:
    """AdamW would make its state in its first step, where running out of memory could not be put right."""
    optimizer = torch.optim.AdamW(policy.adapter().items(), weight_decay=0.0, fused=True)
    with must_fit("the optimiser's state"):
        for weight in policy.adapter().values():
            weight.grad = torch.zeros_like(weight)  # which moves nothing
        optimizer.step()
    optimizer.zero_grad()
    for state in optimizer.state.values():
        state["step"].zero_()
    return optimizer


class Checkpoint:
    """The adapter, the optimiser's state, the log and the loss's scale, in one file. Without a path none is kept."""

    def __init__(self, path: Path | None, policy: Model, optimizer: torch.optim.Optimizer) -> None:
        self.path = path
        self.policy = policy
        self.optimizer = optimizer
        self.saved = time.monotonic()

    def load(self) -> tuple[list[Stats], float]:
        """Put the weights and the optimiser as they were. Returns the log and the scale."""
        if not (self.path and self.path.exists()):
            return [], 1024.0 if self.policy.dtype == torch.float16 else 1.0  # lifts small gradients into its range
        try:
            with safetensors.safe_open(self.path, "pt") as file:
                for name, tensor in self._tensors().items():
                    tensor.copy_(file.get_tensor(name))
                return json.loads(file.metadata()["state"])
        except safetensors.SafetensorError:
            raise UserError(f"{self.path} is damaged. Delete it to train afresh; the targets are kept.") from None

    def save(self, log: list[Stats], scale: float, now: bool) -> None:
        """Every --save-every seconds, or `now`. A model that has gone wrong is not saved over a sound one."""
        if log[-1].get("dropped") and sum(row.get("dropped", 0) for row in log[-10:]) >= 3:
            problem = f"the loss is not finite at step {len(log)}, for the third time in ten steps."
            raise UserError(f"{problem} The last checkpoint is kept. {NON_FINITE}")
        if self.path and (now or time.monotonic() - self.saved >= self.policy.settings.save_every):
            records.write_bytes(self.path, safetensors.torch.save(self._tensors(), {"state": json.dumps([log, scale])}))
            self.saved = time.monotonic()

    def _tensors(self) -> dict[str, Tensor]:
        """Each weight, and the optimiser's state for it. Nothing is copied."""
        tensors: dict[str, Tensor] = {}
        for name, weight in self.policy.adapter().items():
            state = {"weight": weight.data, **self.optimizer.state[weight]}
            tensors |= {f"{name}/{key}": value for key, value in state.items()}
        return tensors
