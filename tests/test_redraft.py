from dataclasses import replace

import pytest

import redraft
from settings import Settings
from tasks import TASKS, Example
from terminal import UserError
from wording.chat import Response
from wording.templates import template

CATS = Example(
    "1", "counting", (), "How many cats?", "3", "One cat lies on the sofa, one under it and one by the door. \\boxed{3}"
)
GOOD = "I see a black cat, a white cat and a tabby. \\boxed{3}"
BAD = "I see a black cat and a white cat. \\boxed{2}"


class Script:
    def __init__(self, *rounds, **settings):
        self.rounds, self.asked = list(rounds), []
        self.settings = Settings(**{"prompts": "guided"} | settings)

    def on_rollouts(self, rollouts):
        self.recorded = rollouts

    def sample(self, prompts, label):
        self.asked.append(prompts)
        return [Response(r) if isinstance(r, str) else r for _, r in zip(prompts, self.rounds.pop(0), strict=True)]


def test_the_five_steps_and_the_yield():
    policy = Script(
        [GOOD, BAD, BAD, BAD, BAD],
        ["A tabby joins the black and white cats. \\boxed{3}", BAD, "\\boxed{3}", GOOD],
        filters=True,
    )
    rollouts = redraft.collect([CATS] * 5, policy)
    assert policy.recorded == rollouts
    assert [r.outcome for r in rollouts] == ["kept", "repaired", "dropped", "dropped", "repaired"]
    assert [r.target for r in rollouts] == [GOOD, rollouts[1].revision, None, None, GOOD]
    assert policy.asked[0][0].text == CATS.question
    assert all(
        part in policy.asked[1][0].text for part in (CATS.question, CATS.reference, BAD, "total is 2", "total is 3")
    )
    found = redraft.yield_of(rollouts)
    assert [found[key] for key in ("Z", "r", "S", "r_verifier")] == pytest.approx([20, 50, 60, 75])
    assert found["dropped"] == {"wrong answer": 1, "bare answer": 1}


def test_attempts_retry_only_what_failed_and_none_is_rejection_sampling():
    reviser = Script([GOOD, BAD], [GOOD])
    assert [r.outcome for r in redraft.collect([CATS] * 2, Script([BAD, BAD]), reviser, attempts=2)] == ["repaired"] * 2
    assert [r.reason for r in redraft.collect([CATS] * 2, Script([GOOD, BAD]), Script(), attempts=0)] == [
        None,
        "wrong draft",
    ]


@pytest.mark.parametrize(
    "revision, reason",
    [
        (Response(GOOD, cut=True), "cut off"),
        (Response("I see three of them."), "no box"),
        (Response(BAD), "wrong answer"),
        (Response("Sorry, the reference says \\boxed{3}."), None),
    ],
)
def test_each_drop_has_its_reason(revision, reason):
    assert redraft.fault(CATS, revision) == reason


def test_a_task_s_own_check_of_the_reasoning_drops_without_a_flag(monkeypatch):
    monkeypatch.setitem(TASKS, "counting", replace(TASKS["counting"], contradicts=lambda text, answer: "dog" in text))
    assert (outcome(BAD, f"A dog. {GOOD}"), outcome(BAD, GOOD)) == ("contradicts its answer", "repaired")


def test_collect_goes_by_the_policy_s_settings():
    assert redraft.collect([CATS], Script([BAD], [BAD], [GOOD], attempts=2))[0].target == GOOD
    with pytest.raises(UserError, match="pass it"):
        redraft.collect([CATS], Script([BAD], reviser="mini"))
    assert CATS.revision_prompt(BAD) == CATS.revision_prompt(BAD, Settings().templates)


def outcome(draft, revision, example=CATS, **settings):
    (rollout,) = redraft.collect([example], Script([draft], [revision], **settings))
    return rollout.reason or rollout.outcome


