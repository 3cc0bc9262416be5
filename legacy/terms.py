"""The losses as they were released: each turns a batch into weighted responses, and `backward` sums their tokens."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

import objectives
from engine.memory import batches
from engine.step import Step
from objectives import OPSD_TEMPERATURE, Stats, kl_divergence, surprise
from policy import Policy
from tasks import Example
from wording.chat import Pair, Prompt

LOSSES: dict[str, Any] = {"opsd": objectives.opsd_loss, "grpo": objectives.grpo_loss}


@dataclass(frozen=True)
class Term:
    """One response's share of a loss."""

    prompt: Prompt
    ids: Sequence[int]
    weight: float  # of each of its tokens
    teacher: Prompt | None = None  # with it a token's loss is the KL from the teacher, without it -log p


_Weighed = tuple[list[Term], Stats]  # what an objective makes of a batch


def cross_entropy(policy: Policy, batch: Sequence[Pair], seed: int = 0) -> _Weighed:
    responses = [policy.tokens(target) for _, target in batch]
    total = sum(map(len, responses))
    return [Term(prompt, ids, 1 / total) for (prompt, _), ids in zip(batch, responses)], {}


def opsd(policy: Policy, batch: Sequence[Example], seed: int) -> _Weighed:
    samples = policy.generate([e.prompt for e in batch], seed, temperature=OPSD_TEMPERATURE)
    teachers = [e.teacher_prompt(policy.settings.templates) for e in batch]
    return [Term(e.prompt, r.ids, 1 / (len(r.ids) * len(batch)), t) for e, r, t in zip(batch, samples, teachers)], {}


def grpo(policy: Policy, batch: Sequence[Example], seed: int) -> _Weighed:
    """The terms are what `grpo_loss` would have cut into micro-batches."""
    terms = []

    class Noting(Step):
        def micro_batches(self, prompts: Any, responses: Any, *others: Any) -> Iterator[tuple[Any, ...]]:
            for prompt, ids, advantage in zip(prompts, responses, *others):
                terms.append(Term(prompt, ids, advantage / (len(ids) * len(prompts))))
            return iter(())

    step = Noting(policy, 0)
    step.seed = seed
    list(objectives.grpo_loss(policy, batch, step))
    return terms, step.stats


def divergence(
    policy: Policy, terms: Sequence[Term], frozen: bool, temperature: float = 1, max_pixels: int = 0
) -> Tensor:
    teachers = [term.teacher or term.prompt for term in terms]
    prompts = [term.prompt for term in terms]
    responses = [term.ids for term in terms]
    return kl_divergence(policy, teachers, prompts, responses, frozen, temperature, max_pixels)


def _pieces(policy: Policy, terms: Sequence[Term], size: int) -> Iterator[Tensor]:
    for some in batches(sorted(terms, key=lambda term: policy.length(term.prompt) + len(term.ids)), size):
        if some[0].teacher:
            losses = divergence(policy, some, policy.settings.teacher == "base", OPSD_TEMPERATURE)
        else:
            losses = surprise(policy, [term.prompt for term in some], [term.ids for term in some])
        yield (losses * losses.new_tensor([term.weight for term in some for _ in term.ids])).sum()


def backward(policy: Policy, terms: Sequence[Term], scale: float = 1) -> float:
    """Leave the loss's gradient, times `scale`, on the weights, and return the loss."""

    def attempt(size: int) -> float:
        policy.model.zero_grad()
        total = 0.0
        for piece in _pieces(policy, terms, size):
            (scale * piece).backward()
            total += piece.item()
        return total

    return policy.fitting("score", attempt)


class _Objectives(dict[str, Callable[..., _Weighed]]):
    """An objective that a program puts here becomes the loss of that method."""

    def __setitem__(self, method: str, objective: Callable[..., _Weighed]) -> None:
        import train

        def loss(policy: Policy, batch: Any, step: Step) -> Iterator[Tensor]:
            terms, stats = objective(policy, batch, step.seed)
            step.stats |= stats
            return _pieces(policy, terms, step.size)

        super().__setitem__(method, objective)
        LOSSES[method] = loss
        if method in train.METHODS:
            train.METHODS[method] = train.METHODS[method]._replace(loss=loss)


OBJECTIVES = _Objectives(opsd=opsd, grpo=grpo)
