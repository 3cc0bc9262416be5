"""How close the targets are, and what the model can do before and after training, with 95% intervals over prompts."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from math import ceil, exp
from statistics import fmean, median
from typing import Any, TypedDict

import torch
from more_itertools import chunked, map_reduce
from torch import Tensor

from engine.scores import Scores, estimate, pooled, strata
from objectives import kl_divergence, surprise
from policy import Policy
from prior import Question
from tasks import Example
from terminal import progress
from wording.chat import Ids, Pair, Prompt, Response
from wording.templates import classes_of

SAMPLES = 8  # the 8 of avg@8
_SHORT = 8  # words, at most, in a short answer
OPEN_TOKENS = 96  # of a reply to an open question: a few sentences
KL_QUESTIONS = 400  # at most
Texts = Mapping[str, str]  # one prompt's draft, target and reference, as far as it has them
Figures = dict[str, Any]  # a part of metrics.json


class Snapshot(TypedDict):
    """How the model does at one moment, prompt by prompt."""

    responses: dict[str, list[list[str]]]  # by task, the samples for each held-out prompt
    correct: dict[str, list[list[bool]]]  # their verdicts
    tasks: dict[str, list[float]]  # the share of them that are right
    answers: list[str]  # to the prior questions
    cut: list[int]  # which of those ran into the length limit
    open: list[str]  # the replies to the open questions
    kl: list[float]  # from the base: on the prior questions, the open ones, and the held-out prompts
    open_kl: list[float]
    task_kl: dict[str, list[float]]


# Closeness. The method rests on the claim that a target is close to what the model would have written.


def texts(draft: str | None, target: str | None, reference: str | None) -> Texts:
    """The paper sets a wrong draft beside its revision and the reference. Other methods lack one or two of them."""
    given = {"draft": draft, "target": target, "reference": reference}
    return {kind: text for kind, text in given.items() if text is not None}


def surprises(policy: Policy, prompts: Sequence[Prompt], texts: Sequence[Texts]) -> list[dict[str, list[float]]]:
    """For each text of each prompt, -log π(y_t | x, y_<t) at each of its tokens. Their sum is the text's surprise."""
    pairs = [(prompt, text) for prompt, own in zip(prompts, texts) for text in own.values()]
    with policy.base(policy.is_base()):
        in_order = iter(_by_token(policy, pairs, "surprise", partial(surprise, policy)))
    return [{kind: next(in_order).tolist() for kind in own} for own in texts]


def _by_token(
    policy: Policy, pairs: Sequence[Pair], label: str, score: Callable[..., Tensor], max_pixels: int = 0
) -> list[Tensor]:
    """What `score(x, y)` gives for the tokens of each pair's text, in batches that fit in memory."""
    prompts = [prompt for prompt, _ in pairs]
    responses = [policy.tokens(text) for _, text in pairs]

    def in_batches() -> list[Tensor]:
        size = policy.rows_to_score(prompts, responses, max_pixels)
        found = []
        for x, y in zip(progress(list(chunked(prompts, size)), label, len), chunked(responses, size)):
            found += score(x, y).split(list(map(len, y)))
        return found

    with torch.no_grad():
        return policy.fitting(in_batches)


def closeness(texts: Sequence[Texts], nats: Sequence[Mapping[str, list[float]]]) -> Figures:
    """Medians for each kind of text, and how much the targets kept of their drafts. None for what a method lacks."""
    figures: Figures = {"prompts": len(texts), "perplexity": {}}
    for kind in ("draft", "target", "reference"):
        found = [own[kind] for own in nats if kind in own]
        perplexities = [exp(fmean(tokens)) for tokens in found]
        figures[kind] = median(map(sum, found)) if found else None
        figures["perplexity"][kind] = median(perplexities) if found else None
    shares = [overlap(own["draft"], own["target"]) for own in texts if "draft" in own and "target" in own]
    return figures | {"kept": fmean(shares) if shares else None, "repaired": bool(shares)}


def overlap(old: str, new: str) -> float:
    """The share of the new text's words that the old one had, in the same order: their longest common subsequence."""
    words = new.split()
    longest = [0] * (len(words) + 1)  # for each start of the new text
    for old_word in old.split():
        earlier = longest.copy()
        for i, word in enumerate(words):
            if word == old_word:  # the pair extends the best match of what came before both
                longest[i + 1] = earlier[i] + 1
            else:  # one of the two words goes unmatched
                longest[i + 1] = max(earlier[i + 1], longest[i])
    return longest[-1] / max(1, len(words))


