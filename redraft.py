"""ReDraft: a model corrects its own wrong answers with the reference in view, and trains on the corrections.

1. Sample a draft, given the question alone.
2. If the verifier accepts the draft, it is the target.
3. Otherwise sample a revision, given the question, the reference and the draft.
4. If the verifier accepts the revision, it is the target. Otherwise the prompt gives none.
5. Fine-tune on (question, target) with cross-entropy: Eq. 9, which is `objectives.cross_entropy_loss`.

The best target would be a right answer that the model itself might have written (Eq. 5). A model that fails the task
almost never samples one. An accepted revision is right, and is meant to stay close to the draft. See docs/method.md.

    policy = Policy(defaults_for("auto"))
    rollouts = redraft.collect(examples, policy)
    Trainer(policy).fit([(r.example.prompt, r.target) for r in rollouts if r.target])
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from more_itertools import sliced

from settings import templates_for
from tasks import TASKS, Example, Unboxed
from terminal import UserError
from wording import filters
from wording.chat import Prompt, Response, Sampler
from wording.spelling import BOX


@dataclass
class Rollout:
    """What became of one prompt."""

    example: Example
    draft: str
    revision: str | None = None
    reason: str | None = None  # why it has no target yet; None if it has one
    flags: Sequence[str] = ()  # the revision's lesser faults
    verified: bool = False  # the verifier accepted a revision, whether or not we then dropped it
    draft_cut: bool = False  # the draft ran into the length limit
    share: float | None = None  # the plain prompt's share in the revision; 0 in the paper's method
    surprise: float | None = None  # of a blended revision: -log π(ỹ | x), in nats

    @property
    def outcome(self) -> str:
        if self.reason:
            return "dropped"
        return "kept" if self.revision is None else "repaired"

    @property
    def target(self) -> str | None:
        if self.reason:
            return None
        return self.draft if self.revision is None else self.revision

    def row(self) -> dict[str, Any]:
        """As it is stored, beside its example."""
        return {name: value for name, value in vars(self).items() if name != "example"}


def least_surprising(accepted: Sequence[Rollout]) -> Rollout:
    """Chooses among one prompt's accepted revisions. Eq. 5 weighs a response by π(y | x), so take the likeliest."""
    return min(accepted, key=lambda rollout: rollout.surprise or 0)


def collect(
    examples: Sequence[Example],
    policy: Sampler,
    reviser: Sampler | None = None,
    attempts: int = 1,
    prompts: str | None = None,
    strict: bool = False,
    filtered: bool | None = None,
    blends: int = 1,
    choose: Callable[[Sequence[Rollout]], Rollout] = least_surprising,
) -> list[Rollout]:
    """Steps 1 to 4: keep or revise.

    With `attempts=0` this is rejection sampling; with a stronger model as the `reviser`, the paper's ReDraft*.
    `prompts` names a set of revision prompts, and `filtered` turns our filters on. If either is None, the policy's
    settings decide. With several `blends`, a draft gets that many revisions at each attempt, and `choose` picks one.
    """
    if blends > 1 and reviser not in (None, policy):
        raise UserError("blends are sampled by the policy itself, so they cannot go with another reviser.")
    reviser = reviser or policy
    templates = templates_for(policy, prompts)
    if filtered is None:
        filtered = getattr(getattr(policy, "settings", None), "filters", True)

    # Step 1. Sample one draft for each prompt: ŷ ~ π(· | x).
    drafts = policy.sample([example.prompt for example in examples], "draft")

    # Step 2 (Eq. 5). Keep the drafts that the verifier accepts. Each is the best target there is, but they are rare.
    rollouts = []
    for example, draft in zip(examples, drafts):
        reason = None if example.is_solved_by(draft) else draft.refused or "wrong draft"
        rollouts.append(Rollout(example, draft.text, reason=reason, draft_cut=draft.cut))

    for attempt in range(1, attempts + 1):
        failed = {place: rollout for place, rollout in enumerate(rollouts) if rollout.reason}

        # Step 3 (Eq. 7). Revise each failed draft with the reference y* in view: ỹ ~ π(· | x, y*, ŷ).
        plain = [rollout.example.prompt for rollout in failed.values()]
        requests = [rollout.example.revision_prompt(rollout.draft, templates) for rollout in failed.values()]
        revisions = _revise(reviser, plain, requests, blends, f"revise {attempt}")

        # Step 4 (Eq. 8). Restrict the revisions to C(x), the responses that the verifier accepts.
        for place, request, by_share in zip(failed, requests, revisions):
            tries = []
            for share, revision in by_share.items():
                rollout = replace(failed[place], revision=revision.text, share=share, surprise=revision.surprise)
                _judge(rollout, revision, request, filtered, strict)
                tries.append(rollout)
            accepted = [rollout for rollout in tries if not rollout.reason]
            rollouts[place] = choose(accepted) if accepted else tries[0]
            rollouts[place].verified = any(rollout.verified for rollout in tries)

    # A run keeps the rollouts, for its yield.
    if (kept := getattr(policy, "rollouts", None)) is not None:
        kept += rollouts

    # Step 5 is the trainer's. A rollout that has still failed has no target.
    return rollouts


