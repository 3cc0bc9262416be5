from itertools import product

import pytest
from conftest import ROOT, read, verify
from hypothesis import given
from hypothesis import strategies as st

from checks.short_answers import same_answer
from tasks import TASKS

MATRIX = "[[2, 3], [1, 4]]"
RIGHT = {
    ("counting", "21"): [
        "twenty-one",
        "Twenty one",
        r"\mathbf{21}",
        "**21**",
        "21.0",
        "Total: 21",
        "10 + 11 = 21",
        "２１",
        r"21\,\text{red cats}",
        "021",
        r"21~\text{cats}",
    ],
    ("counting", "1204"): ["1{,}204", r"1\,204"],
    ("counting", "0"): ["none", "zero", "No cats"],
    ("clock", "04:07:52"): [
        r"\text{04:07:52}",
        "04{:}07{:}52",
        "4 : 07 : 52 a.m.",
        "4h 7m 52s",
        "04.07.52",
        "4 hours, 7 minutes and 52 seconds",
        "04：07：52",
    ],
    ("jigsaw", MATRIX): [
        r"\left[\begin{array}{cc} 2 & 3 \\ 1 & 4 \end{array}\right]",
        r"\begin{pmatrix}2&3\\1&4\end{pmatrix}",
        "((2, 3), (1, 4))",
        "[2 3; 1 4]",
        r"[[\text{Tile 2}, \text{Tile 3}],\ [\text{Tile 1}, \text{Tile 4}]]",
        "[[2, 3],\n [1, 4]]",
    ],
    ("custom", "Red panda"): ["red panda", r"\text{The red panda.}", '"Red  Panda"'],
    ("custom", "1200.5"): ["1,200.50", "1.2005e3", r"1.2005 \times 10^{3}"],
    ("custom", "1/2"): [r"\frac{1}{2}"],
    ("custom", "A"): ["(a)", "A.", "A)", "Option A", r"\text{(A) } 14", "A: a cat", r"\textbf{A}", "Answer: A"],
    ("custom", "65"): [
        "65°",
        r"65^{\circ}",
        "65 degrees",
        r"\$65",
        "$65.00",
        "€65",
        r"m\angle 1 = 65^\circ",
        "65 cats",
    ],
    ("custom", "12.00"): ["12", r"12\,\mathrm{cm}^2", "12 m/s", "12 square units", r"\dfrac{24}{2}", "twelve"],
    ("custom", "14 cm"): ["14", "Option B: 14", "B - 14", "14cm", "14.0 centimetres", r"14 \text{ cm}"],
    ("custom", "$5"): ["5", "5 dollars", r"\$5.00"],
    ("custom", "20°C"): [r"20^\circ\text{C}", "20 degrees Celsius"],
    ("custom", "2.5"): [r"2\frac{1}{2}", "2 1/2", "2½", "5/2", r"\frac52"],
    ("custom", "-0.5"): [r"-\frac{1}{2}", r"\frac{-1}{2}", "−.5", "-50%"],
    ("custom", "3√2/2"): [r"\frac{3\sqrt{2}}{2}", r"\frac{3 \sqrt 2}{2} \text{ cm}"],
    ("custom", "007"): ["007", r"\text{007}"],
    ("custom", "(1, 2)"): ["(1,2)", r"\left(1, 2\right)"],
    ("custom", "no"): ["No.", "No, there is no cat", "False", "不是"],
    ("custom", "True"): ["yes", "Yes, it is in leaf", r"\text{true}"],
    ("custom", "是"): ["是的", "是的。", "是的，有叶子", "yes"],
    ("custom", "3"): ["3个", r"3 \text{ 个方块}", "1 + 2 = 3", r"6 \div 2 = 3"],
    ("custom", "12米"): ["12", "12 m"],
    ("custom", "A, C"): ["AC", "C and A", "(A) and (C)", "C、A"],
}
WRONG = {
    ("counting", "6"): [
        "at least 6",
        "6+",
        "6?",
        "~6",
        r"\approx 6",
        "6-7",
        "6 or more",
        "six hundred",
        "sixteen",
        "16",
        "6%",
        r"\sqrt{6}",
        "6^2",
        "not 6",
        "6/7",
        "<6",
        "6ish",
        "6 (I think)",
    ],
    ("clock", "04:07:52"): ["04:07:52 or 04:07:53", "about 04:07:52", "04:52:07", "04:07:52.5", "04:67:52", "-4:07:52"],
    ("jigsaw", MATRIX): ["[[2, 3, 1], [4]]", "[[23], [14]]", "[[2, 3], [1, -4]]", "[[2, 3], [1, 4], [1, 4]]"],
    ("custom", "cat"): ["cat or dog", "cats", ""],
    ("counting", "0"): ["no idea"],
    ("custom", "5"): [
        "5x",
        r"5\pi",
        "5 million",
        "5k",
        "$5M",
        "5!",
        "5^2",
        "5 or 6",
        "about 5",
        r"\approx 5",
        "x < 5",
        "2x = 5",
        "5 thirds",
        "5 cm or more",
        "5+",
        ".5",
        "5-6",
        r"\pm 5",
    ],
    ("custom", "14 cm"): ["14 m", "14 cm^2", "140 mm", "14 cats"],
    ("custom", "$5"): ["€5", "5 cents", "-$5"],
    ("custom", "5'"): ['5"'],
    ("custom", "1/3"): ["0.33", "0.3333333333333333333333", "33%"],
    ("custom", "007"): ["7", "7.0", "07"],
    ("custom", "1200"): ["1.200", "1, 200", "12,00", "(1,200)"],
    ("custom", "x = 2"): ["y = 2"],
    ("custom", "2^{10}"): ["210", "2^1 0"],
    ("custom", "A"): ["A or B", "A, C", "(A) 3 (B) 4", "A. or B.", "a cat", "B", "A and B"],
    ("custom", "yes"): ["yes or no", "Yes, maybe", "yes/no", "yesterday"],
    ("custom", "true"): ["no", "false", "true or false", "True, no"],
    ("custom", "是"): ["不是", "否", "是或不是", "是不是"],
    ("custom", "3"): ["3万", "3千个", "3个多", "3个左右", "3个半", "3或4", "1 + 2 = 4", "4 = 3"],
    ("custom", "12米"): ["12厘米", "12平方米", "12千米"],
    ("custom", "A, C"): ["A", "C", "A, B, C", "A or C"],
    ("custom", "C"): ["A. C", "(A) C", "A、C"],
    ("custom", "BAD"): ["DAB", "ABD"],
    ("custom", "(a, b)"): ["(b, a)"],
    ("custom", "E. coli"): ["E. faecalis", "E"],
    ("custom", "100"): ["10*0", r"\frac{10}{0}", "1", "-100", "100.1"],
}


