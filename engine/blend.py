"""Sampling from two prompts at once, for --blends. redraft.py says why.

Every row is in two batches, which take the same tokens. `generate` continues the batch of requests. A logits processor
continues its twin, the batch of plain prompts, and blends the two predictions.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from engine.batch import Batch
from engine.refill import Job, Refill
from wording.chat import Prompt


class Blends(Refill):
    """For each pair of a plain prompt and a request, one response at each of the job's shares."""

    def __init__(
        self,
        policy: Any,
        decode: Callable[..., Tensor],
        pairs: Sequence[tuple[Prompt, Prompt]],
        job: Job,
        refills: bool,
    ) -> None:
        self.plain_prompts, requests = zip(*pairs)
        super().__init__(policy, partial(self._decode, decode), requests, job, refills)
        self.log_probs = policy.log_probs
        self.plain: Batch | None = None
        self.plain_length = max(policy.full_length(prompt, job.max_pixels) for prompt in self.plain_prompts)

    def _decode(self, decode: Callable, batch: Batch, temperature: float, limit: int, pause: Callable) -> Tensor:
        plain = self.plain
        assert plain
        shares = [[self.job.shares[row % self.n]] for row in self.live]
        share = torch.tensor(shares, device=self.model.device)  # (rows, 1)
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

    def surprise(self, row: int) -> float:
        """-log π(y | x), without the padding that follows the stop."""
        return sum(self.nats[row][: len(self.tokens[row])])

    # Whatever happens to the batch of requests happens to the plain batch too.

    def row_bytes(self) -> int:
        return super().row_bytes() + self.model.row_bytes(self.plain_length + self.limit)

    def add(self, rows: list[int]) -> None:
        super().add(rows)
        self.plain = self.joined(self.plain, self.plain_prompts, rows)

    def keep(self, places: list[int]) -> None:
        super().keep(places)
        if self.plain and places:
            self.plain.select(places, self.refills)
        else:
            self.plain = None
