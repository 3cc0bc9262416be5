"""Meet a real GPU: load, draft, revise, train, save and resume, as on a large card and as on a 6 GB one.

The weights are random, so this tells speed and memory, and whether our code computes what plain transformers does.
"""

import platform
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

import data_gen
import keys
from bench.speed import plain_generate, timed
from bench.standin import as_if_trained
from engine import loading, memory
from engine.images import open_image
from objectives import Trainer, surprise
from policy import Policy
from runner.printing import duration
from settings import Settings
from tasks import Example
from terminal import UserError, say
from wording.chat import Ids, Prompt

_SMALL = int(5.25 * 2**30)  # the free bytes of a 6 GB card, less the CUDA context and a desktop
_RESPONSE = 211  # tokens: the mean of real responses (bench/batch.py)
_OLDEST = 850  # tokens: how far the oldest row of a refilled batch has come, by count
_ALLOWED = 0.25  # nats by which we may differ from plain transformers, since both round to 16 bits
Row = dict[str, Any]


def refuse_without_a_gpu() -> None:
    if not torch.cuda.is_available():
        cause = loading.why_unseen() or "This machine has none. `bench memory` counts on a CPU."
        raise UserError(f"`bench card` needs a CUDA GPU that PyTorch can use. {cause}")


def measure(model: Path, work: Path, dtype: Any = "auto", prompts: int = 16, tokens: int = 64, rows: int = 512) -> Row:
    """Each stage takes so many `prompts` and `tokens`, in a batch as full as the card allows, up to `rows`."""
    s = Settings(task=("jigsaw",), model=str(model), dtype=dtype, n=prompts, eval_n=1, batch=prompts)
    examples = data_gen.dataset(s, "jigsaw", work)[0]
    found: Row = {
        "card": f"{loading.this_hardware(s)}, {torch.cuda.mem_get_info()[1] / 2**30:.1f} GiB",
        "software": f"{platform.system()}, Python {platform.python_version()}, "
        + ", ".join(map(" ".join, keys.versions().items())),
    }
    checkpoint = sum(file.stat().st_size for file in model.glob("model*.safetensors"))
    greedy = []
    for name, free in {"as it is": None, "as a 6 GB card": min(_SMALL, checkpoint + 2**31)}.items():
        say(f"Trying the card {name}.", stderr=True)
        with _only(free) as ballast:
            found[name], answer = _stages(s, examples, work / name, tokens, rows, ballast)
        greedy.append(answer)

    say("Comparing with plain transformers.", stderr=True)
    return found | {"against plain transformers": _against_plain(s, examples, tokens, greedy)}


@contextmanager
def _only(free: int | None) -> Iterator[int]:
    """Take up the card's memory, as another program might, until so many bytes are free."""
    memory.release()
    size = max(0, memory.free_bytes("cuda") - free) if free else 0
    torch.cuda.set_per_process_memory_fraction(1.0)
    ballast = torch.empty(size, dtype=torch.uint8, device="cuda")
    yield size
    del ballast
    memory.release()


def _widened(prompt: Prompt) -> Prompt:
    """A run's batch is as wide as its oldest row, and the others are padded. So attention has a mask, and is slower."""
    return replace(prompt, text=prompt.text + " and" * _OLDEST)


