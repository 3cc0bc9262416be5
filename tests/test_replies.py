"""Replies without a box, as --no-boxes reads them."""

import pytest
from conftest import ROOT, read
from PIL import Image

import data_gen
import keys
import records
from settings import Settings
from tasks import TASKS, Example, Task

BOATS = "Which boat is nearest?\nA. the canoe\nB. the ferry\nC. the raft"
RIVALS = frozenset({"red", "dark red", "yellow", "blue", "fence", "crow", "open", "shut", "yes", "no", "2", "C"})


@pytest.mark.parametrize("case", read(ROOT / "tests/data/reply-cases.jsonl"), ids=lambda case: case["kind"])
def test_made_up_replies(case):
    example = Example("", case["task"], (), case["question"], case["answer"], boxes=case.get("boxes", True))
    assert example.accepts(case["response"]) == case["correct"]


@pytest.mark.parametrize(
    "question, answer, right, wrong",
    [
        (
            "Which bar is the tallest?",
            "red",
            ["Red.", "The **red** bar is tallest. It is not wide.", "Blue is short, so the answer is red."],
            ["The dark red bar.", "Red and blue.", "I think red.", "Red. Or is it?", "No red bar is tall.", "Bored."],
        ),
        (
            "Which bird is on the fence?",
            "magpie<OR>pica pica",
            ["A magpie sits on the fence with 2 chicks.", "It is a Pica pica."],
            ["A magpie and a crow.", "It isn't a magpie.", "A magpie. Wait, a jay.", "A magpie. That is wrong."],
        ),
        ("Is the gate open or shut?", "open", ["The gate is open."], ["It is shut, but looks open.", "Open or shut"]),
        (
            "Is the gate open?",
            "no",
            ["No, the gate is not open.", "No. It is shut, and red.", "It is locked, so the answer is no.", "False"],
            ["Yes, there is no lock.", "There is no doubt that it is.", "No, I guess.", "Yes and no.", "Yes. No."],
        ),
        (
            BOATS,
            "B",
            [
                "B",
                "(B) the ferry",
                "A large ferry is nearest.",
                "B. The ferry.",
                "Answer:\nB",
                "The answer is B, not C.",
            ],
            [
                "A. the canoe is tiny\nB. the ferry is big",
                "B or C",
                "The ferry hides the raft.",
                "The answer is not B.",
            ],
        ),
        (BOATS, "A", ["A.", "Option A is nearest.", "A is nearest."], ["A boat is near.", "A raft is nearest."]),
        (BOATS, "AC", ["The answer is A and C."], ["The answer is A.", "A and B"]),
        (
            "How long is 1 side of the square?",
            "3.5 cm",
            ["1 side measures 3.50 cm.", r"It is \frac{7}{2}.", "3.5 is its length."],
            ["It is 3.5 m.", "It measures about 3.5 cm.", "13.5 cm", "-3.5", "It is 3.5 cm by 4 cm.", "3.5 million"],
        ),
        ("What is the area?", "2x+1", ["The area is $2x + 1$."], ["The area is 2x.", "The area is not 2x+1."]),
        ("Which city?", "St. Paul", ["St. Paul is shown here."], ["Paul is shown here."]),
        ("Which vitamin?", "vitamin C", ["Vitamin C is in it."], ["Vitamin D is in it."]),
        ("What does the sign say?", "Do not enter", ["The sign says do not enter."], ["The sign says enter."]),
        ("这是什么树?", "枫树", ["这棵树是枫树。"], ["这不是枫树。"]),
    ],
)
def test_a_reply_must_name_the_answer_and_no_rival_without_doubt_or_denial(question, answer, right, wrong):
    example = Example("", "custom", (), question, answer, rivals=RIVALS, boxes=False)
    assert [text for text in (*right, *wrong, "") if example.accepts(text)] == right


def test_the_shared_replies(shared):
    cases = read(shared / "samples/reply-cases.jsonl")
    examples = [Example("", c["task"], (), c["question"], c["answer"], boxes=c.get("boxes", True)) for c in cases]
    assert [c["kind"] for c, example in zip(cases, examples) if example.accepts(c["response"]) != c["correct"]] == []


@pytest.mark.parametrize(
    "reply, count",
    [
        ("There are 4 red stars. They lie in two rows.", None),
        ("Two lie on the left, and three on the right. The total is 5.", "5"),
        ("I see 4. Yes, four.", "4"),
    ],
)
def test_of_several_values_only_one_that_is_marked_as_the_total_counts(reply, count):
    accepted = [n for n in "2345" if Example("", "counting", (), "?", n, boxes=False).accepts(reply)]
    assert accepted == list(filter(None, [count]))


def test_only_what_follows_the_thoughts_is_judged():
    wren = Example("", "custom", (), "Which bird?", "wren")
    assert not wren.accepts(r"<think>\boxed{wren}, or not?</think> A robin.")
    assert wren.accepts(r"<think>\boxed{robin}, or not?</think> \boxed{wren}")


def test_a_stated_count_wins_over_its_explanation():
    reply = "The answer is 5. Of these, 2 are on the left."
    assert [Example("", "counting", (), "?", answer, boxes=False).accepts(reply) for answer in "52"] == [True, False]


def test_a_table_s_other_answers_are_rivals_and_are_neither_stored_nor_keyed(tmp_path):
    for number, colour in enumerate(("red", "blue", "green")):
        Image.new("RGB", (32, 32), colour).save(tmp_path / f"{number}.png")
    (tmp_path / "t.csv").write_text("image,question,answer\n0.png,Which?,red\n1.png,Which?,blue\n2.png,Which?,green")
    train, test = data_gen.dataset(Settings(("custom",), data=(tmp_path / "t.csv",), boxes=False), "custom")
    (red,) = (example for example in train + test if example.answer == "red")
    assert red.accepts("The red one, by the pink one.") and not red.accepts("The red one, by the blue one.")

    alone = Example(red.id, red.task, red.images, red.question, red.answer)
    assert (keys.digest(red), records.to_row(red, tmp_path)) == (
        keys.digest(alone),
        records.to_row(alone, tmp_path),
    )


def test_a_verifier_can_ask_for_the_raw_reply(monkeypatch):
    seen = []
    for raw in (True, False):
        monkeypatch.setitem(TASKS, "angle", Task(verify=lambda response, answer: seen.append(response), raw=raw))
        Example("", "angle", (), "How wide?", "45", boxes=False).accepts("It spans 47 degrees.")
    assert seen == ["It spans 47 degrees.", "It spans 47 degrees.\n\\boxed{47 degrees}"]


@pytest.mark.parametrize("loop", [" ", "answer is ", "red. ", "1,", "A ", "\n"])
def test_a_looping_reply_is_judged(loop):
    for task, answer in (("custom", "blue"), ("custom", "7"), ("counting", "7")):
        assert not Example("", task, (), BOATS, answer, rivals=RIVALS, boxes=False).accepts(loop * 100_000)
