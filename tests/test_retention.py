import io
from collections import Counter
from dataclasses import replace

import datasets
import numpy as np
import pytest
from conftest import ROOT, read, run
from PIL import Image

import data_gen
import measure
from engine.scores import pooled
from settings import Settings
from sources import hub as benchmarks
from sources import retention
from terminal import UserError

ORACLE = read(ROOT / "tests/data/scorer-cases.json")  # our own predictions, scored by lmms-eval 0.7.3
COLUMNS = {
    "AI2D": lambda i: {"options": ["sun", "moon"], "answer": "1"},
    "DocVQA": lambda i: {"answers": ["Paris", "paris, france"]},
    "InfoVQA": lambda i: {"answers": ["12"]},
    "ChartQA": lambda i: {"answer": "0.5", "type": "human_test"},
    "MME": lambda i: {"answer": ("Yes", "No")[i % 2], "category": f"c{i // 8}", "question_id": f"{i % 8 // 2}.png"},
    "MMStar": lambda i: {"answer": "C", "category": "c", "l2_category": f"l{i // 12}"},
    "RealWorldQA": lambda i: {"answer": ("B", "Yes")[i % 2]},
    "ScienceQA": lambda i: {"choices": ["x", "y", "z"], "answer": 2, "hint": "Look." * (i % 2)},
}


@pytest.fixture(scope="module")
def hub(tmp_path_factory):
    """Each benchmark as a folder laid out like its repository on the hub."""
    root = tmp_path_factory.mktemp("hub")
    Image.new("RGBA", (40, 30), "red").save(png := io.BytesIO(), "PNG")
    for name, (config, split) in benchmarks.BENCHMARKS.items():
        rows = [
            {"image": {"bytes": png.getvalue(), "path": None}, "question": f"Q{i}?", **COLUMNS[name](i)}
            for i in range(24)
        ]
        (root / name / "data").mkdir(parents=True)
        datasets.Dataset.from_list(rows).cast_column("image", datasets.Image()).to_parquet(
            root / name / f"data/{split}-00000-of-00001.parquet"
        )
        if config:
            (root / name / "README.md").write_text(
                f"---\nconfigs:\n- config_name: {config}\n  data_files:\n  - split: {split}\n    path: data/{split}-*\n---\n"
            )
    return tuple(f"{name}={root / name}" for name in benchmarks.BENCHMARKS)


@pytest.mark.parametrize("name", COLUMNS)
def test_scores_agree_with_lmms_eval(name):
    cases = ORACLE[name]
    questions = [benchmarks.from_benchmark(name, row, (), i) for i, row in enumerate(cases["rows"])]
    assert [q.score(text) for q, text in zip(questions, cases["predictions"])] == pytest.approx(cases["scores"])
    assert measure.estimate("x", measure.strata(questions, cases["predictions"]))["x"] == pytest.approx(
        cases["total"], abs=1e-3
    )


def test_the_subsample_is_fixed_and_keeps_pairs_and_categories(hub, tmp_path):
    s = Settings(retention="paper", retention_n=6, hub=hub)
    questions = benchmarks.paper_suite(s, tmp_path)
    assert questions == benchmarks.paper_suite(replace(s, seed=1, data_seed=1), tmp_path) and len(questions) == 48
    pairs = Counter((q.category, q.pair) for q in questions if q.example.task == "MME")
    assert set(pairs.values()) == {2} and {category for category, _ in pairs} == {"c0", "c1", "c2"}
    assert "A. sun\nB. moon" in questions[0].example.question and questions[0].example.answer == "B"
    assert len(benchmarks.paper_suite(replace(s, retention_n=0), tmp_path)) == 8 * 24


def test_a_run_reports_each_benchmark_and_their_mean(hub, tmp_path):
    prior = run(tmp_path, "--task counting --method sft --retention paper --retention-n 2 --hub", *hub)["prior"]
    assert list(prior["skills"]) == list(COLUMNS)
    assert prior["after"] == pytest.approx(np.mean([r["after"] for r in prior["skills"].values()]), abs=1e-3)


