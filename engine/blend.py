"""Sampling from two prompts at once, for --blends. redraft.py says why.

Every row is in two batches, which take the same tokens. `generate` continues the batch of requests. A logits processor
continues its twin, the batch of plain prompts, and blends the two predictions.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from more_itertools import flatten
from torch import Tensor

from engine.batch import Batch, restored
from engine.model import Tensors
from engine.refill import Refill
from engine.tally import Tally
from wording.chat import Prompt


class Blends(Refill):
    """For each pair of a plain prompt and a request, one response at each of the `shares`."""

    def __init__(
        self,
        policy: Any,
        decode: Callable[..., Tensor],
        pairs: Sequence[tuple[Prompt, Prompt]],
        shares: Sequence[float],
        **options: Any,
    ) -> None:
        self.plain_prompts, requests = zip(*pairs)
        super().__init__(policy, partial(self._decode, decode), requests, **options)
        self.log_probs = policy.log_probs
        self.shares = shares
        self.plain_length = max(policy.full_length(prompt, self.max_pixels) for prompt in self.plain_prompts)
        self.nats: list[list[float]] = [[] for _ in self.tokens]  # each token's surprise, given the plain prompt

    @property
    def plain(self) -> Batch | None:
        return self.batch and self.batch.twin

    def _decode(self, decode: Callable, batch: Batch, temperature: float, limit: int, pause: Callable) -> Tensor:
        plain = batch.twin
        assert plain
        share = torch.tensor([[self.shares[row % self.n]] for row in self.live], device=self.model.device)  # (rows, 1)
        log_p = torch.empty(0)  # the plain prompt's latest prediction: (rows, vocabulary)
        nats: list[Tensor] = []
        paused = False  # on Apple's GPU, `generate` takes one more step after a pause, and then undoes it

        def blend(ids: Tensor, logits: Tensor) -> Tensor:
            """Before a token is drawn. The logits are log π plus a constant, which the softmax removes."""
            nonlocal log_p
            if not paused:
                last = {"input_ids": plain.ids[:, -1:], "position_ids": plain.positions[..., -1:]}
                output = self.model.core(**last, attention_mask=plain.mask, cache=plain.cache, use_cache=True)
                log_p = self.log_probs(output.last_hidden_state[:, -1])
            return share * log_p + (1 - share) * logits

        def follow(ids: Tensor, scores: Any, **_: Any) -> Tensor:
            """After a token is drawn, the plain batch takes it too."""
            nonlocal paused
            if not paused:
                plain.extend(ids[:, -1:])
                nats.append(-log_p.gather(1, ids[:, -1:]))
            stop = pause(ids, scores)
            paused = bool(stop.all())
            return stop

        new = decode(batch, temperature, limit, follow, blend)
        for row, more in zip(self.live, torch.cat(nats, 1).tolist()):
            self.nats[row][len(self.tokens[row]) :] = more
        return new

    def _nats(self) -> list[list[float]]:
        """Without the padding that follows a stop."""
        return [nats[: len(tokens)] for nats, tokens in zip(self.nats, self.tokens)]

    def surprises(self) -> list[float]:
        """-log π(y | x) for each row."""
        return list(map(sum, self._nats()))

    # Whatever happens to the batch of requests happens to the plain batch too.

    def row_bytes(self) -> int:
        return super().row_bytes() + self.model.row_bytes(self.plain_length + self.limit)

    def _joined(self, batch: Batch | None, prompts: Sequence[Prompt], rows: list[int]) -> Batch:
        joined = super()._joined(batch, prompts, rows)
        joined.twin = super()._joined(batch and batch.twin, self.plain_prompts, rows)
        return joined

    def state(self) -> Tensors:
        state = super().state()
        state["nats"] = torch.tensor(list(flatten(self._nats())))
        if self.plain and "live" in state:
            state |= {f"plain {name}": tensor for name, tensor in self.plain.tensors().items()}
        return state

    def restore(self, state: Tensors, tally: Tally) -> None:
        super().restore(state, tally)
        self.nats = [row.tolist() for row in state["nats"].split(state["counts"].tolist())]
        if self.batch:
            plain = {name.removeprefix("plain "): state[name] for name in state if name.startswith("plain ")}
            self.batch.twin = restored(self.model, plain)
