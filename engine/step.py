"""What a loss may ask of the training step that it is part of."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from engine import memory
from engine.model import Model
from wording.chat import Ids, Prompt, Response


class Step:
    """If memory runs out or float16 overflows, the loss is computed again with the same Step."""

    def __init__(self, policy: Any, number: int) -> None:
        self.policy = policy
        self.number = number  # from 1
        self.seed = policy.settings.seed * 10**7 + number
        self.size = 1  # of a micro-batch; set before each attempt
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
        for piece in memory.batches(by_length, self.size):
            yield tuple(map(list, zip(*piece)))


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