@pytest.mark.parametrize("case", read(ROOT / "tests/data/verifier-cases.jsonl"), ids=lambda case: case["response"])
def test_model_labelled_cases(case):
    assert verify(case["task"], case["response"], case["answer"]) is case["correct"]


@pytest.mark.parametrize("cases, verdict", [(RIGHT, True), (WRONG, False)])
def test_other_spellings_of_each_kind(cases, verdict):
    assert [
        box
        for (task, answer), boxes in cases.items()
        for box in boxes
        if verify(task, f"\\boxed{{{box}}}", answer) != verdict
    ] == []


@pytest.mark.parametrize("case", read(ROOT / "tests/data/revision-cases.jsonl"), ids=lambda case: case["kind"])
def test_boxes_in_the_manner_of_real_models(case):
    assert verify(case["task"], case["response"], case["answer"], case.get("question", "")) is case["correct"]


@pytest.mark.parametrize("answer", ["B", "(B)", "a red kite", "B. a red kite"])
@pytest.mark.parametrize("gap", [" ", ", ", "\n"])
@pytest.mark.parametrize("form", ["({}) {}", "{}. {}", "{}) {}", "{}: {}"])
def test_an_option_by_its_letter_or_its_text(form, gap, answer):
    options = gap.join(map(form.format, "ABCD", ["a crow", "a red kite", "5 cm", "5 m"]))
    question = f"Look at point A. What is there?\n{options}\nReason step by step."
    right = ["B", "(b)", "Red kite", "A red kite", "B. a red kite", r"\text{(B) red kite}", "B (red kite)", "B: kite"]
    wrong = ["A", "a crow", "B. a crow", "A. a red kite", "B or C", "kite", "B, C", "red kite or crow", "E"]
    assert [box for box in right + wrong if verify("custom", f"\\boxed{{{box}}}", answer, question)] == right
    assert [box for box in ("5", "5 m", "5.0cm") if verify("custom", f"\\boxed{{{box}}}", "C", question)] == ["5.0cm"]


FORMS = st.sampled_from(["({}) {}", "{}. {}", "{}) {}", "{}: {}", "{}、{}", "{}．{}"])
LETTERS = st.sampled_from(["{}", "({})", "{}.", "{})", "Option {}", "\\text{{{}}}", "Answer: {}"])
ALIKE = ["TT", "Tt", "tt", "tt.", "5", "5.0", "5 cm", "yes", "true", "You need:\n  eggs", "You need:\n  rice", ""]
NAMING_LETTERS = [*"ABCDab", "(B)", "Option A", "A and B", "B. tt"]
OPTIONS = st.lists(st.sampled_from(ALIKE + NAMING_LETTERS) | st.text(max_size=6), min_size=2, max_size=4)


