"""How close the targets are, what the open questions show, and the pages that show both."""

import csv
import shutil
from statistics import median

import pytest
import torch
from conftest import examples, load, plain_logits, read, run

import measure
import prior
import records
from analysis import __main__ as comparison
from analysis import report
from engine.scores import estimate, pooled
from extras import ask
from objectives import surprise
from settings import SMOL, defaults_for
from terminal import UserError, interval

MARKUP = "<script>alert(1)</script>"


def test_a_token_s_surprise_is_that_of_plain_transformers(qwen):
    policy, prompts = load(qwen), [example.prompt for example in examples(2)]
    texts = [{"draft": "It is 3.", "reference": "Ünï 枫 \\boxed{4}"}, {"target": "No."}]
    for prompt, own, found in zip(prompts, texts, measure.surprises(policy, prompts, texts)):
        for kind, text in own.items():
            ids = policy.tokens(text)
            with torch.no_grad():
                expected = torch.nn.functional.cross_entropy(
                    plain_logits(policy, prompt, ids), torch.tensor(ids), reduction="none"
                )
            assert found[kind] == pytest.approx(expected.tolist(), abs=1e-3)
            assert "".join(policy.pieces(text)) == f"{text}∎" and len(policy.pieces(text)) == len(ids)


def test_closeness_on_a_hand_worked_case():
    texts = [{"draft": "a b c d", "target": "a x c"}, {"draft": "b a", "target": "a b"}, {"draft": "z"}]
    nats = [{"draft": [1, 1], "target": [3, 4]}, {"draft": [5], "target": [1, 2]}, {"draft": [9]}]
    found = measure.closeness(texts, nats)
    assert (found["draft"], found["target"], found["reference"]) == (5, 5, None)
    assert found["kept"] == pytest.approx((2 / 3 + 1 / 2) / 2)


@pytest.mark.parametrize(
    "method, has", [("redraft", "draft target reference kept"), ("sft", "target reference"), ("grpo", "reference")]
)
def test_a_run_records_what_its_method_has(runs, method, has):
    metrics = read(runs / method / "metrics.json")
    found = metrics["closeness"]["counting"]
    assert [key for key in ("draft", "target", "reference", "kept") if found[key] is not None] == has.split()
    assert metrics["open"] is None and metrics["tasks"]["counting"]["kl"] >= 0  # the miniature has no English


def test_the_yield_alone_has_the_closeness_of_its_rollouts(tmp_path):
    found = run(tmp_path, "--task clock --yield-only --n 5 --dtype float32")["closeness"]["clock"]
    assert f"target <b>{found['target']:.1f}" in (tmp_path / "report.html").read_text("utf-8")
    policy, totals = load("mini", trained=False, max_pixels=6144), []
    for row in read(tmp_path / "rollouts.jsonl"):
        [nats] = measure.surprises(policy, [records.from_row(row, tmp_path).prompt], [{"draft": row["draft"]}])
        totals.append(sum(nats["draft"]))
    assert found["draft"] == pytest.approx(median(totals), rel=1e-3)


def test_perplexity_pairs_the_wrong_draft_its_revision_and_the_reference_on_repaired_prompts_alone(tmp_path):
    found = run(tmp_path, "--task counting --yield-only --n 16 --dtype float32")["closeness"]["counting"]
    rows = read(tmp_path / "rollouts.jsonl")
    repaired = [row for row in rows if row["outcome"] == "repaired"]
    assert found["prompts"] == len(repaired) and any(row["outcome"] == "kept" for row in rows)

    policy = load("mini", trained=False, max_pixels=6144)
    for kind, column in {"draft": "draft", "target": "revision", "reference": "reference"}.items():
        perplexities = []
        for row in repaired:
            ids = [policy.tokens(row[column])]
            with torch.no_grad():
                nats = surprise(policy, [records.from_row(row, tmp_path).prompt], ids)
            perplexities.append(nats.mean().exp().item())
        assert found["perplexity"][kind] == pytest.approx(median(perplexities), rel=1e-3)


def test_the_built_in_open_questions_ask_for_no_brevity_and_some_have_no_picture(tmp_path):
    asked = [question.example for question in prior.open_suite(defaults_for(SMOL), tmp_path)]
    assert len(asked) == 32 and sum(not example.images for example in asked) == 8
    assert not any(example.answer or "word" in example.question for example in asked)


def test_few_prompts_that_agree_get_an_honest_interval_or_none():
    assert estimate("x", pooled([1] * 4))["x_ci"][0] == pytest.approx(100 * 0.025 ** (1 / 4))  # Clopper and Pearson
    assert interval({"kl": 0.0, "kl_ci": [0.0, 0.0]}, "kl") == "0.0"


