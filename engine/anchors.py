"""For --anchor: prompts outside the task, the model's replies to them, and its predictions along those replies."""

from collections.abc import Sequence
from itertools import cycle, islice
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch import Tensor

import records
from terminal import UserError, progress
from wording.chat import Ids, Prompt
from wording.templates import lines

_WITH_A_PICTURE = 72  # built-in prompts, beside the 24 that have none
_TOKENS = 48  # of a reply, at most


class Anchor(NamedTuple):
    prompt: Prompt
    reply: Ids
    hidden: Tensor  # (tokens, hidden), in host memory: the states from which the starting model predicted the reply


def built_in(training: Sequence[Prompt]) -> list[Prompt]:
    """General questions about the pictures of prompts from all over the training data, and some with no picture."""
    questions = islice(cycle(lines("anchors/with-a-picture")), _WITH_A_PICTURE)
    found = []
    for number, question in enumerate(questions):
        found.append(Prompt(training[number * len(training) // _WITH_A_PICTURE].images[:1], question))
    return found + [Prompt((), question) for question in lines("anchors/without-a-picture")]


def anchors_for(
    policy: Any, training: Sequence[Prompt], own: Sequence[Prompt] = (), path: Path | None = None
) -> list[Anchor]:
    """The anchors of the model as it is now. They are kept in `path`, since that model is gone once training begins.

    A user's `own` prompts are repeated until they are at least half of all.
    """
    if any("lm_head" in name for name, weight in policy.model.named_parameters() if weight.requires_grad):
        raise UserError("--anchor needs the model's output layer to stay as it is, and this adapter trains that too.")
    usual = built_in(training)
    prompts = [*usual, *own]
    content = path.read_bytes() if path and path.exists() else _recorded(policy, prompts)
    if path and not path.exists():
        records.write_bytes(path, content)

    stored = safetensors.torch.load(content)
    found = [Anchor(x, stored[f"reply {i}"].tolist(), stored[f"hidden {i}"]) for i, x in enumerate(prompts)]
    return found + list(islice(cycle(found[len(usual) :]), max(0, len(usual) - len(own))))


def _recorded(policy: Any, prompts: Sequence[Prompt]) -> bytes:
    """The seed is fixed, so that runs share the base's replies."""
    replies = policy.sample(prompts, "anchors", seed=0, temperature=1.0, max_new_tokens=_TOKENS)
    tensors = {}
    with torch.no_grad(), policy.base(policy.is_base()):
        for i, prompt in enumerate(progress(prompts, "anchor")):
            tensors[f"reply {i}"] = torch.tensor(replies[i].ids)
            tensors[f"hidden {i}"] = policy.hidden([prompt], [replies[i].ids]).cpu()
    return safetensors.torch.save(tensors)
