import pytest

import redraft
from tasks import Example, Response, template
from terminal import UserError

CATS = Example(
    "1", "counting", (), "How many cats?", "3", "One cat lies on the sofa, one under it and one by the door. \\boxed{3}"
)
GOOD = "I see a black cat, a white cat and a tabby. \\boxed{3}"
BAD = "I see a black cat and a white cat. \\boxed{2}"


class Script:
    def __init__(self, *rounds):
        self.rounds, self.asked = list(rounds), []

    def sample(self, prompts, label):
        self.asked.append(prompts)
        return [Response(text) for _, text in zip(prompts, self.rounds.pop(0), strict=True)]


def test_the_five_steps_and_the_yield():
    policy = Script(
        [GOOD, BAD, BAD, BAD, BAD], ["A tabby joins the black and white cats. \\boxed{3}", BAD, "\\boxed{3}", GOOD]
    )
    rollouts = redraft.collect([CATS] * 5, policy, policy)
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
        (Response("Therefore, the final answer is \\boxed{3}."), "bare answer"),
        (Response("3, 3, 3: \\boxed{\\text{3} \\text{ small black cats}}"), "bare answer"),
        (Response(f"{BAD} {GOOD}"), "several boxes"),
        (Response(f"As the reference says, {GOOD}"), "mentions the reference or draft"),
        (Response(f"My previous answer missed one. {GOOD}"), "mentions the reference or draft"),
        (Response(f"With the sofa as a reference point, {GOOD}"), None),
    ],
)
def test_each_drop_has_its_reason(revision, reason):
    assert redraft.fault(CATS, revision) == reason


@pytest.mark.parametrize(
    "revision, flag",
    [
        (CATS.reference, "copies the reference"),
        ("1. A black cat\n2. A white cat\n\\boxed{3}", "contradicts its answer"),
    ],
)
def test_flags_drop_only_when_strict(revision, flag):
    lax, strict = (
        redraft.collect([CATS], Script([BAD]), Script([revision]), strict=strict)[0] for strict in (False, True)
    )
    assert (lax.outcome, lax.flags, strict.outcome, strict.reason) == ("repaired", [flag], "dropped", flag)


def test_templates(tmp_path):
    assert "right total" not in CATS.revision_prompt(BAD, "concise").text
    (tmp_path / "revise.txt").write_text("\ufeff{draft} | {answer} in \\boxed{}\r\n", encoding="utf-8")
    assert CATS.revision_prompt("{answer}", str(tmp_path)).text == "{answer} | 3 in \\boxed{}"
    (tmp_path / "clock.revise.txt").write_text("{drfat}")
    with pytest.raises(UserError, match="unknown field {drfat}"):
        template(str(tmp_path), "clock", "revise")
