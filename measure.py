"""Gain and forgetting, with 95% intervals over prompts."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import torch

from objectives import Term, divergence
from policy import Policy, batches
from records import Row
from sources.retention import Question
from tasks import Example
from terminal import progress

SAMPLES = 8  # the 8 of avg@8
KL_QUESTIONS = 400  # at most
Strata = Mapping[str, Mapping[str, Sequence[float]]]  # skill -> category -> a score for each prompt


def snapshot(
    policy: Policy, tests: Mapping[str, Sequence[Example]], questions: Sequence[Question], start: Row | None
) -> Row:
    """How the model does now, prompt by prompt. The seed is fixed, so runs share the base's samples."""
    right = {}
    for task, examples in tests.items():
        groups = batches(policy.sample([e.prompt for e in examples], f"avg@8 {task}", seed=0, n=SAMPLES), SAMPLES)
        right[task] = [sum(e.accepts(r.text) for r in group) / SAMPLES for e, group in zip(examples, groups)]
    options = {"temperature": 0, "max_new_tokens": 32, "max_pixels": policy.settings.retention_pixels}
    answers = [r.text for r in policy.sample([q.example.prompt for q in questions], "retention", seed=0, **options)]
    return {"tasks": right, "answers": answers, "kl": drift(policy, questions, start["answers"] if start else answers)}


def drift(policy: Policy, questions: Sequence[Question], answers: Sequence[str]) -> list[float]:
    """KL(base || model) per token of each starting answer. It still moves where accuracy is saturated."""
    terms = [Term(q.example.prompt, policy.tokens(answer), 1) for q, answer in zip(questions, answers)]
    terms = terms[:: -(-len(terms) // KL_QUESTIONS)]

    def work(size: int) -> list[float]:
        means = []
        for part in progress(batches(terms, size), "KL", len):
            kl = divergence(policy, part, frozen=True, max_pixels=policy.settings.retention_pixels)
            means += [tokens.mean().item() for tokens in kl.split([len(term.ids) for term in part])]
        return means

    with torch.no_grad():
        return [0.0] * len(terms) if policy.is_base() else policy.fitting("score", work)


def strata(questions: Sequence[Question], answers: Sequence[str]) -> Strata:
    """A pair counts as one prompt, and scores half for its accuracy and half for having both right."""
    pairs = defaultdict(list)
    for i, (question, answer) in enumerate(zip(questions, answers)):
        pairs[question.example.task, question.category, question.pair or i].append(question.score(answer))
    found: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for (skill, category, _), pair in pairs.items():
        found[skill][category].append((sum(pair) / len(pair) + min(pair)) / 2)
    return found


def estimate(name: str, values: Strata, minus: Strata | None = None, unit: float = 100) -> Row:
    """The mean over skills of the mean over categories, with a bootstrap interval. A difference is paired by prompt."""
    rng, mean, draws = np.random.default_rng(0), 0.0, np.zeros(2000)
    for skill, categories in values.items():
        for category, prompts in categories.items():
            x = (np.array(prompts) - (minus[skill][category] if minus else 0)) * unit / len(values) / len(categories)
            mean += x.mean()
            levels, counts = np.unique(x, return_counts=True)  # to resample prompts is to resample these counts
            draws += rng.multinomial(len(x), counts / len(x), len(draws)) @ levels / len(x)
    return {name: round(float(mean), 6), f"{name}_ci": np.percentile(draws, [2.5, 97.5]).round(6).tolist()}


def scores(snapshot: Row, questions: Sequence[Question]) -> Row:
    """One point of a run's curve."""
    tasks = {task: 100 * float(np.mean(values)) for task, values in snapshot["tasks"].items()}
    return {"tasks": tasks, "prior": estimate("prior", strata(questions, snapshot["answers"]))["prior"]}


def compare(before: Row, after: Row, questions: Sequence[Question]) -> Row:
    """Two snapshots as the `tasks` and `prior` of metrics.json."""

    def gain(old: Strata, new: Strata) -> Row:
        return estimate("before", old) | estimate("after", new) | estimate("gain", new, old)

    def forgetting(old: Strata, new: Strata) -> Row:
        return estimate("before", old) | estimate("after", new) | estimate("forgetting", old, new)

    def pooled(values: Sequence[float]) -> Strata:
        return {"": {"": values}}

    old, new = strata(questions, before["answers"]), strata(questions, after["answers"])
    tasks = {task: gain(pooled(right), pooled(after["tasks"][task])) for task, right in before["tasks"].items()}
    skills = {skill: forgetting({skill: old[skill]}, {skill: new[skill]}) for skill in old}
    kl = estimate("kl", pooled(after["kl"]), unit=1)
    return {"tasks": tasks, "prior": forgetting(old, new) | kl | {"skills": skills}}
