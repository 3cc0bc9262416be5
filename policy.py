"""The policy π: a model that samples responses, and scores them.

The model is frozen, and has a LoRA adapter (low-rank adaptation: a small trained product B A beside each weight
matrix). Its base class, in engine/model.py, loads it and turns prompts into tensors.

A run samples through three calls, each of which uses the next:

    sample     stores the responses, so that none is sampled twice
    generate   keeps a batch full: when some responses have ended, new prompts take their places
    _decode    samples tokens with transformers' own `generate`. This is where the distribution is set
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

import loading
from engine import lora, samples
from engine.batch import Batch, prefill
from engine.model import Model
from engine.refill import Refill
from wording.chat import Ids, Prompt, Response


class Policy(Model):
    # Sampling: y ~ π(· | x)

    def sample(self, prompts: Sequence[Prompt], label: str, seed: int | None = None, **options: Any) -> list[Response]:
        """`generate`, stored so that nothing is sampled twice. The label names the progress bar, and is in the seed."""
        return samples.stored(
            self, self.generate, prompts, label, self.settings.seed if seed is None else seed, **options
        )

    def generate(self, prompts: Sequence[Prompt], seed: int, n: int = 1, **options: Any) -> list[Response]:
        """`n` responses to each prompt, side by side in the list. The options are those that `sample` names."""
        with lora.for_sampling(self):
            rows = Refill(self, self._decode, prompts, seed, n, refills=self._refills, **options).run()
        return [self._response(row) for row in rows]

    def blend(self, pairs: Sequence[tuple[Prompt, Prompt]], shares: Sequence[float], label: str) -> list[Response]:
        """For --blends: like `sample`, from a plain prompt and a request at once. Each response has its surprise."""
        from engine.blend import Blends  # only now, since the paper's method has no need of it

        def generate(pairs: Sequence[tuple[Prompt, Prompt]], seed: int, **options: Any) -> list[Response]:
            with lora.for_sampling(self):
                blends = Blends(self, self._decode, pairs, seed=seed, refills=self._refills, **options)
                rows = blends.run()
            return [replace(self._response(row), surprise=nats) for row, nats in zip(rows, blends.surprises())]

        return samples.stored(self, generate, pairs, label, self.settings.seed, n=len(shares), shares=shares)

    def _decode(
        self, batch: Batch, temperature: float, limit: int, pause: Callable | None = None, blend: Callable | None = None
    ) -> Tensor:
        """Up to `limit` more tokens for each row: (rows, tokens). At temperature 0, the likeliest ones."""
        # Sample from the whole distribution. Qwen's own defaults would make all samples the same.
        sampling = {"temperature": temperature, "top_k": 0, "top_p": 1.0} if temperature else {}
        output = self.model.generate(
            input_ids=batch.ids,
            attention_mask=batch.mask,
            position_ids=batch.positions,
            cache=batch.cache,
            max_new_tokens=limit,
            do_sample=bool(temperature),
            **sampling,
            repetition_penalty=1.0,
            eos_token_id=self.ends,
            pad_token_id=self.stops[-1],
            logits_processor=[blend, self.only_text] if blend else [self.only_text],
            stopping_criteria=[pause] if pause else [],
        )
        return output[:, batch.ids.shape[1] :]

    def _response(self, tokens: list[int]) -> Response:
        """A response ends at its first stop token. Without one, it was cut off by the length limit."""
        if self.ends[0] in tokens:  # a special token, which marks a row whose logits were not finite
            return Response("", ids=(self.stops[0],), refused=samples.NOT_FINITE)
        end = next((i for i, token in enumerate(tokens) if token in self.stops), len(tokens))
        text = self.tokenizer.decode(tokens[:end]).strip()
        return Response(text, cut=end == len(tokens), ids=tuple(tokens[: end + 1]))

    def continue_batch(
        self,
        prompts: Sequence[Prompt],
        copies: list[int],
        temperature: float,
        max_new_tokens: int = 0,
        max_pixels: int = 0,
    ) -> list[Response]:
        """One response to `prompts[i]` for each i in `copies`, in a plain batch. `generate` is tested against this."""
        batch = prefill(self, prompts, max_pixels)
        batch.select(copies)

        tokens = self._decode(batch, temperature, max_new_tokens or self.settings.max_new_tokens)
        return [self._response(row) for row in tokens.tolist()]

    @cached_property
    def _refills(self) -> bool:
        """A family that our tests do not cover is checked before its first sample."""
        if self.config.model_type in loading.TESTED:
            return True
        from engine.check import can_refill

        return can_refill(self)

    # Scoring: log π(y | x), in two halves, since the logits of a whole batch would not fit in memory

    def hidden(self, prompts: Sequence[Prompt], responses: Sequence[Ids], max_pixels: int = 0) -> Tensor:
        """The states that predict the responses' tokens, one response after another: (tokens, hidden)."""
        self.match_mode()
        inputs = self.inputs(prompts, responses, max_pixels)

        # The model is not given the mask: attention is causal, so the padding on the right reaches nothing.
        mask = inputs.pop("attention_mask")
        with self.fastest_attention():
            output = self.core(**inputs, use_cache=False)

        # The state at position t predicts the token at position t + 1. The prompt's own tokens are not scored.
        lengths = torch.tensor([[len(response)] for response in responses], device=self.device)  # (batch, 1)
        ends = mask.sum(1, keepdim=True) - 1
        starts = ends - lengths
        columns = torch.arange(mask.shape[1], device=self.device)
        return output.last_hidden_state[(starts <= columns) & (columns < ends)]

    def log_probs(self, hidden: Tensor, temperature: float = 1) -> Tensor:
        """(tokens, hidden) to (tokens, vocabulary), in float32."""
        logits = self.model.lm_head(hidden).float()
        if cap := getattr(self.config.text_config, "final_logit_softcapping", None):  # Gemma bounds its logits
            logits = cap * (logits / cap).tanh()
        return (logits / temperature).log_softmax(-1)