def changed(old: str, new: str) -> float:
    """The share of the longer text's words that the other lacks."""
    return 1 - min(overlap(old, new), overlap(new, old)) if old != new else 0


# Gain and forgetting. `Scores` holds a score for each prompt, so a difference is paired.


def gain(before: Scores, after: Scores) -> Figures:
    """Eq. 1. Gain is accuracy on the new task, after minus before."""
    return estimate("before", before) | estimate("after", after) | estimate("gain", after - before)


def forgetting(before: Scores, after: Scores) -> Figures:
    """Eq. 1. Forgetting is accuracy on the prior skills, before minus after."""
    return estimate("before", before) | estimate("after", after) | estimate("forgetting", before - after)


def compare(before: Snapshot, after: Snapshot, questions: Sequence[Question], near: Collection[str] = ()) -> Figures:
    """Two snapshots as the `tasks`, `prior` and `open` of metrics.json. `near` skills look like the task."""
    tasks = {}
    for task in before["tasks"]:
        accuracy_before = pooled(before["tasks"][task])
        accuracy_after = pooled(after["tasks"][task])
        tasks[task] = gain(accuracy_before, accuracy_after) | _mean("kl", after["task_kl"][task])

    # Every prior skill counts alike, however many questions it has.
    old = strata(questions, before["answers"])
    new = strata(questions, after["answers"])

    def forgetting_of(skills: Collection[str]) -> Figures | None:
        return forgetting(old.only(skills), new.only(skills)) if skills else None

    # The paper's benchmarks share nothing with its tasks, so it is far forgetting that compares with its figures.
    prior = forgetting(old, new) | _mean("kl", after["kl"])
    prior["near"] = forgetting_of([skill for skill in old if skill in near])
    prior["far"] = forgetting_of([skill for skill in old if skill not in near])
    prior["skills"] = {skill: {**(forgetting_of([skill]) or {}), "near": skill in near} for skill in old}
    prior |= _ways_of_forgetting(before, after, questions)
    return {"tasks": tasks, "prior": prior, "open": _open_replies(before, after) if after["open_kl"] else None}


def by_class(before: Snapshot, after: Snapshot, tests: Mapping[str, Sequence[Example]]) -> Figures:
    """For each task whose answers are a closed set, the gain on each class."""
    found: Figures = {}
    for task, examples in tests.items():
        if classes_of(examples[0].question):
            found[task] = {}
            for name, rows in sorted(map_reduce(range(len(examples)), lambda i: examples[i].answer).items()):
                old = pooled([before["tasks"][task][i] for i in rows])
                new = pooled([after["tasks"][task][i] for i in rows])
                found[task][name] = {"prompts": len(rows)} | gain(old, new)
    return found


def by_prompt(before: Snapshot, after: Snapshot, questions: Sequence[Question]) -> Figures:
    """Eq. 1 for each prompt, so that two runs can be compared prompt by prompt."""
    old, new = before["tasks"], after["tasks"]
    gains = {task: pooled(new[task]) - pooled(old[task]) for task in old}
    forgetting = strata(questions, before["answers"]) - strata(questions, after["answers"])
    return {"gain": gains, "forgetting": forgetting}


def _mean(name: str, values: Sequence[float] | None) -> Figures:
    """Of nats or of words, and not in percent."""
    return estimate(name, pooled(values), unit=1) if values else {name: None}


def _open_replies(before: Snapshot, after: Snapshot) -> Figures:
    """A question that asks for one word cannot show a model that has stopped talking. These can."""
    figures = {"questions": len(after["open"])} | _mean("kl", after["open_kl"])
    for when, snapshot in {"before": before, "after": after}.items():
        figures |= _mean(f"words_{when}", [len(reply.split()) for reply in snapshot["open"]])
    return figures


