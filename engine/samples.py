"""Samples on disk, so that none is made twice: by a run that resumes, or by another run of the same base model.

A call's responses are stored whole, since the batch would have to drain at the end of each smaller piece.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import keys
import records
from engine.model import Model
from engine.refill import Job, Tally
from terminal import say
from wording.chat import Response

REHEARSED = 32  # prompts in a rehearsal
_SAMPLING_CODE = keys.code_key("policy engine/* wording/chat")


def stored(
    model: Model, generate: Callable[[Any, Job], tuple[list[Response], Tally]], prompts: Sequence[Any], job: Job
) -> list[Response]:
    """What `generate` gives for these prompts, read back if it has been stored."""
    weights = [] if model.is_base() else model.adapter().values()
    adapter = [hashlib.sha256(weight.detach().cpu().numpy().data).hexdigest() for weight in weights]

    # Greedy answers end soon, so it costs little to store the first few apart. A rehearsal takes those early.
    pieces = [prompts] if job.temperature else [prompts[:REHEARSED], prompts[REHEARSED:]]

    responses = []
    for piece in filter(None, pieces):
        key = keys.digest(list(piece), job.options(), job.label, job.seed)
        files = _files(model, adapter, key)

        # Tokens that are read again round differently. So a CPU, which can resume exactly, repeats the whole call.
        unfinished = files[0].with_suffix(".unfinished") if files and model.device != "cpu" else None

        def sample() -> dict[str, Any]:
            made, tally = generate(piece, replace(job, seed=int(key[:15], 16), unfinished=unfinished))
            return {"responses": list(map(asdict, made)), "tally": asdict(tally)}

        found = records.once_in(files, sample)
        if unfinished:
            unfinished.unlink(missing_ok=True)
        responses += [Response(**row | {"ids": tuple(row["ids"])}) for row in found["responses"]]
        model.tallies.append(Tally(**found["tally"]))

    if failures := sum(bool(response.refused) for response in responses):
        say(f"Dropped {failures} of the {len(responses):,} responses ({job.label}): the model's output was not finite.")
    return responses


def _files(model: Model, adapter: list[str], key: str) -> list[Path]:
    """The run's folder alone is enough to resume. The base's samples are also shared."""
    name = keys.digest(model.key, adapter, model.hardware, _SAMPLING_CODE, key)
    files = [model.work / "samples" / f"{name}.json"] if model.work else []
    if model.cache and model.cache != model.work and not adapter:
        maker = keys.digest(model.settings.sample_batch, keys.versions())
        files.append(model.cache / "samples" / f"{name}-{maker}.json")
    return files
