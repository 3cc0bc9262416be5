"""A run's measures: how close its targets are, and snapshots at the start, after each stage and along the way."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import measure
import records
from engine.samples import REHEARSED
from objectives import Stats
from policy import Policy
from records import Row
from redraft import Rollout
from runner.costs import Costs
from runner.data import Data
from tasks import Example

_CLOSENESS_PROMPTS = 100  # at most. A small run scores a quarter of its prompts, so that this stays cheap
_SHADED = 3  # prompts of each task whose tokens the report shows


class Measures:
    def __init__(self, policy: Policy, data: Data, work: Path, costs: Costs) -> None:
        self.policy = policy
        self.data = data
        self.work = work
        self.costs = costs
        self.before: measure.Snapshot | None = None
        self.snapshots: dict[int, measure.Snapshot] = {}  # by step
        self.stage_ends: dict[int, str] = {}  # the tasks of the stage that ended at a step
        self.closeness: dict[str, measure.Figures] = {}  # by task
        self.shaded: dict[str, list[tuple[Example, Row]]] = {}  # by task

    def take(self, step: int) -> None:
        """A resumed run reads the snapshot back. An adapter that is only measured is compared with its base."""
        s = self.policy.settings
        if s.eval_only and s.adapter:
            with self.policy.base():
                self.before = self._snapshot("base")
        self.snapshots[step] = self._snapshot(str(step))
        self.before = self.before or self.snapshots[step]
        self.costs.lap("measure")

    def _snapshot(self, name: str) -> measure.Snapshot:
        data = self.data
        return records.once(
            self.work / f"measures-{name}.json",
            lambda: measure.snapshot(self.policy, data.test, data.questions, self.before, data.open_questions),
        )

    def after(self, stage: range, log: Sequence[Stats]) -> None:
        """A resumed log may reach past this stage. The snapshots that were taken along the way are read back too."""
        end = sum(row["part"] < stage.stop for row in log)
        for step in [*range(0, end, self.policy.settings.eval_every or end), end]:
            self.take(step)
        self.stage_ends[end] = "+".join(self.data.tasks_of(stage.start))

    def score_targets(
        self, examples: Sequence[Example], rollouts: Sequence[Rollout], collected: Sequence[Any], too_late: bool = False
    ) -> measure.Figures | None:
        """The closeness of one task's first examples. It is `too_late` once the model has been trained on them."""
        examples = examples[: min(_CLOSENESS_PROMPTS, max(REHEARSED, len(examples) // 4))]
        drafts = {id(rollout.example): rollout.draft for rollout in rollouts}
        targets = {id(item[0]): item[1] for item in collected if not isinstance(item, Example)}
        texts = []
        for e in examples:
            own = {"draft": drafts.get(id(e)), "target": targets.get(id(e)), "reference": e.reference or None}
            texts.append({kind: text for kind, text in own.items() if text is not None})

        # The file is named after its content, so a small run reads back what its rehearsal has scored.
        path = self.work / f"closeness-{records.digest(examples, texts)}.json"
        if too_late and not path.exists():
            return None
        nats = records.once(path, lambda: measure.surprises(self.policy, [e.prompt for e in examples], texts))

        # The first repairs are shown. None is picked for looking good.
        task = examples[0].task
        order = sorted(range(len(texts)), key=lambda i: texts[i].get("target") in (None, texts[i].get("draft")))
        self.shaded[task] = []
        for i in order[:_SHADED]:
            tokens = {kind: list(zip(self.policy.pieces(text), nats[i][kind])) for kind, text in texts[i].items()}
            self.shaded[task].append((examples[i], {"tokens": tokens}))
        self.closeness[task] = measure.closeness(texts, nats)
        return self.closeness[task]
