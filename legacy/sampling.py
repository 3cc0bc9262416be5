"""A stored run finds its samples where it left them. One of format 1 samples in plain batches, a chunk at a time."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from more_itertools import repeat_each

import records
from engine.memory import batches
from engine.samples import usual_options, weights_key
from policy import Policy
from settings import Settings
from terminal import progress
from wording.chat import Prompt, Response


def policy_for(s: Settings, *folders: Any) -> Policy:
    return {1: _Chunked, 2: _Shared}.get(s.format, Policy)(s, *folders)


class _Shared(Policy):
    def sample_files(self, adapter: list[str], key: str) -> list[Path]:
        folder = self.work if adapter else self.cache
        machine = records.digest(self.key, adapter, self.hardware, self.first_sample_batch, records.versions())
        return [folder / "samples" / f"{machine}-{key}.whole.json"] if folder else []


class _Chunked(_Shared):
    rehearses = False

    def size_for(self, kind: str, free: int, prompt_tokens: int = 1000) -> int:
        return min(64, super().size_for(kind, free, prompt_tokens))

    def sample(self, prompts: Sequence[Prompt], label: str, seed: int | None = None, **options: Any) -> list[Response]:
        s = self.settings
        adapter = weights_key(self)
        options = usual_options(s) | options

        responses = []
        size = max(1, max(64, 2 * self.first_sample_batch) // options["n"])
        for chunk in progress(batches(prompts, size), label, len):
            key = records.digest(chunk, options, label, s.seed if seed is None else seed)

            def rows() -> list[tuple[str, bool]]:
                return [(r.text, r.cut) for r in self.generate(chunk, int(key[:15], 16), **options)]

            files = [path.with_name(path.name.replace(".whole", "")) for path in self.sample_files(adapter, key)]
            responses += [Response(*row) for row in records.once_in(files, rows)]
        return responses

    def generate(self, prompts: Sequence[Prompt], seed: int, n: int = 1, **options: Any) -> list[Response]:
        longest_first = sorted(range(len(prompts)), key=lambda i: -self.length(prompts[i]))
        order = list(repeat_each(longest_first, n))  # the number of each row's prompt

        def in_batches_of(size: int) -> list[Response]:
            torch.manual_seed(seed)
            responses = []
            for rows in batches(order, size // n * n or size):
                distinct = list(dict.fromkeys(rows))
                copies = [distinct.index(i) for i in rows]
                responses += self.continue_batch([prompts[i] for i in distinct], copies, **options)
            return [responses[row] for row in np.argsort(order, kind="stable")]

        self.model.eval()
        with torch.no_grad(), self.base(self.is_base()):
            return self.fitting("sample", in_batches_of)
