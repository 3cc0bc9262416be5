"""Gain and forgetting: what the model can do before and after training, with 95% intervals over prompts."""

from collections.abc import Collection, Mapping, Sequence
from math import ceil
from statistics import fmean
from typing import Any

import torch

from engine.memory import batches
from engine.scores import Scores, estimate, pooled, strata
from engine.step import mean_per_response
from legacy import keep_released_names
from objectives import kl_divergence
from policy import Policy
from sources.retention import Question
from tasks import Example
from terminal import progress
from wording.chat import Response

SAMPLES = 8  # the 8 of avg@8
_SHORT = 8  # words, at most, in a short answer
KL_QUESTIONS = 400  # at most
Snapshot = dict[str, Any]  # how the model does at one moment, prompt by prompt
Figures = dict[str, Any]  # a part of metrics.json


# `Scores` holds a score for each prompt, so a difference is paired. `estimate` gives a mean, with its interval.


def gain(before: Scores, after: Scores) -> Figures:
    """Eq. 1. Gain is accuracy on the new task, after minus before."""
    return estimate("before", before) | estimate("after", after) | estimate("gain", after - before)


def forgetting(before: Scores, after: Scores) -> Figures:
    """Eq. 1. Forgetting is accuracy on the prior skills, before minus after."""
    return estimate("before", before) | estimate("after", after) | estimate("forgetting", before - after)


def compare(before: Snapshot, after: Snapshot, questions: Sequence[Question], near: Collection[str] = ()) -> Figures:
    """Two snapshots as the `tasks` and `prior` of metrics.json. `near` skills have pictures like the task's."""
    tasks = {}
    for task in before["tasks"]:
        accuracy_before = pooled(before["tasks"][task])
        accuracy_after = pooled(after["tasks"][task])
        tasks[task] = gain(accuracy_before, accuracy_after)

    # Every prior skill counts alike, however many questions it has.
    old = strata(questions, before["answers"])
    new = strata(questions, after["answers"])

    def forgetting_of(skills: Collection[str]) -> Figures | None:
        return forgetting(old.only(skills), new.only(skills)) if skills else None

    # The paper's benchmarks share nothing with its tasks, so it is far forgetting that compares with its figures.
    prior = forgetting(old, new) | estimate("kl", pooled(after["kl"]), unit=1)  # in nats, not percent
    prior["near"] = forgetting_of([skill for skill in old if skill in near])
    prior["far"] = forgetting_of([skill for skill in old if skill not in near])
    prior["skills"] = {skill: {**(forgetting_of([skill]) or {}), "near": skill in near} for skill in old}
    return {"tasks": tasks, "prior": prior | _ways_of_forgetting(before, after, questions)}


def _ways_of_forgetting(before: Snapshot, after: Snapshot, questions: Sequence[Question]) -> Figures:
    """A model that now opens with a list, or is cut off, may still know the answer. So that is counted apart."""
    was_short, is_short = _in_form(before), _in_form(after)
    changed_form = [was and not still for was, still in zip(was_short, is_short)]

    # A question that still has a short answer counts by as much as its score has fallen.
    wrong_in_form = []
    for question, old, new, short in zip(questions, before["answers"], after["answers"], is_short):
        fall = question.score(old) - question.score(new)
        wrong_in_form.append(fall if short and fall > 0 else 0)
    return estimate("changed_form", pooled(changed_form)) | estimate("wrong_in_form", pooled(wrong_in_form))


def _in_form(snapshot: Snapshot) -> list[bool]:
    """For each prior question, whether its answer is a short one."""
    cut = snapshot.get("cut", ())  # a snapshot of an earlier format does not say
    short = []
    for number, answer in enumerate(snapshot["answers"]):
        finished = number not in cut
        one_line = "\n" not in answer
        few_words = 0 < len(answer.split()) <= _SHORT
        short.append(finished and one_line and few_words)
    return short


def snapshot(
    policy: Policy, tests: Mapping[str, Sequence[Example]], questions: Sequence[Question], start: Snapshot | None
) -> Snapshot:
    """How the model does now. The seed is fixed, so that runs with different seeds share the base's samples."""
    # The new tasks: avg@8, the share of 8 samples that the verifier accepts, for each held-out prompt.
    accuracy, responses, correct = {}, {}, {}
    for task, examples in tests.items():
        samples = policy.sample([example.prompt for example in examples], f"avg@8 {task}", seed=0, n=SAMPLES)
        groups = batches(samples, SAMPLES)
        responses[task] = [[sample.text for sample in group] for group in groups]
        correct[task] = [list(map(example.is_solved_by, group)) for example, group in zip(examples, groups)]
        accuracy[task] = list(map(fmean, correct[task]))

    # The prior skills: one answer to each question, and how far the model has moved from its first answers.
    replies = _replies(policy, questions)
    answers = [reply.text for reply in replies]
    cut = [i for i, reply in enumerate(replies) if reply.cut]
    kl = drift(policy, questions, start["answers"] if start else answers)
    return {"tasks": accuracy, "responses": responses, "correct": correct, "answers": answers, "cut": cut, "kl": kl}


def short_answers(policy: Policy, questions: Sequence[Question]) -> list[str]:
    return [reply.text for reply in _replies(policy, questions)]


def _replies(policy: Policy, questions: Sequence[Question]) -> list[Response]:
    """Greedy and brief, as the benchmarks are scored."""
    prompts = [question.example.prompt for question in questions]
    pixels = policy.settings.retention_pixels
    return policy.sample(prompts, "retention", seed=0, temperature=0, max_new_tokens=32, max_pixels=pixels)


def drift(policy: Policy, questions: Sequence[Question], answers: Sequence[str]) -> list[float]:
    """KL(base ‖ model) per token of each of the answers. It still moves where accuracy is saturated."""
    stride = ceil(len(questions) / KL_QUESTIONS)
    pairs = list(zip(questions, answers))[::stride]
    if policy.is_base():
        return [0.0] * len(pairs)

    def in_batches_of(size: int) -> list[float]:
        means = []
        for batch in progress(batches(pairs, size), "KL", len):
            x = [question.example.prompt for question, _ in batch]
            y = [policy.tokens(answer) for _, answer in batch]
            kl = kl_divergence(policy, x, x, y, frozen=True, max_pixels=policy.settings.retention_pixels)
            means += mean_per_response(kl, y).tolist()
        return means

    with torch.no_grad():
        return policy.fitting("score", in_batches_of)


def scores(snapshot: Snapshot, questions: Sequence[Question]) -> Figures:
    """One point of a run's curve."""
    tasks = {task: 100 * fmean(accuracy) for task, accuracy in snapshot["tasks"].items()}
    prior = estimate("prior", strata(questions, snapshot["answers"]))["prior"]
    return {"tasks": tasks, "prior": prior}


keep_released_names(__name__)  # for older imports; no part of the method
