"""Pretrain the miniature from nothing. Stopped at any point, it resumes."""

import re
import shutil
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import torch
import tyro

import records
from engine.loading import this_hardware
from engine.step import Step
from keys import digest
from mini import blank
from mini.lessons import fingerprint, lessons
from objectives import surprise
from policy import Policy
from settings import MINI, defaults_for
from terminal import guarded, progress, say

SAVE_EVERY = 100  # steps


def _backward(policy: Policy, number: int) -> float:
    """Leave the gradient of one batch of lessons on the weights, and return its loss."""
    prompts, texts = zip(*lessons(number))
    step = Step(policy, number)
    policy.model.zero_grad()

    total = 0.0
    for x, y in step.micro_batches(prompts, [policy.tokens(text) for text in texts]):
        # These weights lie between a mean over tokens and a mean over responses, so that one-word answers still count.
        weights = torch.tensor([len(ids) ** -0.5 / len(prompts) for ids in y for _ in ids])
        loss = (surprise(policy, x, y) * weights).sum()
        loss.backward()
        total += loss.item()
    return total


def main(steps: int = 3600, lr: float = 3e-3, out: Path = MINI, work: Path = Path("runs/pretraining")) -> None:
    """Pretrain the miniature.

    Args:
        steps: Batches of lessons to learn from.
        lr: The peak learning rate.
        out: Where the finished model goes.
        work: Where its checkpoints are kept meanwhile.
    """
    work = work / digest(steps, lr, fingerprint(), Path(blank.__file__))
    if not (work / "blank").exists():
        with records.atomically(work / "blank") as folder:
            blank.create(folder)
    policy = Policy(replace(defaults_for("mini"), model=str(work / "blank"), dtype="float32", rank=0, micro_batch=14))
    model = policy.model
    model.set_attn_implementation("eager")  # on a CPU, the fused kernel's backward pass is slow in bfloat16
    rest = dict(model.named_parameters())
    hidden = [rest.pop(name) for name, w in list(rest.items()) if w.ndim == 2 and not re.search("embed|lm_head", name)]
    patches = rest.pop("model.visual.patch_embed.proj.weight")
    optimizers = {  # each with its share of the learning rate
        torch.optim.Muon(hidden, weight_decay=0.05, adjust_lr_fn="match_rms_adamw"): 1.0,
        torch.optim.AdamW([patches], weight_decay=0.0): 0.2,  # more makes it miss small objects
        torch.optim.AdamW(rest.values(), weight_decay=0.0, fused=True): 1.0,
    }
    parts = [model, *optimizers]
    start = 0
    if (work / "checkpoint.pt").exists():
        start, *states = torch.load(work / "checkpoint.pt", weights_only=True)
        for part, state in zip(parts, states):
            part.load_state_dict(state)
        say(f"Resuming at step {start}.")

    losses = []
    for step in progress(range(start, steps), "pretrain"):
        with torch.autocast("cpu", enabled=this_hardware(defaults_for("mini")).dtype == "bfloat16"):
            losses.append(_backward(policy, step))
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        for optimizer, share in optimizers.items():
            optimizer.param_groups[0]["lr"] = share * lr * min((step + 1) / 100, 1, 2 * (1 - step / steps))
            optimizer.step()
        if (step + 1) % SAVE_EVERY == 0:
            with records.atomically(work / "checkpoint.pt") as partial:
                torch.save([step + 1, *(part.state_dict() for part in parts)], partial)
            say(f"step {step + 1}: loss {fmean(losses[-SAVE_EVERY:]):.3f}")

    model.generation_config.update(eos_token_id=policy.stops, pad_token_id=policy.stops[1])  # for servers and exports
    model.to(torch.bfloat16).save_pretrained(out)
    policy.processor.save_pretrained(out)
    records.write_json(out / "taught.json", {"steps": steps, "lr": lr, "fingerprint": fingerprint()})
    shutil.rmtree(work)
    say(f"The miniature is in {out}: {model.num_parameters():,} parameters.")


if __name__ == "__main__":
    guarded(lambda: tyro.cli(main))
