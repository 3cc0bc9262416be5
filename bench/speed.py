"""Our sampling and training against the plain ways, on the same weights, data and settings; and whole runs."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import torch
import transformers
from more_itertools import chunked

import data_gen
import train
from bench.standin import as_if_trained
from engine.anchors import anchors_for
from engine.images import open_image
from engine.pictures import sizing
from extras.export import conversation
from objectives import Trainer
from policy import Policy
from records import read_run, to_row
from settings import SMOL, Settings, defaults_for
from terminal import need, say
from wording.chat import Prompt

Row = dict[str, Any]  # figures, by name


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def race(name: str, plain: Callable[[], object], ours: Callable[[], object], repeats: int) -> Row:
    """Medians of alternating repeats, so that a busy machine slows both alike."""
    laps = [(timed(plain), timed(ours)) for _ in range(repeats)]
    theirs, mine = map(median, zip(*laps))
    say(f"{name}: {theirs / mine:.2f} ({theirs:.1f} s against {mine:.1f} s)", stderr=True)
    return {name: round(theirs / mine, 2), f"{name}_seconds": [round(theirs, 2), round(mine, 2)]}


def plain_generate(policy: Policy, prompts: Sequence[Prompt], tokens: int, forcing: Callable | None = None) -> None:
    """The loop of Qwen's model card, batched, with our sampling settings. `forcing` decides where responses end."""
    ending = {"logits_processor": [forcing], "eos_token_id": policy.stops} if forcing else {}
    for batch in chunked(prompts, policy.settings.sample_batch):
        texts = policy.processor.apply_chat_template([p.messages() for p in batch], add_generation_prompt=True)
        images = [open_image(image) for prompt in batch for image in prompt.images]
        inputs = policy.processor(text=texts, images=images, padding=True, padding_side="left", return_tensors="pt")
        options = dict(do_sample=True, temperature=policy.settings.temperature, top_k=0, pad_token_id=policy.stops[1])
        output = policy.model.generate(**inputs.to(policy.device), max_new_tokens=tokens, **options, **ending)
        policy.tokenizer.batch_decode(output[:, inputs["input_ids"].shape[1] :])


def sampling(model: Path, work: Path, repeats: int) -> Row:
    s = Settings(task=("jigsaw",), model=str(model), n=8, eval_n=1, sample_batch=8)
    policy = Policy(s)
    examples, test = data_gen.dataset(s, "jigsaw", work)

    def versus(name: str, prompts: list[Prompt], n: int, tokens: int) -> Row:
        def ours() -> None:
            responses = policy.generate(prompts, 0, n, max_new_tokens=tokens)
            assert max(len(r.ids) for r in responses) == tokens, "both sides must sample as many tokens"

        return race(name, lambda: plain_generate(policy, prompts * n, tokens), ours, repeats)

    held_out = [test[0].prompt]
    policy.generate(held_out, 0, temperature=0, max_new_tokens=2)  # loads, and warms up
    found = versus("sampling_speedup", held_out, 8, 32)
    found |= versus("sampling_speedup_200", held_out, 8, 200)
    found |= versus("draft_speedup", [e.prompt for e in examples], 1, 32)
    revisions = [e.revision_prompt(e.reference, s.templates) for e in examples]
    found |= versus("revise_speedup", revisions, 1, 32)
    found |= versus("revise_speedup_200", revisions, 1, 200)
    as_if_trained(policy)
    return found | versus("sampling_speedup_trained", held_out, 8, 32) | {"hardware": str(policy.hardware)}