def _ways_of_forgetting(before: Snapshot, after: Snapshot, questions: Sequence[Question]) -> Figures:
    """A model that now opens with a list, or is cut off, may still know the answer. So that is counted apart."""
    was_short = _in_form(before)
    is_short = _in_form(after)
    changed_form = [was and not still for was, still in zip(was_short, is_short)]

    # A question that still has a short answer counts by as much as its score has fallen.
    wrong_in_form = []
    for question, old, new, short in zip(questions, before["answers"], after["answers"], is_short):
        fall = question.score(old) - question.score(new)
        wrong_in_form.append(fall if short and fall > 0 else 0)
    return estimate("changed_form", pooled(changed_form)) | estimate("wrong_in_form", pooled(wrong_in_form))


def _in_form(snapshot: Snapshot) -> list[bool]:
    """For each prior question, whether its answer is a short one."""
    short = []
    for number, answer in enumerate(snapshot["answers"]):
        finished = number not in snapshot["cut"]
        one_line = "\n" not in answer
        few_words = 0 < len(answer.split()) <= _SHORT
        short.append(finished and one_line and few_words)
    return short


def snapshot(
    policy: Policy,
    tests: Mapping[str, Sequence[Example]],
    questions: Sequence[Question],
    start: Snapshot | None,
    open_questions: Sequence[Question] = (),
) -> Snapshot:
    """How the model does now. The seed is fixed, so that runs with different seeds share the base's samples."""
    # The new tasks: avg@8, the share of 8 samples that the verifier accepts, for each held-out prompt.
    responses = {}
    correct = {}
    for task, examples in tests.items():
        samples = policy.sample([example.prompt for example in examples], f"avg@8 {task}", seed=0, n=SAMPLES)
        groups = list(chunked(samples, SAMPLES))
        responses[task] = [[sample.text for sample in group] for group in groups]
        correct[task] = [list(map(example.is_solved_by, group)) for example, group in zip(examples, groups)]

    # The prior skills, and the open questions: one reply to each.
    answers = replies(policy, questions)
    now = Snapshot(
        responses=responses,
        correct=correct,
        tasks={task: list(map(fmean, correct[task])) for task in tests},
        answers=[answer.text for answer in answers],
        cut=[i for i, answer in enumerate(answers) if answer.cut],
        open=[reply.text for reply in replies(policy, open_questions, OPEN_TOKENS)],
        kl=[],
        open_kl=[],
        task_kl={},
    )

    # How far the model has moved, along the replies that it gave at the start.
    start = start or now
    now["kl"] = drift(policy, questions, start["answers"])
    now["open_kl"] = drift(policy, open_questions, start["open"])
    for task, examples in tests.items():
        pairs = [(example.prompt, group[0]) for example, group in zip(examples, start["responses"][task])]
        now["task_kl"][task] = _kl_along(policy, pairs)
    return now


def replies(policy: Policy, questions: Sequence[Question], limit: int = 32) -> list[Response]:
    """Greedy, as the benchmarks are scored."""
    prompts = [question.example.prompt for question in questions]
    pixels = policy.settings.retention_pixels
    return policy.sample(prompts, "retention", seed=0, temperature=0, max_new_tokens=limit, max_pixels=pixels)


def drift(policy: Policy, questions: Sequence[Question], answers: Sequence[str]) -> list[float]:
    """KL(base ‖ model) per token of each of the answers. It still moves where accuracy is saturated."""
    pairs = [(question.example.prompt, answer) for question, answer in zip(questions, answers)]
    stride = ceil(len(pairs) / KL_QUESTIONS) or 1
    return _kl_along(policy, pairs[::stride], policy.settings.retention_pixels)


def _kl_along(policy: Policy, pairs: Sequence[Pair], max_pixels: int = 0) -> list[float]:
    if policy.is_base():
        return [0.0] * len(pairs)

    def kl(x: Sequence[Prompt], y: Sequence[Ids]) -> Tensor:
        return kl_divergence(policy, x, x, y, frozen=True, max_pixels=max_pixels)

    return [tokens.mean().item() for tokens in _by_token(policy, pairs, "KL", kl, max_pixels)]


def scores(snapshot: Snapshot, questions: Sequence[Question]) -> Figures:
    """One point of a run's curve."""
    tasks = {task: 100 * fmean(accuracy) for task, accuracy in snapshot["tasks"].items()}
    prior = estimate("prior", strata(questions, snapshot["answers"]))["prior"]
    return {"tasks": tasks, "prior": prior}
