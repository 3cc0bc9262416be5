"""ReDraft: a model corrects its own wrong answers with the reference in view, and trains on the corrections.

1. Sample a draft, given the question alone.
2. If the verifier accepts the draft, it is the target.
3. Otherwise sample a revision, given the question, the reference and the draft.
4. If the verifier accepts the revision, it is the target. Otherwise the prompt gives none.
5. Fine-tune on (question, target) with cross-entropy. That step is `objectives.cross_entropy`.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from tasks import TASKS, Example, Response, Sampler
from verifiers import BOX, last_box


@dataclass
class Rollout:
    """What became of one prompt."""

    example: Example
    draft: str
    revision: str | None = None
    reason: str | None = None  # why it gives no target
    flags: Sequence[str] = ()
    verified: bool = False  # the verifier accepted a revision, whether or not we then dropped it

    @property
    def outcome(self) -> str:
        return "dropped" if self.reason else "kept" if self.revision is None else "repaired"

    @property
    def target(self) -> str | None:
        return {"kept": self.draft, "repaired": self.revision}.get(self.outcome)

    def row(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "example"}


def collect(
    examples: Sequence[Example],
    policy: Sampler,
    reviser: Sampler,
    attempts: int = 1,
    prompts: str = "guided",
    strict: bool = False,
) -> list[Rollout]:
    """Steps 1 to 4. With no attempts this is rejection sampling; with a stronger model as the reviser, ReDraft*."""
    drafts = policy.sample([example.prompt for example in examples], "draft")
    rollouts = [Rollout(example, draft.text) for example, draft in zip(examples, drafts)]
    for r in rollouts:
        r.reason = None if r.example.accepts(r.draft) else "wrong draft"
    for attempt in range(1, attempts + 1):
        failed = [r for r in rollouts if r.outcome == "dropped"]
        revisions = reviser.sample([r.example.revision_prompt(r.draft, prompts) for r in failed], f"revise {attempt}")
        for r, revision in zip(failed, revisions):
            r.revision = revision.text
            r.verified |= r.example.accepts(revision.text)
            r.reason = fault(r.example, revision)
            r.flags = [] if r.reason else flags(r.example, revision.text)
            if strict and r.flags:
                r.reason = r.flags[0]
    return rollouts


def yield_of(rollouts: Sequence[Rollout]) -> dict[str, Any]:
    """In percent: Z of the drafts are accepted, r of the rest are repaired, and S = Z + (1 - Z) r give a target."""
    outcomes = Counter(rollout.outcome for rollout in rollouts)
    failed = max(1, len(rollouts) - outcomes["kept"])
    Z, r = outcomes["kept"] / len(rollouts), outcomes["repaired"] / failed
    return {
        "prompts": len(rollouts),
        "Z": 100 * Z,
        "r": 100 * r,
        "S": 100 * (Z + (1 - Z) * r),
        "r_verifier": 100 * sum(rollout.verified for rollout in rollouts) / failed,  # the paper's r
        "kept": outcomes["kept"],
        "repaired": outcomes["repaired"],
        "dropped": dict(Counter(rollout.reason for rollout in rollouts if rollout.reason).most_common()),
        "flagged": dict(Counter(flag for rollout in rollouts for flag in rollout.flags).most_common()),
    }


# The paper asks only the verifier. But a target must also read as a first answer, since it is trained as one.

BACKSTAGE = re.compile(
    r"(?<!with )(?<!in )(?<!as a )\breference\b(?! point)"
    r"|\b(?:draft|revis(?:ed|ion|ing)|correct(?:ed|ion)|i was wrong|my (?:mistake|error))\b"
    r"|\b(?:previous|earlier|original|initial|given|provided) (?:answer|attempt|response|solution)"
)
FILLER = set(
    "a an the is are it there so thus therefore final answer total correct right time of in this image".split()
)


def words(text: str) -> list[str]:
    return re.findall(r"\w+", text.lower())


def four_word_runs(text: str) -> set[tuple[str, ...]]:
    w = words(text)
    return set(zip(w, w[1:], w[2:], w[3:]))


def fault(example: Example, revision: Response) -> str | None:
    """Why a revision cannot be a target, if it cannot."""
    if revision.cut:
        return "cut off"
    if not example.accepts(revision.text):
        return "wrong answer" if BOX.search(revision.text) else "no box"
    if len(BOX.findall(revision.text)) > 1:
        return "several boxes"
    reasoning = revision.text.replace(f"{{{last_box(revision.text)}}}", " ").replace("\\boxed", " ")
    if sum(word.isalpha() and word not in FILLER for word in words(reasoning)) < 3:
        return "bare answer"
    if set(BACKSTAGE.findall(revision.text.lower())) - set(BACKSTAGE.findall(example.question.lower())):
        return "mentions the reference or draft"
    return None


def flags(example: Example, revision: str) -> list[str]:
    """Lesser faults. They are counted, and dropped only under --strict."""
    ours, theirs = four_word_runs(revision), four_word_runs(example.reference)
    found = {
        "copies the reference": len(ours & theirs) > 0.7 * len(ours),
        "contradicts its answer": TASKS[example.task].contradicts(revision, example.answer),
    }
    return [flag for flag, raised in found.items() if raised]
