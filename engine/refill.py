"""Sampling with a batch that stays full. It gives the same logits as a plain batch.

Every decoding step reads all of the model's weights, however few rows are left, and a plain batch waits for its longest
response. Here `generate` runs in bursts. After each, the finished rows leave and new prompts take their places.
"""

import json
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import records
from engine import memory
from engine.batch import Batch, join, prefill, read
from engine.model import NON_FINITE, Model
from terminal import UserError, counter, ran_out
from wording.chat import Prompt

_IDLE = 8  # a burst ends when one row in so many has finished. Refilling sooner would mean more, smaller prefills
_LONGEST_BURST = 128  # tokens, so that progress is saved now and then whatever the responses do
_PATIENCE = 4  # bursts before a batch that was halved is doubled again. Each lack of memory doubles this wait


@dataclass(frozen=True)
class Job:
    """How to sample."""

    seed: int
    n: int  # responses to each prompt
    temperature: float
    max_new_tokens: int
    max_pixels: int
    label: str = ""  # of the progress bar, if there is to be one
    shares: Sequence[float] = ()  # for blends, one for each of the n
    unfinished: Path | None = None  # where the tokens so far are saved now and then

    def options(self) -> dict[str, Any]:
        names = ["n", "temperature", "max_new_tokens", "max_pixels"] + ["shares"] * bool(self.shares)
        return {name: getattr(self, name) for name in names}


@dataclass
class Tally:
    """What a job cost, for the rehearsal's estimate and for the benchmarks."""

    responses: int = 0
    tokens: int = 0  # sampled, and kept
    steps: int = 0  # of decoding, each for the whole batch
    room: int = 0  # the most rows that the batch could hold
    prefill_seconds: float = 0.0
    decode_seconds: float = 0.0

    @property
    def seconds(self) -> float:
        return self.prefill_seconds + self.decode_seconds


