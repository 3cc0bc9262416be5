"""`python -m bench {batch,speed,memory,reuse,scale}`. docs/performance.md has our figures."""

import tempfile
from json import dumps
from pathlib import Path
from typing import Literal

import tyro

import records
from settings import MINI, Settings
from terminal import guarded, say


def main(
    what: Literal["batch", "speed", "memory", "reuse", "scale"],
    /,
    json: bool = False,
    qwen: Path | None = None,
    size: Literal["tiny", "100m", "3b", "7b"] | None = None,
    repeats: int = 3,
    tokens: int = Settings.max_new_tokens,
    sampled: int = 4,
    prompts: tuple[int, ...] = (4000, 40000),
    responses: int = 640,
    dtype: Literal["bfloat16", "float16"] = "bfloat16",
) -> None:
    """Measure ReDraft on this machine, on its GPU if it has one.

    Args:
        what: The benchmark.
        json: Print the figures as JSON.
        qwen: A folder with Qwen2.5-VL-3B's config and tokenizer files; by default they come from the hub.
        size: The stand-in; by default 100m for speed and 3b for memory. Without one, batch runs the miniature.
        repeats: Of each side of a race, for speed and reuse.
        tokens: The length of a response, for memory.
        sampled: How many of those tokens are really sampled. On a GPU, make it all of them.
        prompts: The sizes of the runs, for scale.
        responses: In the stage that is sampled, for batch.
        dtype: The precision in which a CPU counts memory. float16 is as on a T4.
    """
    from bench import batch, memory, qwen_files, speed
    from bench.standin import standin

    with tempfile.TemporaryDirectory() as temporary:
        work = Path(temporary)
        if what == "scale":
            found = speed.scale(work, prompts)
        elif what == "reuse":
            found = speed.reuse(work, repeats)
        else:
            files = qwen_files.find(qwen, work)
            key = records.digest(sorted(files.glob("*.json")))
            shape = size or {"memory": "3b", "speed": "100m"}.get(what)
            model = standin(files, records.shared_cache() / "standins" / f"{shape}-{key}", shape) if shape else MINI
            if what == "batch":
                found = batch.measure(str(model), files, work, responses)
            elif what == "memory":
                found = memory.measure(model, work, tokens, min(sampled, tokens), dtype)
            else:
                found = speed.measure(model, work, repeats)
            found["standin"] = shape or "the miniature"
            found["tokenizer"] = "made here" if files.is_relative_to(work) else "Qwen's"
    say(dumps(found, indent=1) if json else "\n".join(f"{name}: {value}" for name, value in found.items()))


if __name__ == "__main__":
    guarded(lambda: tyro.cli(main))