def _revise(
    reviser: Any, plain: list[Prompt], requests: list[Prompt], blends: int, label: str
) -> list[dict[float, Response]]:
    """Each request's revisions, by their share s. The paper samples one, at s = 0. Blends are our addition.

    A revision can be far from what the model would write unaided. So a blend gives the plain prompt x a share of each
    token's log-probability, which pulls the revision towards the model's own voice:

        y_t ~ s · log π(· | x, y_<t) + (1 - s) · log π(· | x, y*, ŷ, y_<t)

    At s = 0 this is Eq. 7, and near 1 it is Eq. 5. No one share suits every task, so we try s = 0, 1/K, ..., (K - 1)/K.
    """
    shares = [j / blends for j in range(blends)]
    if blends == 1:
        revisions = reviser.sample(requests, label)
    else:
        revisions = reviser.blend(list(zip(plain, requests)), shares, label)

    # A request's revisions stand side by side, in the order of their shares.
    return [dict(zip(shares, group)) for group in sliced(revisions, blends)]


def _judge(rollout: Rollout, revision: Response, request: Prompt, filtered: bool | None, strict: bool) -> None:
    """Note in the rollout whether its revision can be a target, and if not, why."""
    example = rollout.example
    rollout.reason = _error(example, revision)
    rollout.verified |= not rollout.reason

    # Our own checks, which the paper does not have.
    if filtered and not rollout.reason:
        rollout.reason = _filter_fault(example, revision, rollout.draft, request.text)
    rollout.flags = [] if rollout.reason else flags(example, revision.text)
    if strict and rollout.flags:
        rollout.reason = rollout.flags[0]


def _error(example: Example, revision: Response) -> str | None:
    """The paper's one check: a revision must be finished, and right."""
    if revision.refused:
        return revision.refused
    if revision.cut:
        return "cut off"
    if example.accepts(revision.text):
        return None
    if BOX.search(example.boxed(revision.text)):
        return "wrong answer"
    return "no clear answer" if isinstance(example, Unboxed) else "no box"


def fault(example: Example, revision: Response, draft: str | None = None, request: str = "") -> str | None:
    """Why a revision cannot be a target, if it cannot."""
    return _error(example, revision) or _filter_fault(example, revision, draft, request)


def _filter_fault(example: Example, revision: Response, draft: str | None, request: str) -> str | None:
    """Why our filters drop a revision that is right, if they do.

    A target is trained as a first answer, so it must read as one. The filters look only for faults that the
    `request` to revise has caused. They ignore a fault that the `draft` already had.
    """
    text = example.boxed(revision.text)
    own = example.boxed(draft or "")

    if len(BOX.findall(text)) > max(1, len(BOX.findall(own))):
        return "several boxes"

    # An unboxed question asks for no reasoning, so there a bare answer is never a fault.
    may_be_bare = isinstance(example, Unboxed) or (own and filters.is_bare(own, example.question))
    if not may_be_bare and filters.is_bare(text, example.question):
        return "bare answer"
    if filters.echoes(text, request, but=(example.question, example.reference, own)):
        return "echoes the request"
    if filters.leaks(text, example.question, own):
        return "mentions the reference or draft"
    return None


def flags(example: Example, revision: str) -> list[str]:
    """Lesser faults. They are counted, and dropped only under --strict."""
    found = []
    if filters.copies(revision, example.reference):
        found.append("copies the reference")
    if TASKS[example.task].contradicts(example.boxed(revision), example.answer):
        found.append("contradicts its answer")
    return found


def yield_of(rollouts: Sequence[Rollout]) -> dict[str, Any]:
    """How many of the prompts give a target, in percent, and why the others do not."""
    outcomes = Counter(rollout.outcome for rollout in rollouts)
    failed = max(1, len(rollouts) - outcomes["kept"])

    # Eq. 8. The yield S is never less than Z, which is all that sampling alone would give.
    Z = outcomes["kept"] / len(rollouts)  # the share of drafts accepted
    r = outcomes["repaired"] / failed  # the share of the rest repaired
    S = Z + (1 - Z) * r

    verified = sum(rollout.verified for rollout in rollouts)
    reasons = Counter(rollout.reason for rollout in rollouts if rollout.reason)
    flagged = Counter(flag for rollout in rollouts for flag in rollout.flags)
    return {
        "prompts": len(rollouts),
        "Z": 100 * Z,
        "r": 100 * r,
        "S": 100 * S,
        "r_verifier": 100 * verified / failed,  # the paper's r: before our further checks
        "kept": outcomes["kept"],
        "repaired": outcomes["repaired"],
        "dropped": dict(reasons.most_common()),
        "flagged": dict(flagged.most_common()),
    }
