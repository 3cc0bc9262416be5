"""A run's snapshots of how its model does: at the start, after each stage, and every --eval-every steps."""

from collections.abc import Sequence
from pathlib import Path

import measure
import records
from objectives import Stats
from policy import Policy
from runner.costs import Costs
from runner.data import Data


class Measures:
    def __init__(self, policy: Policy, data: Data, work: Path, costs: Costs) -> None:
        self.policy, self.data, self.work, self.costs = policy, data, work, costs
        self.snapshots: dict[int, measure.Snapshot] = {}  # by step
        self.stage_ends: dict[int, str] = {}  # the tasks of the stage that ended at a step

    def take(self, step: int) -> None:
        """A resumed run reads the snapshot back."""

        def snapshot() -> measure.Snapshot:
            return measure.snapshot(self.policy, self.data.test, self.data.questions, self.snapshots.get(0))

        self.snapshots[step] = records.once(self.work / f"measures-{step}.json", snapshot)
        self.costs.lap("measure")

    def after(self, stage: range, log: Sequence[Stats]) -> None:
        """A resumed log may reach past this stage. The snapshots that were taken along the way are read back too."""
        end = sum(row["part"] < stage.stop for row in log)
        for step in [*range(0, end, self.policy.settings.eval_every or end), end]:
            self.take(step)
        self.stage_ends[end] = "+".join(self.data.tasks_of(stage.start))
