"""How long a run will take, from the speeds of its rehearsal."""

from collections.abc import Sequence
from statistics import fmean

import measure
from engine.tally import Tally
from runner.printing import duration
from runner.run import Run
from tasks import Example

_FULL = 0.85  # the share of a refilled batch that is at work


class Estimate:
    def __init__(self, run: Run, rehearsed: int) -> None:
        s = run.settings
        self.run = run
        self.seconds: dict[str, float] = {}
        self.cached = 0.0  # the seconds that the cache seems to hold
        self.drafting: Tally | None = None
        self.steps = 0.0

        # The run has so many times the rehearsal's prompts. Drawn data is not all there yet.
        drawn = not (s.data or s.images)
        prompts = sum(s.prompts_for(task) if drawn else len(run.train[task]) for task in s.task)
        self.held_out = sum(s.eval_n if drawn else len(run.test[task]) for task in s.task)
        self.times = prompts / rehearsed

    def sampling(self, tally: Tally, prompts: float, tokens: float) -> float:
        """Seconds to prefill and decode so many times what the tally did."""
        if not tally.steps:
            return 0.0
        # On a GPU a step costs the same however full the batch. At the end the batch drains, as the rehearsal's did.
        steps = tokens * tally.tokens / (_FULL * tally.room) + tally.steps
        by_steps = steps * tally.decode_seconds / tally.steps

        # A CPU pays partly by the step, and partly by the row.
        by_rows = tokens * tally.decode_seconds
        decoding = by_steps if self.run.policy.device == "cuda" else (by_steps * by_rows) ** 0.5
        return prompts * tally.prefill_seconds + decoding

    def collecting(self, tallies: Sequence[Tally], waited: float) -> None:
        """`waited` is the whole time of collecting, where a server wrote the revisions."""
        for tally in tallies:
            stage = "draft" if tally.label == "draft" else "revise"
            seconds = self.sampling(tally, self.times, self.times)
            self.seconds[stage] = self.seconds.get(stage, 0) + seconds
            self.cached += seconds * tally.stored
            waited -= 0 if tally.stored else tally.prefill_seconds + tally.decode_seconds
        if waited > 0:
            self.seconds["revise"] = self.times * waited
        self.drafting = tallies[0] if tallies else None

    def training(self, seconds_each: float, collected: int) -> None:
        s = self.run.settings
        items = s.epochs * collected * self.times
        self.steps = items / s.batch
        self.seconds["train"] = items * seconds_each

    def measuring(self, retention: Tally, examples: Sequence[Example]) -> None:
        run, s = self.run, self.run.settings
        times = len(run.questions) / max(1, retention.responses)
        prior = self.sampling(retention, times, times)

        # avg@8 is like drafting. Without drafts to go by, take the responses to be as long as the references.
        like = self.drafting or retention
        prompt = fmean(run.policy.full_length(example.prompt) for example in examples)
        response = like.tokens / max(1, like.responses)
        if not self.drafting:
            response = min(s.max_new_tokens, fmean(len(run.policy.tokens(e.reference)) for e in examples))
        prompts = self.held_out * prompt / max(1, like.prompt_tokens)
        tokens = self.held_out * measure.SAMPLES * response / max(1, like.tokens)
        accuracy = self.sampling(like, prompts, tokens)

        # Each later snapshot also scores the prior questions twice, for the KL.
        later = 0 if s.eval_only else len(s.task) if s.sequential else 1
        later += int(self.steps // s.eval_every) if s.eval_every else 0
        kl = 2 * retention.prefill_seconds * min(times, measure.KL_QUESTIONS / max(1, retention.responses))
        self.seconds["measure"] = (1 + later) * (accuracy + prior) + later * kl
        self.cached += (accuracy + prior) * retention.stored

    def __str__(self) -> str:
        total = sum(self.seconds.values())
        stages = ", ".join(f"{stage} {duration(seconds)}" for stage, seconds in self.seconds.items())
        text = f"Estimate, from the speeds just measured: {stages}; about {duration(total)} in all."
        if self.cached:
            text += f"\n  If an earlier run left all its samples in the cache, about {duration(total - self.cached)}."
        return text
