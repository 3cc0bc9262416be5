"""The policy π: a model that samples responses, and scores them.

The model is frozen, and has a LoRA adapter (low-rank adaptation: a small trained product B A beside each weight
matrix). Its base class, in engine/model.py, loads it and turns prompts into tensors.

A run samples through three calls, each of which uses the next:

    sample     stores the responses, so that none is sampled twice
    _generate  keeps a batch full: when some responses have ended, new prompts take their places
    _decode    samples tokens with transformers' own `generate`. This is where the distribution is set
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import records
from engine import loading, samples, shortcuts
from engine.batch import Batch
from engine.model import Model
from engine.refill import Job, Refill, Tally
from settings import Settings, defaults_for, from_config
from terminal import UserError, say
from wording.chat import Ids, Prompt, Response, Sampler


class Policy(Model):
    on_rollouts: Callable[[list[Any]], None] = staticmethod(lambda rollouts: None)  # a run records its yield by this

    # Sampling: y ~ π(· | x)

    def sample(
        self,
        prompts: Sequence[Prompt],
        label: str,
        seed: int | None = None,
        n: int = 1,
        temperature: float | None = None,
        max_new_tokens: int = 0,
        max_pixels: int = 0,
    ) -> list[Response]:
        """`n` responses to each prompt, side by side in the list. What is not given comes from the settings.

        They are stored, so that nothing is sampled twice. The label names the progress bar, and is part of the seed.
        """
        job = self._job(self.settings.seed if seed is None else seed, n, temperature, max_new_tokens, max_pixels)
        return samples.stored(self, self._generate, prompts, replace(job, label=label))

    def generate(
        self,
        prompts: Sequence[Prompt],
        seed: int,
        n: int = 1,
        temperature: float | None = None,
        max_new_tokens: int = 0,
        max_pixels: int = 0,
    ) -> list[Response]:
        """Like `sample`, but fresh."""
        return self._generate(prompts, self._job(seed, n, temperature, max_new_tokens, max_pixels))[0]

    def blend(self, pairs: Sequence[tuple[Prompt, Prompt]], shares: Sequence[float], label: str) -> list[Response]:
        """For --blends: like `sample`, from a plain prompt and a request at once. Each response has its surprise."""
        from engine.blend import Blends  # only now, since the paper's method has no need of it

        def generate(pairs: Sequence[tuple[Prompt, Prompt]], job: Job) -> tuple[list[Response], Tally]:
            with shortcuts.for_sampling(self):
                blends = Blends(self, self._decode, pairs, job, self._refills)
                responses = [self._response(tokens) for tokens in blends.run()]
            for row, response in enumerate(responses):
                responses[row] = replace(response, surprise=blends.surprise(row), share=shares[row % job.n])
            return responses, blends.tally

        job = self._job(self.settings.seed, len(shares))
        return samples.stored(self, generate, pairs, replace(job, label=label, shares=shares))

    def _job(self, seed: int, n: int, temperature: float | None = None, tokens: int = 0, pixels: int = 0) -> Job:
        s = self.settings
        temperature = s.temperature if temperature is None else temperature
        return Job(seed, n, temperature, tokens or s.max_new_tokens, pixels or s.max_pixels)

    def _generate(self, prompts: Sequence[Prompt], job: Job) -> tuple[list[Response], Tally]:
        with shortcuts.for_sampling(self):
            refill = Refill(self, self._decode, prompts, job, self._refills)
            return [self._response(tokens) for tokens in refill.run()], refill.tally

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
            return Response("", ids=(self.stops[0],), refused="not finite")
        end = next((i for i, token in enumerate(tokens) if token in self.stops), len(tokens))
        text = self.tokenizer.decode(tokens[:end]).strip()
        return Response(text, cut=end == len(tokens), ids=tuple(tokens[: end + 1]))

    @cached_property
    def _refills(self) -> bool:
        """A family that our tests do not cover is checked before its first sample, and gets plain batches."""
        if self.config.model_type in loading.TESTED:
            return True
        from engine import untested

        untested.check(self)
        return False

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


# Other policies than a run's own


def policy_of(run: Path, **changes: Any) -> Policy:
    """A finished run's model with its adapter, on whatever this machine has. `changes` go into its settings."""
    config = records.read_run(run)[0]
    s = replace(replace(from_config(config), adapter=run, device="auto", dtype="auto"), **changes)
    policy = Policy(s, None, records.shared_cache() if s.cache else None, config["model_key"])
    if policy.key != config["model_key"]:
        raise UserError(f"{s.model} is not the model that {run} was trained on.")
    return policy


def outside_model(s: Settings, learner: Policy | None = None) -> Sampler:
    """`s.reviser`, under its own defaults and whichever sampling settings the user changed."""
    name = str(s.reviser)
    usual = Settings() if s.model == "auto" else defaults_for(s.model)  # data_gen.py has no learner
    carried = ("seed", "temperature", "max_new_tokens", "max_pixels", "device", "dtype", "quantize", "sample_batch")
    changed = {key: getattr(s, key) for key in carried if getattr(s, key) != getattr(usual, key)}
    own = replace(defaults_for(name), rank=0, **changed)
    work = learner.work if learner else None
    cache = (learner.cache if learner else None) or records.shared_cache()
    if "://" in name:
        from engine.server import Server  # only now, since few runs have one

        return Server(own, s.reviser_model, [work or cache, cache])
    if own.device == "auto" and (cause := loading.why_unseen()):
        say(f"Warning: your NVIDIA GPU is not in use, so {name} will write on the CPU. {cause}")
    return Guest(Policy(own, work, cache), learner)


@dataclass
class Guest:
    """A local model that is in memory only while it writes, and never together with the learner."""

    policy: Policy
    learner: Policy | None

    def sample(self, prompts: Sequence[Prompt], label: str) -> list[Response]:
        if self.learner:
            self.learner.unload()
        responses = self.policy.sample(prompts, label)
        self.policy.unload()
        return responses
