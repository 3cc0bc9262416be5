"""`train.Run` as it was released: a run that drives itself."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import records
import redraft
import runner
import train
from objectives import Trainer
from policy import Policy
from redraft import Rollout
from runner import files, printing
from runner.trackers import tracker
from settings import Settings
from tasks import Example


class Run(runner.Run):
    def __init__(self, s: Settings, policy: Policy, out: Path) -> None:
        super().__init__(s, policy, out)
        self.s = s
        self.data  # noqa: B018

    def go(self) -> None:
        if self.s.yield_only:
            self.collect(self.s.task, 0)
            return
        self.evaluate(0)
        with tracker(self.s, self.out) as self.track:
            for parts in self.stages():
                self.teach(self.tasks_of(parts.start), parts)

    def teach(self, tasks: Sequence[str], parts: range) -> None:
        for part in parts:
            items = self.collect(tasks, part)
            self.log = Trainer(self.policy, self.checkpoint).fit(items, part, self.after_step)
        self.measure(after=parts)
        self.stage_ends[max(self.stage_ends)] = "+".join(tasks)

    def collect(self, tasks: Sequence[str], part: int) -> list[Any]:
        self.part, collected = part, list[Any]()
        for task in tasks:
            examples = self.train[task][part % self.s.rounds :: self.s.rounds]
            if self.s.method not in ("redraft", "rs"):
                collected += train.METHODS[self.s.method].collect(self, examples)
            elif examples:
                collected += [(r.example, r.target) for r in self.roll_out(examples, f"{task}-{part}") if r.target]
        return self.to_train_on(collected)

    def roll_out(self, examples: Sequence[Example], name: str) -> list[Rollout]:
        def rows() -> list[dict[str, Any]]:
            attempts = self.s.attempts if self.s.method == "redraft" else 0
            found = redraft.collect(examples, self.policy, self.reviser, attempts, self.s.prompts, self.s.strict)
            return [rollout.row() for rollout in found]

        stored = records.once(self.work / f"rollouts-{name}.json", rows)
        found = [Rollout(example, **row) for example, row in zip(examples, stored)]
        printing.show_yield(found, with_repair=not self.rollouts)
        self.rollouts += found
        files.write_rollouts(self.out, self.rollouts)
        return found
