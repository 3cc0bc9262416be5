"""Samples on disk, so that none is made twice: by a run that resumes, or by another run of the same base model.

A call's responses are stored whole, since the batch would have to drain at the end of each smaller piece. Until they
are all there, the tokens so far are saved every `--save-every` seconds.
"""

import hashlib
import json
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import safetensors.torch

import records
from engine.model import Model
from engine.refill import Refill
from engine.tally import Tally
from records import Row
from settings import Settings
from terminal import counter, say
from wording.chat import Response

REHEARSED = 32  # prompts in a rehearsal
NOT_FINITE = "not finite"  # why a response is missing


def weights_key(model: Model) -> list[str]:
    """What the adapter adds to the key of a sample: nothing while it is zero."""
    weights = [] if model.is_base() else model.adapter().values()
    return [hashlib.sha256(weight.detach().cpu().numpy().data).hexdigest() for weight in weights]


def usual_options(s: Settings) -> Row:
    return {"n": 1, "temperature": s.temperature, "max_new_tokens": s.max_new_tokens, "max_pixels": s.max_pixels}


def stored(
    model: Model,
    generate: Callable[..., list[Response]],
    prompts: Sequence[Any],
    label: str,
    seed: int,
    **options: Any,
) -> list[Response]:
    """What `generate` gives for these prompts, read back if it has been stored."""
    options = usual_options(model.settings) | options

    # Greedy answers end soon, so it costs little to store the first few apart. A rehearsal takes those early.
    pieces = [prompts] if options["temperature"] else [prompts[:REHEARSED], prompts[REHEARSED:]]
    adapter = weights_key(model)

    responses = []
    for piece in filter(None, pieces):
        key = records.digest(list(piece), options, label, seed)
        files = model.sample_files(adapter, key)
        progress = _Progress(files[0].with_suffix(".safetensors") if files else None)

        def sample() -> Row:
            with counter(len(piece) * options["n"], label) as progress.bar:
                made = generate(piece, int(key[:15], 16), progress=progress, **options)
            failed = [row for row, response in enumerate(made) if response.refused]
            rows = [(response.text, response.cut, response.surprise) for response in made]
            return {"responses": rows, "failed": failed, "tally": asdict(progress.tally)}

        found = records.once_in(files, sample)
        if progress.path:
            progress.path.unlink(missing_ok=True)
        for row, (text, cut, *surprise) in enumerate(found["responses"]):
            refused = NOT_FINITE if row in found.get("failed", ()) else ""
            responses.append(Response(text, cut, (), refused, *surprise))
        model.tallies.append(replace(Tally(**found["tally"]), label=label, stored=progress.bar is None))

    if failures := sum(bool(response.refused) for response in responses):
        say(f"Dropped {failures} of the {len(responses):,} responses ({label}): the model's output was not finite.")
    return responses


class _Progress:
    """Follows one call of the sampler: counts its responses as they finish, and saves how far it has come."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.saved = time.monotonic()
        self.tally = Tally()
        self.bar: Any = None

    def resume(self, refill: Refill) -> None:
        if not (self.path and self.path.exists()):
            return
        try:
            with safetensors.safe_open(self.path, "pt") as file:
                state = {name: file.get_tensor(name).clone() for name in file.keys()}
                tally = Tally(**json.loads(file.metadata()["tally"]))
        except (safetensors.SafetensorError, FileNotFoundError):
            say(f"{self.path} is torn, so its work is done again.")
            return
        refill.restore(state, tally)

    def after_burst(self, refill: Refill) -> None:
        self.tally = refill.tally
        refill.model.on_burst(replace(refill.tally, label=self.bar.desc))
        self.bar.update(refill.tally.responses - self.bar.n)
        unfinished = refill.live or refill.waiting
        if self.path and unfinished and time.monotonic() - self.saved >= refill.model.settings.save_every:
            notes = {"tally": json.dumps(asdict(refill.tally))}
            records.write_bytes(self.path, safetensors.torch.save(refill.state(), notes))
            self.saved = time.monotonic()