def _stages(s: Settings, examples: list[Example], work: Path, tokens: int, rows: int, ballast: int) -> tuple[Row, Any]:
    """The figures of one pass through a run's stages, and a greedy answer with its scores."""
    policy = Policy(s, work)
    drafts = [example.prompt for example in examples]
    revisions = [example.revision_prompt(example.reference, s.templates) for example in examples]
    peaks = {}

    @contextmanager
    def peak(stage: str) -> Iterator[None]:
        torch.cuda.reset_peak_memory_stats()
        yield
        peaks[stage] = round((torch.cuda.max_memory_allocated() - ballast) / 2**30, 2)

    with peak("load"):
        policy.generate(drafts[:1], 0, max_new_tokens=2)  # loads, and warms up

    # Sampling. Each prompt gets as many samples as fill the batch that a run would have.
    seconds = {}  # for one response of a real length, with its prompt
    rates = {}
    for stage, asked in {"draft": drafts, "revise": revisions}.items():
        longest = policy.full_length(asked[0]) + s.max_new_tokens
        room = min(rows, policy.size_for("sample", memory.free_bytes("cuda"), longest))
        asked = [_widened(asked[0]), *asked[1:room]]
        policy.sizes["sample"] = room
        with peak(stage):
            policy.sample(asked, stage, n=room // len(asked), max_new_tokens=tokens)
        tally = policy.tallies[-1]
        reading = tally.prefill_seconds / len(asked)
        rate = tally.tokens / tally.decode_seconds
        seconds[stage] = reading, _RESPONSE / (0.85 * rate)  # so much of a refilled batch is at work
        rates[stage] = f"{1 / reading:.1f} prompts/s, then {rate:,.0f} tokens/s in {tally.responses} rows"

    # Training, saving, and resuming with the weights spoilt.
    pairs = [(example.prompt, example.reference) for example in examples]
    with peak("train"):
        trainer = Trainer(policy, work / "checkpoint.safetensors")
        trainer.fit(pairs[:2])
        seconds["train"] = timed(lambda: trainer.step(pairs, s.lr)) / len(pairs), 0
    rates["train"] = f"{1 / seconds['train'][0]:.2f} examples/s"
    trainer.checkpoint.save(trainer.log, trainer.scale, now=True)
    policy.save_adapter(work / "adapter")
    trained = [weight.detach().to("cpu", copy=True) for weight in policy.adapter().values()]
    trainer = None  # type: ignore[assignment]
    as_if_trained(policy)
    resumed = Trainer(policy, work / "checkpoint.safetensors").log
    if not resumed[0]["loss"] or not all(a.equal(b.cpu()) for a, b in zip(trained, policy.adapter().values())):
        raise UserError("training or resuming does not work on this card. Please report this.")

    as_if_trained(policy)
    reply = policy.generate([drafts[0], _widened(drafts[1])], 0, temperature=0, max_new_tokens=tokens // 2)[0].ids
    with torch.no_grad():
        scores = surprise(policy, drafts[:1], [reply]).tolist()

    # A default run drafts, revises and trains on 4,000 prompts. Measuring reads 2,400 and samples 1,600 responses.
    reading, writing = seconds["draft"]
    total = 4000 * sum(map(sum, seconds.values())) + 2400 * reading + 1600 * writing
    found = {"peak GiB": peaks, "on the host, GiB": round(policy.bytes_on_host / 2**30, 2), **rates}
    return found | {"a default run, estimated": duration(total)}, (reply, scores)


def _against_plain(s: Settings, examples: list[Example], tokens: int, greedy: list[tuple[Ids, list[float]]]) -> Row:
    """The same weights and adapter, as transformers and PEFT load them, with none of our fast paths."""
    policy = Policy(replace(s, sample_batch=8))
    as_if_trained(policy)
    prompts = [example.prompt for example in examples[:8]]
    policy.generate(prompts[:1], 0, max_new_tokens=2)
    ours = timed(lambda: policy.generate(prompts, 0, max_new_tokens=tokens))
    policy.unload()

    policy.model = loading.load(s, policy.folder, policy.hardware)
    as_if_trained(policy)
    plain_generate(policy, prompts[:1], 2)
    plain = timed(lambda: plain_generate(policy, prompts, tokens))

    # Random weights have near ties. So a greedy token must be the likeliest, or as good as.
    gaps = []
    margins = []
    for reply, scores in greedy:
        log_p = _plain_log_probs(policy, prompts[0], reply)  # (tokens, vocabulary)
        chosen = log_p[range(len(reply)), list(reply)]
        likeliest = log_p.index_fill(1, policy.banned.cpu(), -torch.inf).amax(1)
        gaps.append((chosen + torch.tensor(scores)).abs().mean())
        margins.append((likeliest - chosen).max())
    gap = torch.stack(gaps).max().item()
    margin = torch.stack(margins).max().item()
    if not (gap <= _ALLOWED and margin <= _ALLOWED):
        raise UserError(f"our scores differ from plain transformers' by {gap:.3f} nats, and our text by {margin:.3f}.")
    return {
        "scores differ by, nats": round(gap, 4),
        "greedy tokens fall short by at most, nats": round(margin, 4),
        f"speed-up on {len(prompts)} drafts of {tokens} tokens": round(plain / ours, 2),
    }


@torch.no_grad()
def _plain_log_probs(policy: Policy, prompt: Prompt, reply: Ids) -> torch.Tensor:
    messages = prompt.messages(lambda image: {"type": "image", "image": open_image(image)})
    inputs = policy.processor.apply_chat_template(
        messages, add_generation_prompt=True, tokenize=True, return_dict=True, return_tensors="pt"
    )
    ids = torch.tensor([reply])
    for name, tail in {"input_ids": ids, "attention_mask": torch.ones_like(ids), "mm_token_type_ids": 0 * ids}.items():
        inputs[name] = torch.cat([inputs[name], tail], 1)
    logits = policy.model(**inputs.to(policy.device), use_cache=False, logits_to_keep=len(reply) + 1).logits
    return logits[0, :-1].float().log_softmax(-1).cpu()