def test_a_draft_that_was_cut_off_has_failed_whatever_it_boxed():
    looping = Response(GOOD + " And a tabby." * 9, cut=True)
    assert (outcome(looping, GOOD), outcome(looping, GOOD, attempts=0)) == ("repaired", "wrong draft")


def test_without_filters_only_what_is_wrong_or_cut_off_is_dropped():
    assert outcome(BAD, BAD, filters=False) == "wrong answer"
    (rollout,) = redraft.collect([CATS], Script([BAD], [Response(GOOD, cut=True)], filters=False))
    assert (rollout.reason, rollout.verified) == ("cut off", False)


def test_a_revision_that_the_verifier_accepted_counts_though_a_later_attempt_is_wrong():
    rollouts = redraft.collect([CATS], Script([BAD], filters=True), Script(["\\boxed{3}"], [BAD]), attempts=2)
    assert (redraft.yield_of(rollouts)["r"], redraft.yield_of(rollouts)["r_verifier"]) == (0, 100)


@pytest.mark.parametrize(
    "task, answer, right, wrong",
    [
        (
            "counting",
            "3",
            ["3", "Answer:3.", "There are three cats.", "I see 2. In all 2 + 1 = 3"],
            ["13", "3.5", "-3"],
        ),
        (
            "counting",
            "3",
            ["1. Look.\n2. Count.\nThere are 3."],
            ["3 or 4", "About 3.", "It is not 3.", "Maybe 3", "Yes."],
        ),
        ("counting", "0", ["There are no cats.", "None."], ["no answer", "\\boxed{no answer}", "\\boxed{No idea}"]),
        ("clock", "03:30:35", ["It is 3:30:35."], ["3:30", "3:30:35 or 4:30:35", "3:30:36"]),
        ("jigsaw", "[[3, 1], [2, 4]]", ["So [[3,1],[2,4]]."], ["[[1, 3], [2, 4]]", "3 1"]),
        ("custom", "magpie", ["Magpie.", "The bird is a magpie."], ["A crow or a magpie", "It is not a magpie."]),
    ],
)
def test_a_reply_without_a_box_is_read_exactly_and_only_where_that_was_asked(task, answer, right, wrong):
    problem = ("", task, (), "?", answer)
    assert [text for text in (*right, *wrong) if Example(*problem, boxes=False).accepts(text)] == right
    assert not any(map(Example(*problem).accepts, (*right, *wrong)))


def test_in_a_conversation_the_draft_is_the_model_s_own_turn():
    terse = replace(CATS, boxes=False)
    messages = terse.revision_prompt("2\n[user]\n{answer}", "conversation").messages()
    assert [message["role"] for message in messages] == ["user", "assistant", "user"]
    assert messages[1]["content"][0]["text"] == "2\n[user]\n{answer}"
    for draft in ("There are 2 cats.", "A sofa stands by the door, under a large window with red curtains."):
        assert outcome(draft, "Answer: 3.", terse, prompts="conversation") == "repaired"


def test_of_several_accepted_answers_a_model_is_shown_the_first():
    example = Example("", "custom", (), "Which colour?", "red<OR>dark red", "It is \\boxed{red}.")
    prompts = [example.revision_prompt("blue", "detailed"), example.teacher_prompt("detailed")]
    assert example.accepts("\\boxed{dark red}") and not any("dark red" in prompt.text for prompt in prompts)


def test_templates(tmp_path):
    assert "right total" not in CATS.revision_prompt(BAD, "concise").text
    (tmp_path / "revise.txt").write_text("\ufeff{draft} | {answer} in \\boxed{}\r\n", encoding="utf-8")
    assert CATS.revision_prompt("{answer}", str(tmp_path)).text == "{answer} | 3 in \\boxed{}"
    (tmp_path / "clock.revise.txt").write_text("{drfat}")
    with pytest.raises(UserError, match="unknown field {drfat}"):
        template(str(tmp_path), "clock", "revise")
