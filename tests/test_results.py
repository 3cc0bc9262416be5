"""What a finished run says of itself: its answers, near and far forgetting, a collapse, and the block for a report."""

import getpass
import shutil
import socket
from dataclasses import replace
from statistics import fmean

import pytest
from conftest import ROOT, read, run, snapshot, verify

import measure
import records
from policy import Policy
from prior import Question
from runner import printing
from settings import MINI, defaults_for
from tasks import Example
from terminal import word_diff
from wording.chat import Response


@pytest.mark.parametrize("method", ["redraft", "sft", "rs", "opsd", "grpo"])
def test_the_responses_means_are_the_accuracies(runs, method):
    rows, metrics = read(runs / method / "responses.jsonl"), read(runs / method / "metrics.json")
    for when in ("before", "after"):
        samples = [row for row in rows if row["when"] == when]
        assert len(samples) == 4 * 8 and len({row["id"] for row in samples}) == 4
        assert 100 * fmean(row["correct"] for row in samples) == pytest.approx(metrics["tasks"]["counting"][when])
    assert all(row["correct"] == verify(row["task"], row["response"], row["answer"]) for row in rows)
    assert {row["correct"] for row in rows} == {True, False}


def test_a_changed_form_is_counted_apart_from_a_wrong_answer():
    questions = [Question(Example("", "skill", (), "?", "yes"))] * 8
    answers = ["Scan it:\n1. yes", "yes " * 9, "yes and", "no", "Yes.", "no", "yes", "Look:\nno"]
    before = snapshot({"tasks": {}, "answers": ["yes"] * 5 + ["no", "no", "Look:\nno"], "kl": [0.0]})
    prior = measure.compare(before, before | {"answers": answers, "cut": [2]}, questions)["prior"]
    assert (prior["changed_form"], prior["wrong_in_form"], prior["forgetting"]) == (300 / 8, 100 / 8, 300 / 8)


def test_a_snapshot_names_the_answers_that_were_cut_off(monkeypatch):
    replies = [Response("yes", cut=number == 2) for number in range(4)]
    monkeypatch.setattr(Policy, "sample", lambda self, prompts, *_, **__: replies[: len(prompts)])
    questions = [Question(Example("", "skill", (), "?", "yes"))] * 4
    assert measure.snapshot(Policy(replace(defaults_for("mini"), rank=0)), {}, questions, None)["cut"] == [2]


def test_near_and_far_on_a_hand_worked_case():
    questions = [Question(Example("", skill, (), "?", "yes")) for skill in ("tiles", "tiles", "chart", "table")]
    before = snapshot({"tasks": {}, "answers": ["yes", "yes", "yes", "no"], "kl": [0.0]})
    after = snapshot({"tasks": {}, "answers": ["no", "no", "yes", "yes"], "kl": [0.0]})
    prior = measure.compare(before, after, questions, near={"tiles"})["prior"]
    assert [prior["near"][key] for key in ("before", "after", "forgetting")] == [100, 0, 100]
    assert [prior["far"][key] for key in ("before", "after", "forgetting")] == [50, 100, -50]
    assert {"before_ci", "after_ci", "forgetting_ci"} < set(prior["near"]) and prior["forgetting"] == pytest.approx(0)
    assert measure.compare(before, after, questions)["prior"]["near"] is None


def test_near_skills_follow_the_task_and_are_shown(runs, tmp_path):
    def near(metrics):
        return {skill for skill, row in metrics["prior"]["skills"].items() if row["near"]}

    jigsaw = near(run(tmp_path, "--task jigsaw --eval-only"))
    counting = near(read(runs / "sft/metrics.json"))
    assert len(jigsaw) == 2 and counting and not jigsaw & counting
    assert "all near skills" in (tmp_path / "report.html").read_text("utf-8")


def test_a_run_prints_its_yield_once_one_repair_and_its_two_results(tmp_path, capsys):
    run(tmp_path, "--task jigsaw --n 40")
    printed = capsys.readouterr().out
    assert [printed.count(word) for word in ("the yield is", "repairs", "gain ", "forgetting ", "report.html")] == [
        1
    ] * 5
    assert len(printed.splitlines()) <= 20 and "nats" not in printed

    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.index("<dt>draft") < page.index("<dt>revision") < page.index("<h2>What it learnt")


def test_the_marks_of_a_repair_stay_within_their_sentences():
    old, new = "Tile 1 is top left. Tile 2 is bottom right.", "Tile 1 is bottom right. Tile 2 is top left."
    assert not any("Tile" in text or "." in text for kind, text in word_diff(old, new) if kind != "same")


def test_a_collapse_is_said_in_words(runs, tmp_path, capsys):
    metrics = run(tmp_path, "--task counting --method sft --lr 0.5 --batch 4")
    assert "collapsed" in metrics["collapse"] and "--lr 0.125" in metrics["collapse"]
    assert metrics["collapse"] in capsys.readouterr().out
    assert "collapsed" in (tmp_path / "report.html").read_text("utf-8")
    assert read(runs / "redraft/metrics.json")["collapse"] is None


def test_a_model_that_is_only_half_trained_is_told_apart_from_one_that_collapsed():
    def advice(prior_after, losses):
        task = {"before": 36, "after": 15, "gain_ci": [-30, -10]}
        prior = {"before": 95, "after": prior_after, "forgetting_ci": [90 - prior_after, 100 - prior_after]}
        found = printing.diagnosis(
            defaults_for("mini"), {"tasks": {"counting": task}, "prior": prior}, [{"loss": x} for x in losses], ()
        )
        return " ".join(filter(None, found.values()))

    assert "Raise --n or --epochs" in advice(88, [3, 2, 1]) and "--lr" not in advice(88, [3, 2, 1])
    for ruined in (advice(20, [3, 2, 1]), advice(88, [3, 4, 5])):
        assert "collapsed" in ruined and "--lr" in ruined and "--anchor 1" in ruined


def test_the_block_for_a_report_has_the_figures_and_nothing_private(tmp_path, capsys):
    model = shutil.copytree(MINI, tmp_path / "my-secret-model")
    metrics = run(tmp_path / "run", "--task counting --model", model)
    assert set(metrics["machine"]["seconds"]) == {"rehearse", "measure", "collect", "train"}
    assert metrics["machine"]["peak_memory_gib"] > 0.1

    records.write_json(tmp_path / "run/config.json", read(tmp_path / "run/config.json") | {"device": "cuda"})
    printing.show_results(tmp_path / "run")
    block = capsys.readouterr().out.split("To report a bug")[1].split("\n\n")[0]
    assert f"gain, counting: {metrics['tasks']['counting']['gain']:.1f}" in block
    assert all(word in block for word in ("peak memory", "time: ", "yield, counting: Z", "forgetting: ", "torch 2."))
    for private in ("secret", str(tmp_path), str(ROOT), f" {getpass.getuser()} ", f" {socket.gethostname()} "):
        assert private not in block + str(metrics["machine"])
