"""A run of format 1 samples as it began: in plain batches, and in chunks that it has partly stored."""

from collections.abc import Sequence
from typing import Any

import torch

import records
from engine.memory import batches
from engine.samples import weights_key
from policy import Policy
from settings import Settings
from terminal import progress
from wording.chat import Prompt, Response


def policy_for(s: Settings, *folders: Any) -> Policy:
    return _Chunked(s, *folders) if s.format == 1 else Policy(s, *folders)


class _Chunked(Policy):
    def size_for(self, kind: str, free: int, prompt_tokens: int = 1000) -> int:
        return min(64, super().size_for(kind, free, prompt_tokens))

    def sample(self, prompts: Sequence[Prompt], label: str, seed: int | None = None, **options: Any) -> list[Response]:
        s, adapter = self.settings, weights_key(self)
        usual = {"n": 1, "temperature": s.temperature, "max_new_tokens": s.max_new_tokens, "max_pixels": s.max_pixels}
        options = usual | options
        model = records.digest(self.key, adapter, self.hardware, self.first_sample_batch, records.versions())
        folder = self.work if adapter else self.cache

        responses = []
        size = max(1, max(64, 2 * self.first_sample_batch) // options["n"])
        for chunk in progress(batches(prompts, size), label, len):
            key = records.digest(chunk, options, label, s.seed if seed is None else seed)

            def rows() -> list[tuple[str, bool]]:
                return [(r.text, r.cut) for r in self.generate(chunk, int(key[:15], 16), **options)]

            kept = records.once(folder / "samples" / f"{model}-{key}.json", rows) if folder else rows()
            responses += [Response(*row) for row in kept]
        return responses

    def generate(self, prompts: Sequence[Prompt], seed: int, n: int = 1, **options: Any) -> list[Response]:
        lengths = [self.length(prompt) for prompt in prompts]
        order = sorted(range(len(prompts) * n), key=lambda row: -lengths[row // n])

        def in_batches_of(size: int) -> list[Response]:
            torch.manual_seed(seed)
            responses: dict[int, Response] = {}
            for rows in batches(order, size // n * n or size):
                distinct = list(dict.fromkeys(row // n for row in rows))
                copies = [distinct.index(row // n) for row in rows]
                responses.update(zip(rows, self.continue_batch([prompts[i] for i in distinct], copies, **options)))
            return [responses[row] for row in sorted(responses)]

        self.model.eval()
        with torch.no_grad(), self.base(self.is_base()):
            return self.fitting("sample", in_batches_of)
