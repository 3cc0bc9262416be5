"""The verifier alone decides. Signs are counted, and drop a revision only under --filters or --strict."""

import pytest
from conftest import read
from test_redraft import BAD, CATS, GOOD, Script

import redraft
from settings import QWEN, SMOL, defaults_for
from tasks import Example
from wording.templates import question

CLOCK = Example("", "clock", (), question("clock"), "09:30:30", r"It is half past nine. \boxed{09:30:30}")
PUZZLE = Example("", "jigsaw", (), question("jigsaw"), "[[3, 1], [2, 4]]", r"Match them. \boxed{[[3, 1], [2, 4]]}")
STARS = Example("", "counting", (), question("counting", "red stars"), "13", r"I list them all. \boxed{13}")
DRAFT = r"I looked at the picture with some care, and this is what I make of it. \boxed{1}"


def revised(draft, revision, example=CATS, **settings):
    return redraft.collect([example], Script([draft], [revision], **settings))[0]


def test_only_smolvlm_filters_by_default():
    assert [defaults_for(model).filters for model in (QWEN, "mini", SMOL)] == [False, False, True]


@pytest.mark.parametrize(
    "revision, sign, filtered",
    [
        (f"{BAD} And a tabby by the door. \\boxed{{3}}", "several boxes", True),
        (r"So \boxed{3}.", "bare answer", True),
        (f"{GOOD} Say your answer again, with the number 3.", "echoes the request", True),
        (f"I apologize. {GOOD}", "telltale word", True),
        (f"As the reference says, {GOOD}", "telltale word", True),
        (f"That is not right. {GOOD}", "telltale word", True),
        (CATS.reference, "copies the reference", False),
        (BAD.replace("2", "3"), "only the box changed", False),
    ],
)
def test_a_sign_is_always_counted_and_drops_only_under_a_flag(revision, sign, filtered):
    flags = ({}, {"filters": True}, {"strict": True})
    rollouts = [revised(BAD, revision, prompts="conversation", **flag) for flag in flags]
    assert [rollout.flags for rollout in rollouts] == [[sign]] * 3
    assert [rollout.reason for rollout in rollouts] == [None, sign if filtered else None, sign]


@pytest.mark.parametrize("prompts", ["detailed", "guided", "conversation"])
@pytest.mark.parametrize(
    "example, reasoning",
    [
        (CLOCK, "The hour hand is at 9 and 30 seconds. The minute hand is at 6, and the second hand is at 6 too."),
        (PUZZLE, "For the top row, the cloud runs from Tile 3 into Tile 1. Below them, Tile 2 meets Tile 4."),
        (PUZZLE, "The kite is whole if Tile 3 is left of Tile 1, and not the other way round."),
        (STARS, "There are six stars on the left and seven on the right. Counting the list again gives 13."),
    ],
)
def test_what_our_prompts_ask_for_is_no_sign(prompts, example, reasoning):
    rollout = revised(DRAFT, f"{reasoning} \\boxed{{{example.answer}}}", example, prompts=prompts, strict=True)
    assert (rollout.outcome, rollout.flags) == ("repaired", [])


@pytest.mark.parametrize(
    "draft, revision",
    [
        (r"\boxed{2}", r"\boxed{3}"),
        (f"Sorry, it is dark. {BAD}", f"Sorry, it is dark. {GOOD}"),
        (f"{BAD} {BAD}", f"{GOOD} {GOOD}"),
    ],
)
def test_what_the_draft_had_already_is_no_sign(draft, revision):
    assert revised(draft, revision).flags == []


def test_the_commonest_echo_of_a_conversation_is_a_fair_answer():
    example = Example("", "custom", (), "What is it called?", "blick", "It is a blick.", boxes=False)
    assert "The answer is blick." in example.revision_prompt("A circle.", "conversation").text
    assert revised("A circle.", "The answer is blick.", example, prompts="conversation", filters=True).target


def test_a_real_model_s_revisions(shared):
    found = []
    for case in read(shared / "samples/real-revisions.jsonl"):
        example = Example("", "custom", (), case["question"], case["answer"], case["reference"])
        rollout = revised(case["draft"], case["revision"], example, prompts=case["prompts"])
        assert rollout.target == case["revision"]
        found.append(rollout.flags[0] if rollout.flags else None)

    # "The correct answer is indeed 88" is among the leaks that the signs miss.
    bare, telltale = "bare answer", "telltale word"
    assert found == [bare, bare, bare, "several boxes", bare, telltale, None, None, telltale]
