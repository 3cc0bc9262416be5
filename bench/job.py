"""A small whole ReDraft run on SmolVLM's real weights, against the same job done with plain `generate` and TRL.

Each side is a process of its own, and starts with nothing cached. `python -m bench.job` is the plain side.
"""

import os
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
import transformers
from more_itertools import chunked

import data_gen
import keys
import measure
import records
from bench.speed import Row, race
from engine import loading
from engine.images import open_image
from extras.export import conversation
from settings import SMOL, defaults_for
from terminal import need
from wording.chat import Prompt

SIZES: dict[str, Any] = {"n": 32, "eval_n": 8, "retention_n": 18}  # a quarter of a default run
S = replace(defaults_for(SMOL), task=("counting",), **SIZES)


def speedup(repeats: int) -> Row:
    def alone(*command: str) -> None:
        with TemporaryDirectory() as folder:
            env = os.environ | {"REDRAFT_CACHE": folder, "PYTHONPATH": str(keys.ROOT)}
            subprocess.run([sys.executable, *command], cwd=folder, env=env, stdout=sys.stderr, check=True)

    flags = ["--task=counting", f"--model={SMOL}", *(f"--{name}={size}" for name, size in SIZES.items())]
    ours = partial(alone, str(keys.ROOT / "train.py"), *flags)
    return race("job_speedup", partial(alone, "-m", "bench.job"), ours, repeats)


class Plain:
    """As a competent user would write it: batches, 16 bits, one tile to a picture, and each picture once for a KL."""

    def __init__(self) -> None:
        hardware = loading.this_hardware(S)
        self.processor = transformers.AutoProcessor.from_pretrained(SMOL, do_image_splitting=False, do_resize=False)
        self.processor.tokenizer.padding_side = "left"
        base = transformers.AutoModelForImageTextToText.from_pretrained(
            SMOL, dtype=hardware.dtype, device_map=hardware.device
        )
        peft = need("peft", "peft")  # only now that engine/loading.py has kept it from fetching kernels
        lora = peft.LoraConfig(r=S.rank, lora_alpha=2 * S.rank, target_modules=r".*text_model.*_proj")
        self.model = peft.get_peft_model(base, lora).eval()

    def encode(self, prompts: list[Prompt], replies: list[str] | None = None) -> Any:
        texts = self.processor.apply_chat_template([p.messages() for p in prompts], add_generation_prompt=True)
        texts = [f"{text} {reply}" for text, reply in zip(texts, replies)] if replies else texts
        images = [[open_image(image) for image in prompt.images] for prompt in prompts]
        inputs = self.processor(text=texts, images=images if any(images) else None, padding=True, return_tensors="pt")
        return inputs.to(self.model.device)

    def generate(self, prompts: list[Prompt], limit: int, temperature: float = 0, n: int = 1) -> list[str]:
        sampling = {"do_sample": True, "temperature": temperature, "top_k": 0} if temperature else {}
        texts = []
        for batch in chunked(prompts, S.sample_batch // n):
            inputs = self.encode(batch)
            output = self.model.generate(**inputs, max_new_tokens=limit, num_return_sequences=n, **sampling)
            texts += self.processor.batch_decode(output[:, inputs["input_ids"].shape[1] :], skip_special_tokens=True)
        return [text.strip() for text in texts]

    @torch.no_grad()
    def log_probs(self, prompts: list[Prompt], replies: list[str], seen: Any = None) -> tuple[torch.Tensor, Any]:
        """At the replies' places, and what the tower saw. Another pass over the same prompts can take that."""
        inputs = self.encode(prompts, replies)
        if seen is not None:
            inputs = {name: inputs[name] for name in ("input_ids", "attention_mask")}
            inputs["mm_encoder_outputs"] = {"image": transformers.utils.ModelOutput(pooler_output=seen)}
        longest = max(map(len, self.processor.tokenizer(replies)["input_ids"]))
        output = self.model(**inputs, logits_to_keep=longest + 1)
        return output.logits.float().log_softmax(-1), output.image_hidden_states


def plain_job(work: Path) -> None:
    trl = need("trl", "trl")
    datasets = need("datasets", "datasets")
    data = data_gen.gather(S, work, {})
    train = data.train["counting"]
    test = data.test["counting"]
    plain = Plain()
    torch.manual_seed(0)

    def snapshot() -> list[tuple[Prompt, str]]:
        """Each measured prompt, with one reply."""
        samples = plain.generate([e.prompt for e in test], S.max_new_tokens, S.temperature, measure.SAMPLES)
        right = sum(test[i // measure.SAMPLES].accepts(sample) for i, sample in enumerate(samples))
        print(f"avg@8: {100 * right / len(samples):.1f}")
        pairs = list(zip([e.prompt for e in test], samples[:: measure.SAMPLES]))
        for questions, limit in ((data.questions, 32), (data.open_questions, measure.OPEN_TOKENS)):
            prompts = [question.example.prompt for question in questions]
            pairs += zip(prompts, plain.generate(prompts, limit))
        return pairs

    before = snapshot()

    # Keep or revise.
    drafts = plain.generate([e.prompt for e in train], S.max_new_tokens, S.temperature)
    failed = [(e, draft) for e, draft in zip(train, drafts) if not e.accepts(draft)]
    requests = [e.revision_prompt(draft, S.templates) for e, draft in failed]
    revisions = plain.generate(requests, S.max_new_tokens, S.temperature)
    repairs = [(e, draft, revision) for (e, draft), revision in zip(failed, revisions) if e.accepts(revision)]
    targets = [pair for pair in zip(train, drafts) if pair not in failed] + [(e, target) for e, _, target in repairs]

    # Closeness: the surprise of each repair's draft, revision and reference.
    for batch in chunked(repairs, S.micro_batch):
        seen = None
        for texts in zip(*((draft, revision, e.reference) for e, draft, revision in batch)):
            _, seen = plain.log_probs([e.prompt for e, _, _ in batch], list(texts), seen)

    rows = [conversation(records.to_row(e, work) | {"target": target}, work, S.max_pixels) for e, target in targets]
    table = datasets.Dataset.from_list(rows).cast_column("images", datasets.List(datasets.Image()))
    config = trl.SFTConfig(
        str(work / "trl"), per_device_train_batch_size=S.batch, num_train_epochs=S.epochs, learning_rate=S.lr,
        max_length=None, completion_only_loss=True, activation_checkpointing=False, bf16=False,
        use_cpu=plain.model.device.type == "cpu", save_strategy="no", report_to="none", disable_tqdm=True,
    )  # fmt: skip
    trl.SFTTrainer(plain.model, config, train_dataset=table, processing_class=plain.processor).train()
    plain.model.eval().save_pretrained(work / "adapter")
    plain.processor.tokenizer.padding_side = "left"

    # After training: the same measures, and the KL from the base along its replies.
    snapshot()
    for pairs in chunked(before, S.micro_batch):
        prompts, replies = map(list, zip(*pairs))
        log_p, seen = plain.log_probs(prompts, replies)
        with plain.model.disable_adapter():
            log_q, _ = plain.log_probs(prompts, replies, seen)
        print(f"KL: {(log_q.exp() * (log_q - log_p)).sum(-1).mean():.3f}")


if __name__ == "__main__":
    plain_job(Path())