def listed(options, form="({}) {}", gap="\n"):
    return "Which?\n" + gap.join(map(form.format, "ABCD", options))


@given(OPTIONS, FORMS, st.sampled_from([" ", "\n"]), LETTERS)
def test_one_letter_never_matches_another(options, form, gap, spelling):
    letters = "ABCD"[: len(options)]
    for said, answer in product(letters, letters):
        assert same_answer(spelling.format(said), answer, listed(options, form, gap)) == (said == answer)


@given(st.lists(st.sampled_from(ALIKE + list("ABCD")), min_size=4, max_size=4), FORMS)
def test_a_letter_with_its_own_text_matches_no_other_letter(options, form):
    for letter, option in zip("ABCD", options):
        said = form.format(letter, option)
        assert {answer for answer in "ABCD" if same_answer(said, answer, listed(options))} <= {letter}


def test_a_text_picks_an_option_only_if_it_tells_it_from_the_others():
    genotypes = listed(["TT", "Tt", "tt"])
    assert [said for said in ("TT", "Tt", r"\text{Tt}", "tt", "tT") if same_answer(said, "B", genotypes)] == [
        "Tt",
        r"\text{Tt}",
    ]
    assert not same_answer("tt", "Tt", genotypes)
    assert not same_answer("You need:", "B", listed(["You need:\n  eggs", "You need:\n  rice"]))


SETS = st.lists(st.sampled_from("ABCD"), min_size=1, unique=True)


@given(SETS, SETS, st.sampled_from(["", " ", ",", ", ", " and ", "、"]), st.sampled_from(["", ", "]))
def test_a_set_of_letters_matches_in_any_order_and_only_whole(said, answer, gap, answer_gap):
    question = listed(["oak", "elm", "ash", "fir"])
    assert same_answer(gap.join(said), answer_gap.join(answer), question) == (set(said) == set(answer))
    assert same_answer(gap.join(reversed(answer)), answer_gap.join(answer), question)


def test_several_options_with_their_texts():
    right = ["A. oak, C. ash", "(C) ash and (A) oak", "ash, oak", "['A', 'C']", "Options A and C"]
    wrong = ["A. oak", "A. oak, B. elm, C. ash", "A. oak, C. elm", "A. oak or C. ash"]
    question = listed(["oak", "elm", "ash"])
    assert [said for said in right + wrong if same_answer(said, "AC", question)] == right
    assert not any(same_answer(said, "A", question) for said in right)


def test_letters_keep_their_order_where_the_question_asks_for_one():
    question = "Put the stages in order. (A) moth (B) egg (C) larva"
    assert [said for said in ("BCA", "B, C, A", "A, B, C") if same_answer(said, "B, C, A", question)] == [
        "BCA",
        "B, C, A",
    ]


@pytest.mark.parametrize("mark", "、．")
def test_options_in_chinese(mark):
    question = f"哪种树？\nA{mark}橡树\nB{mark}榆树"
    right, wrong = ["B、榆树", "B．榆树", "榆树", "B"], ["A、橡树", "B、橡树", "橡树", "A、B"]
    assert [said for said in right + wrong if same_answer(said, "B", question)] == right


@given(st.lists(st.sampled_from([*"0159 .,/-$%(){}^aAm٣²½", "\\frac", "\\sqrt", "usd"])).map("".join))
def test_a_custom_answer_is_itself_and_no_other(text):
    assert not same_answer(text, "7777", text)
    assert same_answer(f"7{text}", f"7{text}")


@given(st.integers(0, 10**7), st.integers(0, 10**7), st.sampled_from(["{}", "{:,}", "\\text{{{} dogs}}"]))
def test_counts_are_exact(said, truth, form):
    assert verify("counting", f"\\boxed{{{form.format(said)}}}", str(said))
    assert verify("counting", f"\\boxed{{{form.format(said)}}}", str(truth)) == (said == truth)


@given(st.sampled_from(["clock", "counting", "jigsaw"]), st.text("0123456789:,.[]{}\\ -=sixboed٣²"))
def test_any_text_reads_as_nothing_or_as_its_own_canonical_form(task, text):
    answer = TASKS[task].read(text)
    assert answer is None or TASKS[task].read(answer) == answer


@pytest.mark.parametrize("loop", ["\\boxed{", "\\boxed ", "{", "1,", " ", "\\boxed{\\text{", "[[1, 2], "])
def test_a_looping_response_of_megabytes_is_wrong(loop):
    for task, answer in (("counting", "6"), ("clock", "04:07:52"), ("jigsaw", MATRIX), ("custom", "cat")):
        assert not verify(task, "\\boxed{" + loop * 300_000 + "}", answer)  # a quadratic check would never return
