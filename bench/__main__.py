"""`python -m bench {card,batch,speed,memory,reuse,anchor,scale}`. docs/performance.md has our figures."""

import sys
import tempfile
from contextlib import redirect_stdout
from json import dumps
from pathlib import Path
from typing import Any, Literal

import tyro

from settings import MINI, Settings
from terminal import counts, guarded, say


def main(
    what: Literal["card", "batch", "speed", "memory", "reuse", "anchor", "scale"],
    /,
    json: bool = False,
    qwen: Path | None = None,
    size: Literal["tiny", "100m", "3b", "7b"] | None = None,
    repeats: int = 3,
    tokens: int = Settings.max_new_tokens,
    sampled: int = 4,
    prompts: tuple[int, ...] = (4000, 40000),
    responses: int = 640,
    dtype: Literal["auto", "bfloat16", "float16"] = "auto",
) -> None:
    """Measure ReDraft on this machine, on its GPU if it has one.

    Args:
        what: The benchmark. Start with card, if you have a GPU.
        json: Print the figures as JSON.
        qwen: A folder with Qwen2.5-VL-3B's config and tokenizer files; by default they come from the hub.
        size: The stand-in; by default 100m for speed, 3b for card and memory, and for batch the miniature.
        repeats: Of each side of a race, for speed, reuse and anchor.
        tokens: The length of a response, for memory.
        sampled: How many of those tokens are really sampled. On a GPU, make it all of them.
        prompts: The sizes of the runs, for scale.
        responses: In the stage that is sampled, for batch.
        dtype: The precision, for card and memory. float16 is as on a T4.
    """
    from bench import batch, card, job, memory, speed
    from bench.standin import cached, qwen_files

    if what == "card":
        card.refuse_without_a_gpu()

    # Only the figures go to standard output.
    with tempfile.TemporaryDirectory() as temporary, redirect_stdout(sys.stderr):
        work = Path(temporary)
        if what == "scale":
            found = speed.scale(work, prompts)
        elif what == "reuse":
            found = job.speedup(repeats) | speed.reuse(work, repeats)
        elif what == "anchor":
            found = speed.anchor(work, repeats)
        else:
            shape = size or {"card": "3b", "memory": "3b", "speed": "100m"}.get(what)
            model = cached(qwen_files(qwen), shape) if shape else MINI
            found = {"stand-in": shape or "the miniature"}
            if what == "card":
                found |= card.measure(model, work, dtype)
            elif what == "batch":
                found |= batch.refilling(str(model), work, batch.real_lengths(responses))
            elif what == "memory":
                found |= memory.measure(model, work, tokens, min(sampled, tokens), dtype)
            else:
                found |= speed.measure(model, work, repeats)
    say(dumps(found, indent=1) if json else _as_text(found))


def _as_text(found: dict[str, Any], indent: str = "") -> str:
    lines = []
    for name, value in found.items():
        if isinstance(value, dict) and not indent:
            lines.append(f"{name}:\n{_as_text(value, '  ')}")
        else:
            lines.append(f"{indent}{name}: {counts(value) if isinstance(value, dict) else value}")
    return "\n".join(lines)


if __name__ == "__main__":
    guarded(lambda: tyro.cli(main))