class Refill:
    """Row r is a response to prompt r // n. Without `refills`, the batch is filled only when it is empty."""

    def __init__(
        self, model: Model, decode: Callable[..., Tensor], prompts: Sequence[Prompt], job: Job, refills: bool = True
    ) -> None:
        self.model = model
        self.decode = decode
        self.prompts = prompts
        self.job = job
        self.refills = refills
        self.n = job.n
        self.limit = job.max_new_tokens
        self.lengths = [model.full_length(prompt, job.max_pixels) for prompt in prompts]
        self.stops = torch.tensor(model.ends, device=model.device)
        self.budget = memory.sampling_budget(memory.free_bytes(model.device))

        self.tokens: list[list[int]] = [[] for _ in range(len(prompts) * job.n)]  # of each row, so far
        self.nats: list[list[float]] = [[] for _ in self.tokens]  # for blends, the surprise of each of those tokens
        self.tally = Tally()
        if job.unfinished and job.unfinished.exists():
            self.tokens, self.nats, tally = records.once(job.unfinished, self.state)
            self.tally = Tally(**tally)

        self.live: list[int] = []  # the rows that are in the batch, in its order
        self.batch: Batch | None = None
        self.patience = _PATIENCE
        self.calm = 0  # bursts since the batch last changed its size
        self.line_up()

    def run(self) -> list[list[int]]:
        """Every row's tokens, up to and with its stop."""
        if self.waiting and self.model.sampling_limit:  # an earlier call's last few rows say little about this one
            self.model.sampling_limit = max(self.model.sampling_limit, self._planned() // 2)

        saved = time.monotonic()
        with counter(len(self.tokens), self.job.label) as bar:
            while self.live or self.waiting:
                size = self.room()
                if self._fits(size):
                    self._grow()
                else:
                    self.shrink(size)
                bar.update(self.tally.responses - bar.n)
                if self.job.unfinished and time.monotonic() - saved >= self.model.settings.save_every:
                    records.write_bytes(self.job.unfinished, json.dumps(self.state()).encode())
                    saved = time.monotonic()
        return self.tokens

    def state(self) -> list[Any]:
        return [self.tokens, self.nats, asdict(self.tally)]

    def _fits(self, size: int) -> bool:
        """Refill the batch and decode a burst. False if memory ran out."""
        try:
            start = self._now()
            self.admit(size)
            filled = self._now()
            self.burst(size)
        except RuntimeError as error:
            if not ran_out(error):
                raise
            return False
        self.tally.prefill_seconds += filled - start
        self.tally.decode_seconds += self._now() - filled
        return True

    def _now(self) -> float:
        self.stops[0].item()  # waits for a GPU to catch up
        return time.perf_counter()

    def finished(self, row: int) -> bool:
        tokens = self.tokens[row]
        return len(tokens) >= self.limit or (bool(tokens) and tokens[-1] in self.model.ends)

    def line_up(self) -> None:
        """The longest prompts go first: neighbours then need little padding, and a lack of memory shows at once."""
        live = set(self.live)
        rows = [row for row in range(len(self.tokens)) if row not in live and not self.finished(row)]
        self.waiting: deque[int] = deque(sorted(rows, key=lambda row: -self.lengths[row // self.n]))

    def row_bytes(self) -> int:
        """All rows are as wide as the widest, which may run to the length limit."""
        rows = [*self.live, *islice(self.waiting, 1)]
        return self.model.row_bytes(max(self.lengths[row // self.n] for row in rows) + self.limit)

    def room(self) -> int:
        """How many rows the batch may hold."""
        return min(self._planned(), self.model.sampling_limit or self._planned())

    def _planned(self) -> int:
        """By the free memory, more rows fit as the prompts get shorter."""
        return self.model.sizes["sample"] or max(1, self.budget // self.row_bytes())

    def admit(self, size: int) -> None:
        """Prefill waiting rows into the free places. A prompt's samples come in together, and share one prefill."""
        if self.live and not self.refills:
            return
        new: list[int] = []
        while self.waiting and len(self.live) + len(new) + self.next_group(size) <= size:
            new += [self.waiting.popleft() for _ in range(self.next_group(size))]
        if new:
            self.live += new
            self.add(new)

    def add(self, rows: list[int]) -> None:
        self.batch = self.joined(self.batch, self.prompts, rows)

    def joined(self, batch: Batch | None, prompts: Sequence[Prompt], rows: list[int]) -> Batch:
        """The batch with these rows added. Rows differ if their prompts do, or if they have tokens of their own."""
        starts = [(row // self.n, tuple(self.tokens[row])) for row in rows]
        places = {start: place for place, start in enumerate(dict.fromkeys(starts))}
        to_read = [prompts[number] for number, _ in places]
        begun = [tokens for _, tokens in places]
        part = (prefill if self.refills else read)(self.model, to_read, self.job.max_pixels, begun)
        part.select([places[start] for start in starts], self.refills)
        return join([batch, part]) if batch else part

    def keep(self, places: list[int]) -> None:
        """The rows at the other places of the batch leave it."""
        self.live = [self.live[place] for place in places]
        if self.batch and places:
            self.batch.select(places, self.refills)
        else:
            self.batch = None

    def next_group(self, size: int) -> int:
        """How many rows at the head of the line belong to one prompt."""
        prompt = self.waiting[0] // self.n
        return sum(row // self.n == prompt for row in islice(self.waiting, min(size, self.n)))

    def burst(self, size: int) -> None:
        """Decode until enough rows have finished to be worth replacing, and take those out."""
        assert self.batch
        enough = max(1, len(self.live) // _IDLE)
        if self.waiting and self.refills:  # and enough for the next prompt's samples
            enough = max(enough, len(self.live) + self.next_group(size) - size)

        def enough_finished(ids: Tensor, scores: Any, **_: Any) -> Tensor:
            return (torch.isin(ids[:, -1], self.stops).sum() >= enough).expand(len(ids))  # a stop is also the padding

        # The seed depends only on how far sampling has come, so a resumed run draws the same numbers.
        torch.manual_seed((self.job.seed + 1_000_003 * self.tally.steps) % 2**63)
        left = self.limit - max(len(self.tokens[row]) for row in self.live)
        new = self.decode(self.batch, self.job.temperature, min(left, _LONGEST_BURST), enough_finished)
        self.tally.steps += new.shape[1]
        self.tally.room = max(self.tally.room, size)

        for row, tokens in zip(self.live, new.tolist()):
            for token in tokens:
                if not self.finished(row):
                    self.tokens[row].append(token)
                    self.tally.tokens += 1

        # A row that is not finite is dropped. When many are, the fault is the model's.
        if (new == self.model.ends[0]).any():  # only then, since the count goes through the whole stage
            failed = {row // self.n for row, tokens in enumerate(self.tokens) if tokens[-1:] == self.model.ends[:1]}
            if len(failed) > max(2, len(self.prompts) / 10):
                raise UserError(f"the model's output is not finite for {len(failed)} prompts. {NON_FINITE}")

        staying = [place for place, row in enumerate(self.live) if not self.finished(row)]
        self.tally.responses = len(self.tokens) - len(self.waiting) - len(staying)
        self.batch.extend(new)
        self.keep(staying)

    def shrink(self, size: int) -> None:
        """Memory ran out. The rows in the batch line up again, with the tokens that they have, for half the places."""
        in_use = min(size, len(self.live))
        self.keep([])
        self.line_up()
        self.model.sampling_limit = memory.halved(in_use)
        self.patience *= 2
        self.calm = 0

    def _grow(self) -> None:
        """The lack of memory may have been another program's doing, so a batch that was halved grows back."""
        self.calm += 1
        if self.model.sampling_limit and self.calm >= self.patience:
            self.model.sampling_limit = min(2 * self.model.sampling_limit, 2**20)
            self.calm = 0
