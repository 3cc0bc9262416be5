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
from typing import TYPE_CHECKING, Any

from more_itertools import chunked

from signs import FILTERED, signs_in
from tasks import TASKS, Example
from terminal import UserError
from verifiers import BOX
from wording.chat import Prompt, Response, Sampler

if TYPE_CHECKING:  # reading a stored run needs no torch
    from policy import Policy


@dataclass
class Rollout:
    """What became of one prompt."""

    example: Example
    draft: str
    revision: str | None = None
    reason: str | None = None  # why it has no target yet; None if it has one
    flags: Sequence[str] = ()  # the signs that the revision shows: see signs.py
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


Choose = Callable[[Sequence[Rollout]], Rollout]  # one of a prompt's accepted revisions


def least_surprising(accepted: Sequence[Rollout]) -> Rollout:
    """Eq. 5 weighs a response by π(y | x), so take the likeliest."""
    return min(accepted, key=lambda rollout: rollout.surprise or 0)


def collect(
    examples: Sequence[Example],
    policy: "Policy",
    reviser: Sampler | None = None,
    attempts: int | None = None,
    choose: Choose = least_surprising,
) -> list[Rollout]:
    """Steps 1 to 4: keep or revise, as the policy's settings say.

    With `attempts=0` this is rejection sampling; with a stronger model as the `reviser`, the paper's ReDraft*.
    """
    s = policy.settings
    attempts = s.attempts if attempts is None else attempts
    if attempts and s.reviser and not reviser:
        raise UserError("the settings name a reviser, so pass it. `outside_model`, in policy.py, makes it.")

    # Step 1. Sample one draft for each prompt: ŷ ~ π(· | x).
    drafts = policy.sample([example.prompt for example in examples], "draft")

    # Step 2 (Eq. 5). Keep the drafts that the verifier accepts. Each is the best target there is, but they are rare.
    rollouts = []
    for example, draft in zip(examples, drafts):
        reason = None if example.is_solved_by(draft) else draft.refused or "wrong draft"
        rollouts.append(Rollout(example, draft.text, reason=reason, draft_cut=draft.cut))

    for attempt in range(1, attempts + 1):
        places = [place for place, rollout in enumerate(rollouts) if rollout.reason]
        failed = [rollouts[place] for place in places]

        # Step 3 (Eq. 7). Revise each failed draft with the reference y* in view: ỹ ~ π(· | x, y*, ŷ).
        requests = [rollout.example.revision_prompt(rollout.draft, s.templates) for rollout in failed]
        revisions = _revise(policy, reviser or policy, failed, requests, f"revise {attempt}")

        # Step 4 (Eq. 8). Restrict the revisions to C(x), the responses that the verifier accepts.
        for place, request, candidates in zip(places, requests, revisions):
            verified = [_verify(rollouts[place], revision) for revision in candidates]
            counted = [_with_signs(rollout, request, s.filters, s.strict) for rollout in verified]  # ours
            rollouts[place] = _one_of(counted, choose)  # the paper has only one

    policy.on_rollouts(rollouts)  # a run records its yield

    # Step 5 is the trainer's. A rollout that has still failed has no target.
    return rollouts


def _verify(rollout: Rollout, revision: Response) -> Rollout:
    reason = fault(rollout.example, revision)
    rollout = replace(rollout, revision=revision.text, share=revision.share, surprise=revision.surprise)
    return replace(rollout, reason=reason, verified=rollout.verified or not reason, flags=[])


def fault(example: Example, revision: Response) -> str | None:
    """Why the verifier rejects a revision, if it does. This is the paper's one check."""
    if revision.refused:
        return revision.refused
    if revision.cut:
        return "cut off"
    if example.accepts(revision.text):
        return None
    if BOX.search(example.boxed(revision.text)):
        return "wrong answer"
    return "no box" if example.boxes else "no clear answer"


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
        "r_verifier": 100 * verified / failed,  # the paper's r, whatever --filters has dropped since
        "kept": outcomes["kept"],
        "repaired": outcomes["repaired"],
        "dropped": dict(reasons.most_common()),
        "flagged": dict(flagged.most_common()),
    }


# Ours: signs


def _with_signs(rollout: Rollout, request: Prompt, filters: bool, strict: bool) -> Rollout:
    """The signs in a right revision are counted. They drop it only under --filters or --strict."""
    if rollout.reason:
        return rollout
    example = rollout.example
    revision = str(rollout.revision)
    task = TASKS[example.task]
    answer = task.in_words(example.first_answer)
    signs = signs_in(revision, rollout.draft, example.question, example.reference, request.text, answer)

    reasons = [sign for sign in signs if strict or (filters and sign in FILTERED)]
    if task.contradicts(example.boxed(revision), example.answer):  # a check that a user's own task may have
        reasons.append("contradicts its answer")
    return replace(rollout, flags=signs, reason=reasons[0] if reasons else None)


# Ours: blends


def _revise(
    policy: "Policy", reviser: Sampler, failed: list[Rollout], requests: list[Prompt], label: str
) -> list[list[Response]]:
    """Each request's revisions. The paper samples one. With --blends K there are K.

    A revision can be far from what the model would write unaided. So a blend gives the plain prompt x a share s of each
    token's log-probability, which pulls the revision towards the model's own voice:

        y_t ~ s · log π(· | x, y_<t) + (1 - s) · log π(· | x, y*, ŷ, y_<t)

    At s = 0 this is Eq. 7, and near 1 it is Eq. 5. No one share suits every task, so we try s = 0, 1/K, ..., (K - 1)/K.
    """
    K = policy.settings.blends
    if K == 1:
        return [[revision] for revision in reviser.sample(requests, label)]
    if reviser is not policy:
        raise UserError("blends are sampled by the policy itself, so they cannot go with another reviser.")
    pairs = [(rollout.example.prompt, request) for rollout, request in zip(failed, requests)]
    return list(chunked(policy.blend(pairs, [j / K for j in range(K)], label), K))


def _one_of(candidates: list[Rollout], choose: Choose) -> Rollout:
    """If none was accepted, the first stands for them: it is the paper's revision."""
    accepted = [rollout for rollout in candidates if not rollout.reason]
    chosen = choose(accepted) if accepted else candidates[0]
    return replace(chosen, verified=any(rollout.verified for rollout in candidates))
