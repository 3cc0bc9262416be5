"""Sampling with a batch that stays full. `Policy.continue_batch` is the plain version, and gives the same logits.

Every decoding step reads all of the model's weights, however few rows are left, and a plain batch waits for its longest
response. Here `generate` runs in bursts. After each, the finished rows leave and new prompts take their places.
"""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any

import torch
from more_itertools import flatten, takewhile_inclusive
from torch import Tensor

from engine import memory
from engine.batch import Batch, join, prefill, read, restored
from engine.model import NON_FINITE, Model, Tensors
from engine.tally import Tally
from terminal import UserError, ran_out
from wording.chat import Prompt

_IDLE = 8  # a burst ends when one row in so many has finished. Refilling sooner would mean more, smaller prefills
_LONGEST_BURST = 128  # tokens, so that progress is saved now and then whatever the responses do
_PATIENCE = 4  # bursts before a batch that was halved is doubled again. Each lack of memory doubles this wait


@dataclass(eq=False, repr=False)
class Refill:
    """`n` responses to each prompt. Row r is a response to prompt r // n."""

    model: Model
    decode: Callable[..., Tensor]
    prompts: Sequence[Prompt]
    seed: int
    n: int
    temperature: float | None = None
    max_new_tokens: int = 0
    max_pixels: int = 0
    progress: Any = None  # follows the bursts, and saves them (engine/samples.py)
    refills: bool = True  # if not, the batch is filled only when it is empty

    def __post_init__(self) -> None:
        model = self.model
        if self.temperature is None:
            self.temperature = model.settings.temperature
        self.limit = self.max_new_tokens or model.settings.max_new_tokens
        self.lengths = [model.full_length(prompt, self.max_pixels) for prompt in self.prompts]
        self.stops = torch.tensor(model.ends, device=model.device)
        self.budget = memory.sampling_budget(memory.free_bytes(model.device))

        self.tokens: list[list[int]] = [[] for _ in range(len(self.prompts) * self.n)]  # of each row, so far
        self.live: list[int] = []  # the rows that are in the batch, in its order
        self.batch: Batch | None = None
        self.tally = Tally()
        self.patience = _PATIENCE
        self.calm = 0  # bursts since the batch last changed its size
        self.line_up()

    def run(self) -> list[list[int]]:
        """Every row's tokens, up to and with its stop."""
        if self.progress:
            self.progress.resume(self)
        if self.waiting and self.model.sampling_limit:  # an earlier call's last few rows say little about this one
            self.model.sampling_limit = max(self.model.sampling_limit, self._planned() // 2)

        while self.live or self.waiting:
            size = self.room()
            try:
                self.admit(size)
                self.burst(size)
            except RuntimeError as error:
                if not ran_out(error):
                    raise
            else:
                self._grow()
                if self.progress:
                    self.progress.after_burst(self)
                continue
            self.shrink(size)  # out here, where the error no longer holds on to the tensors
        return self.tokens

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
            self.batch = self._joined(self.batch, self.prompts, new)

    def _joined(self, batch: Batch | None, prompts: Sequence[Prompt], rows: list[int]) -> Batch:
        """The batch with these rows added. Rows differ if their prompts do, or if they have tokens of their own."""
        starts = [(row // self.n, tuple(self.tokens[row])) for row in rows]
        distinct = list(dict.fromkeys(starts))
        to_read = [prompts[number] for number, _ in distinct]
        begun = [tokens for _, tokens in distinct]
        with self.timed("prefill_seconds"):
            part = (prefill if self.refills else read)(self.model, to_read, self.max_pixels, begun)
            part.select([distinct.index(start) for start in starts], self.refills)
            batch = join([batch, part]) if batch else part
        self.tally.prompt_tokens += sum(self.model.full_length(prompt, self.max_pixels) for prompt in to_read)
        return batch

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
        torch.manual_seed((self.seed + 1_000_003 * self.tally.steps) % 2**63)
        left = self.limit - max(len(self.tokens[row]) for row in self.live)
        with self.timed("decode_seconds"):
            new = self.decode(self.batch, self.temperature, min(left, _LONGEST_BURST), enough_finished)
        self.tally.steps += new.shape[1]
        self.tally.room = max(self.tally.room, size)

        for row, tokens in zip(self.live, new.tolist()):
            kept = list(takewhile_inclusive(lambda token: token not in self.model.ends, tokens))
            self.tokens[row] += kept
            self.tally.tokens += len(kept)

        # A row that is not finite is dropped. When many are, the fault is the model's.
        if (new == self.model.ends[0]).any():  # only then, since the count goes through the whole stage
            failed = {row // self.n for row, tokens in enumerate(self.tokens) if tokens[-1:] == self.model.ends[:1]}
            if len(failed) > max(2, len(self.prompts) / 10):
                raise UserError(f"the model's output is not finite for {len(failed)} prompts. {NON_FINITE}")

        staying = [place for place, row in enumerate(self.live) if not self.finished(row)]
        self.tally.responses = len(self.tokens) - len(self.waiting) - len(staying)
        if staying:
            self.batch.extend(new)
            self.batch.select(staying, self.refills)
        else:
            self.batch = None
        self.live = [self.live[place] for place in staying]

    def shrink(self, size: int) -> None:
        """Memory ran out. The rows in the batch line up again, with the tokens that they have, for half the places."""
        in_use = min(size, len(self.live))
        self.batch = None
        self.live = []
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

    @contextmanager
    def timed(self, field: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.stops[0].item()  # waits for a GPU to catch up
        vars(self.tally)[field] += time.perf_counter() - start

    # Stopping and going on

    def state(self) -> Tensors:
        """Every token so far. On a CPU the batch too, so that resuming is exact; a GPU's would take gigabytes."""
        state = {
            "tokens": torch.tensor(list(flatten(self.tokens)), dtype=torch.int32),
            "counts": torch.tensor([len(row) for row in self.tokens]),
        }
        if self.batch and self.model.device == "cpu" and (tensors := self.batch.tensors()):
            state |= tensors | {"live": torch.tensor(self.live)}
        return state

    def restore(self, state: Tensors, tally: Tally) -> None:
        self.tokens = [row.tolist() for row in state["tokens"].split(state["counts"].tolist())]
        self.tally = tally
        if "live" in state and len(state["live"]) <= (self.model.sizes["sample"] or len(self.tokens)):
            self.live = state["live"].tolist()
            self.batch = restored(self.model, state)
        self.line_up()
