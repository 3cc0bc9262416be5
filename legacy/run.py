"""Runs as they were released: `runner.Run` with the state of its current part, and `train.Run`, which drives itself."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import redraft
import runner
import train
from objectives import Trainer
from policy import Policy
from redraft import Rollout
from runner.trackers import tracker
from settings import Settings
from tasks import Example
from terminal import say


def start_again(out: Path) -> bool:
    """A finished run stays as it is. A stopped one must not go on from rows that we now read otherwise."""
    if not (out / "metrics.json").exists():
        aside = next(path for number in range(1, 1000) if not (path := out / f"earlier-work-{number}").exists())
        aside.mkdir()
        for pattern in ("keys", "rehearsed", "rollouts-*", "measures-*", "checkpoint.*"):
            for path in (out / "work").glob(pattern):
                path.rename(aside / path.name)
        say(f"The table now gives other examples than when this run began, so it starts again. Its work is in {aside}.")
    return True


# Members of runner.Run

part = property(lambda self: _current(self).number)
collected = property(lambda self: _current(self).rollouts)


def tasks_of(self: Any, part: int) -> Sequence[str]:
    return self.dataset.tasks_of(part)


def evaluate(self: Any, step: int) -> None:
    self.measures.take(step)


def examples(self: Any, part: int) -> list[Example]:
    self._part = runner.Part(self, part)
    return self.dataset.examples(part)


def _current(self: Any) -> runner.Part:
    """A method of the user's own is given a Part, and a loop of the user's own has the Run."""
    return self if isinstance(self, runner.Part) else vars(self).setdefault("_part", runner.Part(self, 0))


def stored(self: Any, collect: Callable, examples: Sequence[Example], *arguments: Any, **options: Any) -> list[Rollout]:
    return _current(self).stored(collect, examples, *arguments, **options)


def to_train_on(self: Any, collected: Sequence[Any]) -> list[Any]:
    self.record(_current(self).rollouts, collected, _current(self).number)
    return runner.for_trainer(collected)


class Run(runner.Run):
    def __init__(self, s: Settings, policy: Policy, out: Path) -> None:
        super().__init__(s, policy, out, train.METHODS[s.method].uses.split())
        self.s = s
        self.stages()

    def go(self) -> None:
        self.measure()
        with tracker(self.s, self.out) as self.track:
            for parts in self.stages():
                self.teach(self.dataset.tasks_of(parts.start), parts)

    def teach(self, tasks: Sequence[str], parts: range) -> None:
        for part in parts:
            items = self.collect(tasks, part)
            if not self.s.yield_only:
                self.log = Trainer(self.policy, self.checkpoint).fit(items, part, self.after_step)
        self.measure(after=parts)

    def collect(self, tasks: Sequence[str], part: int) -> list[Any]:
        self._part = runner.Part(self, part)
        share = [
            example for task in tasks for example in self.dataset.train[task][part % self.s.rounds :: self.s.rounds]
        ]
        return to_train_on(self, train.METHODS[self.s.method].collect(self._part, share))

    def roll_out(self, examples: Sequence[Example], name: str) -> list[Rollout]:
        attempts = self.s.attempts if self.s.method == "redraft" else 0
        found = redraft.collect(examples, self.policy, self.reviser, attempts, self.s.prompts, self.s.strict)
        self.record(found, [], _current(self).number)
        return found