@pytest.fixture(scope="module")
def old_questions(tmp_path_factory):
    folder = tmp_path_factory.mktemp("old")
    examples(1)[0].images[0].save(folder / "a.png")
    rows = [("image", "question", "answer"), ("a.png", "Colour?", "red"), ("a.png", MARKUP, ""), ("", "Why?", "")]
    with (folder / "t.csv").open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    return folder / "t.csv"


@pytest.fixture(scope="module")
def two(old_questions, tmp_path_factory):
    folder = tmp_path_factory.mktemp("two")
    for method in ("answers", "redraft"):
        run(folder / method, "--task counting --n 8 --batch 2 --retention", old_questions, "--method", method)
    return folder


def test_a_row_without_an_answer_is_an_open_question_and_is_asked_as_written(two):
    rows, found = read(two / "answers/open.jsonl"), read(two / "answers/metrics.json")["open"]
    assert [(row["question"], len(row["images"])) for row in rows] == [(MARKUP, 1), ("Why?", 0)]
    assert found["questions"] == 2 and found["kl"] > 0 and len(found["kl_ci"]) == 2
    for when in ("before", "after"):
        assert found[f"words_{when}"] == sum(len(row[when].split()) for row in rows) / 2


def test_an_adapter_that_is_only_measured_is_compared_with_its_base(two, old_questions, tmp_path):
    trained = read(two / "answers/metrics.json")
    checked = run(
        tmp_path, "--task counting --n 8 --eval-only --retention", old_questions, "--adapter", two / "answers"
    )
    assert checked["tasks"]["counting"]["before"] == trained["tasks"]["counting"]["before"]
    assert checked["open"]["words_before"] == trained["open"]["words_before"]
    assert checked["prior"]["kl"] == pytest.approx(trained["prior"]["kl"], rel=0.05) and checked["prior"]["kl"] > 0


def test_the_report_opens_with_the_method_and_markup_stays_text(two, tmp_path):
    out = shutil.copytree(two / "redraft", tmp_path / "run")
    rows = read(out / "surprises.jsonl")
    rows[0]["tokens"]["target"][0][0] = MARKUP
    (out / "surprises.jsonl").write_bytes(records.as_lines(rows))

    # Two held-out rows of one id stay two cards.
    (out / "responses.jsonl").write_bytes(
        records.as_lines(row | {"id": "same"} for row in read(out / "responses.jsonl"))
    )
    assert len(report.held_out(out)) == 4

    page = report.page(out, read(out / "metrics.json")).decode()
    headings = ["what it forgot", "How far is a target", "Open questions", "Prior skills", "Held-out answers"]
    assert sorted(headings, key=page.index) == headings and "wrong in form" not in page
    assert "<script" not in page and page.count("&lt;script&gt;") == 2
    assert f"<b>{sum(nats for _, nats in rows[0]['tokens']['reference']):.1f}</b>" in page


def test_the_comparison_has_the_same_questions_and_the_intervals(two, tmp_path):
    comparison.main([two / "answers", two / "redraft"], tmp_path, quick=True)
    page = (tmp_path / "index.html").read_text("utf-8")
    cards = page.split('<div class="card narrow">')[1:]
    assert len(cards) == 2 + 4 and all("<dt>Answers" in card and "<dt>ReDraft" in card for card in cards)
    assert "<script" not in page

    row = next(csv.DictReader((tmp_path / "results.csv").read_text("utf-8-sig").splitlines()))
    metrics = read(two / "answers/metrics.json")
    low, high = metrics["tasks"]["counting"]["gain_ci"]
    assert (float(row["gain_low"]), float(row["gain_high"])) == pytest.approx((low, high), abs=1e-3)
    assert float(row["surprise"]) == pytest.approx(metrics["closeness"]["counting"]["target"], abs=1e-3)
    assert f"[{low:.1f}, {high:.1f}]" in page


def test_a_run_of_few_steps_says_so_and_a_cpu_run_asks_for_no_report(tmp_path, capsys):
    run(tmp_path, "--task counting --method sft --n 14")
    said = capsys.readouterr().out
    assert "only 1 step," in said and "Raise --epochs" in said and "To report a bug" not in said


def test_ask_drafts_and_revises(runs, tmp_path, capsys):
    row = next(row for row in read(runs / "redraft/rollouts.jsonl") if row["outcome"] == "repaired")
    asked = (runs / "redraft", (runs / "redraft" / row["images"][0],), row["question"])
    ask.main(*asked, answer="6" if row["answer"] == "1" else "1", reference=row["reference"], base=True)
    said = capsys.readouterr().out
    assert said.count("Surprise, in nats: draft") == 2 and ", revision " in said

    with pytest.raises(UserError, match="cannot be read as an answer to a counting question"):
        ask.main(*asked, answer="many")
    with pytest.raises(UserError, match="--reference needs --answer"):
        ask.main(*asked, reference="There are six.")
