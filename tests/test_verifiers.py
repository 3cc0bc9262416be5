import pytest
from conftest import ROOT, read
from hypothesis import given
from hypothesis import strategies as st

from verifiers import READERS, verify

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
    ("custom", "1200.5"): ["1,200.50"],
    ("custom", "1/2"): [r"\frac{1}{2}"],
    ("custom", "A"): ["(a)"],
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


@given(st.integers(0, 10**7), st.integers(0, 10**7), st.sampled_from(["{}", "{:,}", "\\text{{{} dogs}}"]))
def test_counts_are_exact(said, truth, form):
    assert verify("counting", f"\\boxed{{{form.format(said)}}}", str(said))
    assert verify("counting", f"\\boxed{{{form.format(said)}}}", str(truth)) == (said == truth)


@given(st.sampled_from(list(READERS)), st.text("0123456789:,.[]{}\\ -=sixboed٣²"))
def test_any_text_reads_as_nothing_or_as_its_own_canonical_form(task, text):
    answer = READERS[task](text)
    assert answer is None or task == "custom" or READERS[task](answer) == answer


@pytest.mark.parametrize("loop", ["\\boxed{", "\\boxed ", "{", "1,", " ", "\\boxed{\\text{", "[[1, 2], "])
def test_a_looping_response_of_megabytes_is_wrong(loop):
    for task, answer in (("counting", "6"), ("clock", "04:07:52"), ("jigsaw", MATRIX), ("custom", "cat")):
        assert not verify(task, "\\boxed{" + loop * 300_000 + "}", answer)  # a quadratic check would never return
