"""How long a run will take, from the speeds of its rehearsal."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean

import measure
from engine.tally import Tally
from runner.printing import duration
from runner.run import Run
from tasks import Example
from terminal import say

_FULL = 0.85  # the share of a refilled batch that is at work


class Estimate:
    def __init__(self, run: Run, rehearsed: int) -> None:
        s = run.settings
        self.run = run
        self.seconds = defaultdict[str, float](float)
        self.cached = 0.0  # the seconds that the cache seems to hold
        self.drafting: Tally | None = None
        self.steps = 0.0
        self._collecting: Sequence[Tally] = ()  # until the estimate has been updated

        # The run has so many times the rehearsal's prompts. Drawn data is not all there yet.
        drawn = not (s.data or s.images)
        prompts = sum(s.prompts_for(task) if drawn else len(run.dataset.train[task]) for task in s.task)
        self.held_out = sum(s.eval_n if drawn else len(run.dataset.test[task]) for task in s.task)
        self.times = prompts / rehearsed

    def sampling(self, tally: Tally, prompts: float, tokens: float) -> float:
        """Seconds to prefill and decode so many times what the tally did."""
        return prompts * tally.prefill_seconds + self._decoding(tally, tokens)

    def _decoding(self, tally: Tally, times: float) -> float:
        """A step takes as long as it moves bytes: the weights, and three times each row's keys and values."""
        if not tally.steps:
            return 0.0
        policy = self.run.policy
        weights = 2 * policy.model.num_parameters()  # 4-bit weights are unpacked on the way
        row = 3 * policy.row_bytes((tally.prompt_tokens + tally.tokens // 2) // tally.responses)

        # At the end the batch drains, as the rehearsal's did.
        steps = times * tally.tokens / (_FULL * tally.room) + tally.steps
        moved = steps * weights + times * tally.tokens * row
        return tally.decode_seconds * moved / (tally.steps * weights + tally.tokens * row)

    def update(self, tally: Tally) -> None:
        """Once a full batch of drafts has been sampled, its real speed replaces the one that was worked out."""
        if not (self._collecting and self.drafting and tally.label == "draft" and tally.responses >= tally.room):
            return
        expected = self._decoding(self.drafting, self.times) / (self.times * self.drafting.tokens)
        factor = tally.decode_seconds / tally.tokens / expected
        for rehearsed in self._collecting:
            self.seconds[_stage(rehearsed)] += (factor - 1) * self._decoding(rehearsed, self.times)
        self._collecting = ()
        say(f"With a full batch of {tally.room:,} rows. {self}")

    def collecting(self, tallies: Sequence[Tally], waited: float) -> None:
        """`waited` is the whole time of collecting, where a server wrote the revisions."""
        for tally in tallies:
            seconds = self.sampling(tally, self.times, self.times)
            self.seconds[_stage(tally)] += seconds
            self.cached += seconds * tally.stored
            waited -= 0 if tally.stored else tally.prefill_seconds + tally.decode_seconds
        if waited > 0:
            self.seconds["revise"] = self.times * waited
        self.drafting = tallies[0] if tallies else None
        self._collecting = tallies

    def training(self, seconds_each: float, collected: int) -> None:
        s = self.run.settings
        items = s.epochs * collected * self.times
        self.steps = items / s.batch
        self.seconds["train"] = items * seconds_each

    def measuring(self, retention: Tally, examples: Sequence[Example]) -> None:
        run = self.run
        s = run.settings
        answered = max(1, retention.responses)
        times = len(run.dataset.questions) / answered
        open_tokens = len(run.dataset.open_questions) * measure.OPEN_TOKENS / 2
        prior = self.sampling(retention, times, times + open_tokens / max(1, retention.tokens))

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
        later = len(run.dataset.stages())
        later += int(self.steps // s.eval_every) if s.eval_every else 0
        kl = 2 * retention.prefill_seconds * min(times, measure.KL_QUESTIONS / answered)
        self.seconds["measure"] = (1 + later) * (accuracy + prior) + later * kl
        self.cached += (accuracy + prior) * retention.stored

    def __str__(self) -> str:
        total = sum(self.seconds.values())
        stages = ", ".join(f"{stage} {duration(seconds)}" for stage, seconds in self.seconds.items())
        text = f"Estimate, from the speeds just measured: {stages}; about {duration(total)} in all."
        if self.cached:
            text += f"\n  If an earlier run left all its samples in the cache, about {duration(total - self.cached)}."
        return text


def _stage(tally: Tally) -> str:
    return "draft" if tally.label == "draft" else "revise"
