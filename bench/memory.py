"""The peak of live tensors in each kind of step, weights and optimiser included."""

import gc
import re
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import data_gen
from bench.speed import Row
from bench.standin import as_if_trained
from engine.anchors import Anchor
from objectives import Loss, Trainer, cross_entropy_loss, grpo_loss, opsd_loss
from policy import Policy
from settings import Settings
from tasks import TASKS, Task
from terminal import say
from wording.chat import Prompt, Response

_CARD = 8 * 2**30 - 2**29  # free bytes of an 8 GB card, less the CUDA context
_PRODUCTS = re.compile(r"aten::(mm|addmm|bmm|convolution|_scaled_dot_product)|bitsandbytes::(gem|dequantize_4bit)")


class LiveTensors(TorchDispatchMode):
    """Adds up the storages that are alive on a device. It leaves out the CUDA context and the allocator's slack.

    A CPU would take hours over the 3B's matrix products in bfloat16. With `hollow`, each gives zeros of the right
    shape and type instead, which take the same memory.
    """

    def __init__(self, device: str, hollow: bool = False) -> None:
        super().__init__()
        self.hollow = hollow
        self.device = device
        self.sizes = dict[int, int]()
        self.now = 0
        self.peak = 0
        gc.collect()
        for thing in gc.get_objects():
            if issubclass(type(thing), torch.Tensor):
                self.add(thing)

    def add(self, tensor: torch.Tensor) -> None:
        storage = tensor.untyped_storage()
        if tensor.device.type == self.device and id(storage) not in self.sizes:
            self.sizes[id(storage)] = storage.nbytes()
            self.now += storage.nbytes()
            self.peak = max(self.peak, self.now)
            weakref.finalize(storage, self.remove, id(storage))

    def remove(self, key: int) -> None:
        self.now -= self.sizes.pop(key)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        skipped = self.hollow and _PRODUCTS.match(op.name())
        result = _zeros_for(op, args, kwargs or {}) if skipped else op(*args, **(kwargs or {}))
        for tensor in filter(torch.is_tensor, tree_leaves(result)):
            self.add(tensor)
        return result


def _zeros_for(op: Any, args: Any, kwargs: Any) -> Any:
    """What `op` would give, in shape and type, found on the meta device."""
    if op.name().endswith("_"):  # in place
        return args[0]
    args, kwargs = tree_map_only(torch.Tensor, partial(torch.empty_like, device="meta"), (args, kwargs))
    return tree_map_only(torch.Tensor, partial(torch.zeros_like, device="cpu"), op(*args, **kwargs))


class Padded(Policy):
    """Really samples a few tokens, then repeats them to full length: a CPU takes seconds for each token."""

    length_wanted = 0

    def free_on_card(self) -> float:
        return min(_CARD, super().free_on_card())

    def generate(self, *arguments: Any, **options: Any) -> list[Response]:
        samples = super().generate(*arguments, **options)
        return [Response(str(i), ids=tuple(islice(cycle(r.ids), self.length_wanted))) for i, r in enumerate(samples)]


def token_bytes(policy: Policy) -> int:
    """The keys and values of one token, in all the layers."""
    text = policy.config.text_config
    width = text.num_key_value_heads * text.hidden_size // text.num_attention_heads
    return 2 * text.num_hidden_layers * width * policy.dtype.itemsize


def measure(model: Path, work: Path, tokens: int, sampled: int, dtype: Any = "auto") -> Row:
    """With responses of `tokens` tokens, of which `sampled` are really sampled; the cache for the rest is added."""
    s = Settings(
        task=("jigsaw",), model=str(model), quantize="nf4", dtype=dtype, n=8, eval_n=1,
        micro_batch=1, anchor=1, sample_batch=8, max_new_tokens=sampled, group=2,
    )  # fmt: skip
    if not torch.cuda.is_available():  # count as on a GPU, whatever this CPU is good at
        s = replace(s, device="cpu", dtype=dtype.replace("auto", "bfloat16"))
    policy = Padded(s)
    examples = data_gen.dataset(s, "jigsaw", work)[0]
    policy.length_wanted = tokens
    hollow = policy.device == "cpu"
    policy.model  # noqa: B018 (loaded outside the count, which would hollow out the quantizing)
    first = examples[0]
    reference = policy.tokens(first.reference)
    text = policy.tokenizer.decode((reference[:-1] * tokens)[: tokens - 1])
    TASKS["first"] = Task(lambda response, _: response == "0")  # random weights earn no reward, and GRPO would skip

    def step(loss: Loss, batch: list[Any]) -> None:
        trainer.loss = loss
        if trainer.step(batch, s.lr)["loss"] is None:
            raise RuntimeError(f"the step with {loss.__name__} was skipped")

    # A CPU holds everything, so what the product would keep in host memory is taken off.
    on_host = policy.bytes_on_host if hollow else 0

    found: Row = {}

    @contextmanager
    def peak(name: str, extra: int = 0) -> Iterator[None]:
        with LiveTensors(policy.device, hollow) as live:
            yield
        found[name] = round((live.peak + extra - on_host) / 2**30, 3)
        say(f"{name}: {found[name]} GiB", stderr=True)

    config = policy.config.text_config
    unsampled = 8 * (tokens - sampled) * token_bytes(policy)
    revisions = [example.revision_prompt(text, s.templates) for example in examples]

    # A default run revises while its adapter is still zero, and only then makes AdamW's state.
    with peak("weights_gib"):
        pass
    with peak("revise_gib", unsampled):
        policy.generate(revisions, 0)
    trainer = Trainer(policy)
    as_if_trained(policy)

    # Two responses a step, so that the second runs beside the first one's gradient.
    with peak("train_gib"):
        step(cross_entropy_loss, [(example.prompt, text) for example in examples[:2]])
    found["peak_gib"] = max(found.values())

    # --anchor adds a few short responses to a step.
    states = torch.zeros(48, config.hidden_size, dtype=policy.dtype)
    trainer.anchors = [Anchor(Prompt(first.images[:1], "Describe it."), reference[:48], states)] * 4
    with peak("anchored_gib"):
        step(cross_entropy_loss, [(example.prompt, text) for example in examples[:2]])
    trainer.anchors = []

    # --rounds, OPSD and GRPO sample while they hold that state.
    with peak("opsd_gib"):
        step(opsd_loss, examples[:2])
    with peak("grpo_gib"):
        step(grpo_loss, [replace(first, task="first")])
    with peak("revise_with_state_gib", unsampled):
        policy.generate(revisions, 0)
    found["peak_with_state_gib"] = max(found.values())

    return found | {
        "on_host_gib": round(policy.bytes_on_host / 2**30, 3),
        "revision_prompt_tokens": max(map(policy.full_length, revisions)),
        "response_tokens": tokens,
        "sampled_tokens": sampled,
        "hardware": str(policy.hardware),
    }
