"""Whether our batches give an untested family's own log-probabilities: three small prompts, against transformers."""

from collections.abc import Callable
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from engine import batch, pictures
from terminal import UserError, ran_out, say
from wording.chat import Conversation, Prompt

_REPLY = "It is a black and white shape."
_CAP = 128 * 128  # pixels


def check(policy: Any) -> None:
    """Refuse a model that we would score or sample wrongly."""
    name = f"{policy.settings.model} ({policy.config.model_type})"
    say(f"The family of {name} is untested. It is first checked against plain transformers, and samples more slowly.")
    a, b = (Image.effect_mandelbrot(size, (-2, -1, 1, 1), 20).convert("RGB") for size in ((96, 64), (64, 128)))
    prompts = [Prompt((a,), "What is this?"), Prompt((), "Count to three."), Prompt((b, a), "Which one is wider?")]
    reply = policy.tokens(_REPLY)[:4]

    def fault(compute: Callable[[], Tensor]) -> str:
        """What is wrong with the log-probabilities that it computes: (rows, tokens, vocabulary)."""
        try:
            ours = compute()
            plain = torch.stack([_plain(policy, prompt, len(reply)) for prompt in prompts[: len(ours)]])
            gap = (plain.exp() * (ours - plain).abs()).sum(-1).mean(-1).max()  # a token weighs by its probability
        except Exception as error:  # an unknown family can fail in any way
            if ran_out(error):
                raise
            return f"{error!r:.200}"
        allowed = 1e-3 if policy.hardware.dtype == "float32" else 0.25
        return "" if gap < allowed else f"our log-probabilities differ from its own by {gap:.3g}"

    if cause := fault(lambda: policy.log_probs(policy.hidden(prompts, [reply] * 3, _CAP)).view(3, len(reply), -1)):
        raise UserError(f"{name} cannot be trained here: {cause}.")
    if cause := fault(lambda: _decoded(policy, prompts, reply)):
        raise UserError(f"{name} cannot be sampled in batches here: {cause}.")


def _plain(policy: Any, prompt: Prompt, length: int) -> Tensor:
    """One whole conversation, encoded and scored by transformers alone."""
    finished = Conversation(prompt.images, _REPLY, earlier=prompt.turns)
    messages = finished.messages(lambda image: {"type": "image", "image": image})
    options = pictures.sizing(policy.processor, policy.config, _CAP)
    inputs = policy.processor.apply_chat_template(
        messages, tokenize=True, return_dict=True, return_tensors="pt", processor_kwargs=options
    )
    start = policy.inputs([prompt], max_pixels=_CAP)["input_ids"].shape[1] - 1
    logits = policy.model(**inputs.to(policy.device, policy.core.dtype)).logits
    return logits[0, start : start + length].float().log_softmax(-1)


def _decoded(policy: Any, prompts: list[Prompt], reply: list[int]) -> Tensor:
    """The first two prompts' reply, a token at a time. The third and longest prompt leaves the batch midway."""
    rows = batch.read(policy, prompts, _CAP)
    logits = []
    for number, token in enumerate(reply):
        if number == 2:
            rows.select([0, 1], trim=False)
        seen = int(rows.cache.get_seq_length())  # `generate` goes by this count
        unseen = {"input_ids": rows.ids[:, seen:], "position_ids": rows.positions[..., seen:]}
        logits.append(policy.model(**unseen, attention_mask=rows.mask, cache=rows.cache).logits[:2, -1])
        rows.extend(rows.ids.new_full((len(rows.ids), 1), token))
    return torch.stack(logits, 1).float().log_softmax(-1)