def test_a_missing_benchmark_stops_the_run_before_it_trains(hub, tmp_path):
    (tmp_path / "empty").mkdir()
    with pytest.raises(UserError, match="(?s)AI2D.*MME"):
        run(
            tmp_path / "run",
            "--task counting --retention paper --hub",
            *hub,
            f"MME={tmp_path / 'empty'}",
            f"AI2D={hub[3].split('=')[1]}",
        )
    assert not (tmp_path / "run/work/samples").exists()


def test_intervals_match_the_normal_approximation_and_are_paired():
    right = [1.0] * 300 + [0.0] * 700
    found = measure.estimate("x", {"": {"": right}})
    assert found["x"] == 30 and found["x_ci"] == pytest.approx([30 - 2.84, 30 + 2.84], abs=0.3)

    # No pair differs. The rate of differing pairs that would show none in 1,000, one time in 40:
    bound = 100 * (1 - 0.025 ** (1 / 1000))
    found = measure.estimate("x", pooled(right) - pooled(right))
    assert found["x"] == 0 and found["x_ci"] == pytest.approx([-bound, bound], abs=1e-5)


def test_each_prompt_ends_in_one_request():
    def asked(name, question="Q?"):
        return benchmarks.from_benchmark(name, {"question": question, **COLUMNS[name](1)}, (), 0).example.question

    assert asked("AI2D") == "Q?\nA. sun\nB. moon" + retention.LETTER
    assert asked("ScienceQA") == "Context: Look.\nQ?\nA. x\nB. y\nC. z" + retention.LETTER
    assert asked("MMStar", "Q?\nOptions: A: x, B: y") == "Q?\nOptions: A: x, B: y" + retention.LETTER
    assert {asked(name) for name in ("DocVQA", "InfoVQA", "ChartQA")} == {"Q?" + retention.PHRASE}
    assert asked("RealWorldQA", "Q?\nPlease answer with a word.") == "Q?\nPlease answer with a word."
    assert asked("MME", "Q? Please answer yes or no.") == "Q?" + retention.PHRASE


# A user's own questions

OWN = ROOT / "tests/data/retention"


def own(name, tmp_path):
    s = Settings(model="mini", retention=str(OWN / name), retention_n=8, plain=True, height=64)
    questions = data_gen.gather(s, tmp_path, {}).suite
    return [question for question in questions if question.example.id.startswith("own-")]


@pytest.mark.parametrize(
    "name, pictures, replies",  # for each row, the replies that are right and then one that is wrong
    [
        ("other-names.csv", 1, [["Green.", "orange"], ["It is orange.", "green"]]),
        ("options.csv", 1, [["B", "elm", "oak"]]),
        ("two-pictures.csv", 2, [["No", "Yes"]]),
        ("kinds.csv", 1, [["green", "dark"], ["amber", "red"], ["Yes", "No"], ["3.5 cm", "35"]]),
    ],
)
def test_own_questions_are_read_and_judged_as_data_is(tmp_path, name, pictures, replies):
    for question, row in zip(own(name, tmp_path), replies, strict=True):
        assert list(map(question.score, row)) == [1] * (len(row) - 1) + [0]
        assert len(question.example.images) == pictures


def test_own_options_are_shown_and_open_questions_keep_their_pictures(tmp_path):
    assert "A. oak\nB. elm" in own("options.csv", tmp_path)[0].example.question
    questions = own("open-with-pictures.csv", tmp_path)
    assert [(len(q.example.images), q.example.answer) for q in questions] == [(1, "")] * 2


def test_a_scored_question_needs_no_picture_and_an_unknown_column_is_not_passed_over(tmp_path):
    (tmp_path / "t.csv").write_text("question,answer\nWhat is the capital of Peru?,Lima\n")
    [question] = own(tmp_path / "t.csv", tmp_path)
    assert question.score("Lima.") == 1 and not question.example.images
    (tmp_path / "t.csv").write_text("question,Antwort\nWhat is the capital of Peru?,Lima\n")
    with pytest.raises(UserError, match="--columns answer=Antwort"):
        own(tmp_path / "t.csv", tmp_path)