def training(name: str, s: Settings, work: Path, repeats: int) -> Row:
    """One pass over the same examples, with the same adapter, precision, batch and checkpointing."""
    trl = need("trl", "trl")
    datasets = need("datasets", "datasets")
    datasets.disable_progress_bars()
    examples = data_gen.dataset(s, s.task[0], work)[0]
    ours = Policy(s, cache=work)
    theirs = Policy(replace(s, checkpointing=False, fast_lora=False))
    vars(theirs.processor.image_processor).update(sizing(theirs.processor, theirs.config, s.max_pixels))
    rows = [conversation(to_row(e, work) | {"target": e.reference}, work, s.max_pixels) for e in examples]
    config = trl.SFTConfig(
        str(work / "trl"), per_device_train_batch_size=s.batch, num_train_epochs=1, learning_rate=s.lr, max_length=None,
        completion_only_loss=True, activation_checkpointing=s.checkpointing, bf16=False, use_cpu=ours.device == "cpu",
        save_strategy="no", logging_strategy="no", report_to="none", disable_tqdm=True,
    )  # fmt: skip
    data = datasets.Dataset.from_list(rows).cast_column("images", datasets.List(datasets.Image()))
    peer = trl.SFTTrainer(theirs.model, config, train_dataset=data, processing_class=theirs.processor)
    peer.remove_callback(transformers.PrinterCallback)
    trainer = Trainer(ours)
    items = [(e.prompt, e.reference) for e in examples]
    ours.inputs([prompt for prompt, _ in items])  # stores the pictures' features where it may, as drafting would have
    return race(name, peer.train, lambda: [trainer.step(batch, s.lr) for batch in chunked(items, s.batch)], repeats)


def measure(model: Path, work: Path, repeats: int) -> Row:
    found = sampling(model, work, repeats)
    s = replace(defaults_for("mini"), task=("jigsaw",), n=480, eval_n=1)
    found |= training("training_speedup", s, work, repeats)
    s = Settings(task=("jigsaw",), model=str(model), n=2, eval_n=1, batch=2, micro_batch=2)
    return found | training("training_speedup_standin", s, work, repeats)


def reuse(work: Path, repeats: int) -> Row:
    """What stored features save on SmolVLM's real weights, in training against TRL."""
    s = replace(defaults_for(SMOL), task=("counting",), n=16, eval_n=1)
    found = training("stored_speedup", s, work, repeats)
    return found | training("unstored_speedup", replace(s, feature_gib=0), work, repeats)


def anchor(work: Path, repeats: int) -> Row:
    """How many times as long a step takes with the anchor, on SmolVLM's real weights, for long and short targets."""
    s = replace(defaults_for(SMOL), task=("counting",), n=32, eval_n=1, anchor=1)
    policy = Policy(s, cache=work)
    examples = data_gen.dataset(s, "counting", work)[0]
    prompts = [e.prompt for e in examples]
    anchors = anchors_for(policy, prompts)
    policy.inputs(prompts)  # stores the pictures' features, as drafting would have

    def one_pass(trainer: Trainer, targets: list[str]) -> None:
        for batch in chunked(zip(prompts, targets), s.batch):
            trainer.log.append(trainer.step(batch, s.lr))  # a step's number chooses its anchors

    found: Row = {"hardware": str(policy.hardware)}
    held, free = Trainer(policy, anchors=anchors), Trainer(policy)
    kinds = {"references": [e.reference for e in examples], "answers": [str(e.answer) for e in examples]}
    for kind, targets in kinds.items():
        found |= race(f"{kind}_ratio", partial(one_pass, held, targets), partial(one_pass, free, targets), repeats)
    return found


def scale(work: Path, sizes: Sequence[int]) -> Row:
    """Whole ReDraft runs on the miniature, each in a process of its own, with nothing cached."""
    return {str(n): _whole_run(work / f"run-{n}", f"--model mini --no-cache --n {n}") for n in sizes}


def _whole_run(out: Path, flags: str) -> Row:
    """ReDraft on counting. The runs of one benchmark share a cache, which is empty at first."""
    command = [sys.executable, train.__file__, "--task", "counting", "--out", str(out), *flags.split()]
    env = os.environ | {"REDRAFT_CACHE": str(out.parent)}
    seconds = round(timed(lambda: subprocess.run(command, env=env, stdout=sys.stderr, check=True)))
    machine = read_run(out)[1]["machine"]
    peak = round(1024 * (machine["peak_memory_gib"] or 0))
    return {"seconds": seconds, "peak_rss_mib": peak, "pictures_seen": machine["pictures_seen"]}
