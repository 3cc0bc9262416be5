"""The word patterns, on made-up and model-labelled prose, and on all that the project itself writes."""

from random import Random

import pytest
from conftest import ROOT, read

import redraft
from checks import filters
from mini.lessons import guess, voice
from synth import Slot
from tasks import TASKS, Example
from wording.chat import Response

REVISIONS = [case for case in read(ROOT / "tests/data/revision-cases.jsonl") if "fault" in case]
PROSE = read(ROOT / "tests/data/prose-cases.jsonl")
ANSWERS = {"clock": "04:17:52", "counting": "5", "jigsaw": "[[3, 1], [2, 4]]"}


def objections(example, text):
    return redraft.fault(example, Response(text)), TASKS[example.task].contradicts(text, example.answer)


@pytest.mark.parametrize("case", REVISIONS, ids=lambda case: case["kind"])
def test_revisions_in_the_manner_of_real_models(case):
    example = Example("", case["task"], (), case.get("question", ""), case["answer"])
    contradicts = case.get("contradicts", False) and case["task"] == "clock"  # no other task has a check
    fault = case["fault"] or ("contradicts its answer" if contradicts else None)
    assert objections(example, case["response"]) == (fault, contradicts)


@pytest.mark.parametrize("check", ["leaks", "is_bare", "clock"])
def test_each_kind_and_its_innocent_look_alikes(check):
    """A case that is marked `given_up` is a real fault, of a kind that no check looks for."""

    def verdict(case):
        if check in TASKS:
            return TASKS[check].contradicts(case["text"], case["answer"])
        return getattr(filters, check)(case["text"])

    cases = [case for case in PROSE if case["check"] == check and not case.get("given_up")]
    assert {case["expected"] for case in cases} == {True, False}
    assert [case["text"] for case in cases if verdict(case) != case["expected"]] == []


def test_the_marks_on_cases_that_the_patterns_were_not_tuned_on():
    """Whoever tunes on these must replace them, and the figures in docs/method.md."""
    cases = read(ROOT / "tests/data/unseen-cases.jsonl")

    def share(kind, objected, task=None):
        found = [
            objections(Example("", case["task"], (), case["question"], str(case["answer"])), case["response"])
            for case in cases
            if case["kind"] == kind and task in (None, case["task"])
        ]
        return sum(bool(objected(*verdict)) for verdict in found) / len(found)

    assert share("leak", lambda fault, contradicts: fault) >= 0.75
    assert share("contradiction", lambda fault, contradicts: contradicts, "clock") >= 0.8
    assert share("good", lambda fault, contradicts: fault or contradicts) < 1 / 50


def test_a_word_of_the_question_is_no_mention():
    text = "The draft is stamped twice, and the hint names a mammal."
    assert filters.leaks(text)
    assert not filters.leaks(text, "Hint: it has fur. Which animal is on the bank draft?")
    assert filters.leaks(f"Sorry. {text}", "Hint: it has fur. Which animal is on the bank draft?")


@pytest.mark.parametrize(
    "revision, draft",
    [
        ("Wait, there are five. \\boxed{5}", "**Wait**, there are four. \\boxed{4}"),
        ("The draft tube is 5 m long.", "The draft tube is 4 m long."),
        ("The count should be 5, not 6.", "The count should be 4, not 6."),
    ],
)
def test_a_phrase_of_the_draft_is_no_leak(revision, draft):
    assert filters.leaks(revision)
    assert not filters.leaks(revision, draft=draft)
    assert filters.leaks(f"{revision} My previous answer missed one.", draft=draft)


@pytest.mark.parametrize(
    "revision, draft",
    [
        ("This fits the given time.", "In the given image, the time is 4:10."),
        ("The reference lists six.", "The reference line is at 5."),
        ("Wait, there are six.", "Five people wait, seated."),
    ],
)
def test_the_same_words_in_another_sense_excuse_nothing(revision, draft):
    assert filters.leaks(revision, draft=draft)


def test_repeating_the_question_is_no_evidence():
    assert filters.is_bare("The bird perched on the fence is a \\boxed{magpie}.", "Which bird is perched on the fence?")


@pytest.mark.parametrize("plain", [True, False])
@pytest.mark.parametrize("task", ANSWERS)
def test_our_own_references_pass(task, plain):
    for seed in range(25):
        example = Example("", task, *TASKS[task].draw(Random(seed), Slot(64, number=seed, plain=plain)))
        assert objections(example, example.reference) == (None, False), example.reference


@pytest.mark.parametrize("task", ANSWERS)
def test_the_miniature_passes_in_its_own_voice(task):
    question = TASKS[task].draw(Random(0), Slot(64, plain=True)).question
    for seed in range(200):
        example = Example("", task, (), question, guess(Random(seed), task))
        text = voice(example, example.answer, seed % 4)
        assert objections(example, text) == (None, False), text


@pytest.mark.parametrize(
    "loop", [" ", "1 + ", "- a\n", "hour hand ", "tile 1 is top left, ", "5 minutes ", "a", "1", "total "]
)
def test_a_looping_response_is_judged(loop):
    for task, answer in ANSWERS.items():
        text = loop * 100_000 + f"\\boxed{{{answer}}}"  # a quadratic check would never return
        assert not filters.leaks(text)
        assert {filters.is_bare(text), TASKS[task].contradicts(text, answer)} <= {True, False}


def test_a_phrase_that_only_the_question_or_the_draft_has_is_no_leak():
    assert not filters.leaks("There are five.", "Which reference is on the draft?", "Sorry, my previous answer was 4.")
