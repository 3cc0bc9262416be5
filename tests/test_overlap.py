"""Nothing is measured on what was trained on."""

import shutil
from dataclasses import replace
from random import Random

import pytest
from conftest import TINY, read, run, table
from PIL import Image, ImageDraw

import data_gen
import keys
import records
from settings import defaults_for
from synth import scenes
from terminal import UserError

SFT = f"{TINY} --method sft --max-new-tokens 4"
COUNT = f"{SFT} --task counting"
CLAIM = "never trained on"


def rows(images, **more):
    return [{"image": i, "question": "How many?", "answer": 3, **more} for i in images]


def gather(source=None, task="counting", **settings):
    usual = {"task": tuple(task.split()), "data": (source,) * bool(source), "n": 8, "eval_n": 2, "retention_n": 8}
    return data_gen.gather(replace(defaults_for("mini"), **usual | settings), records.shared_cache(), {})


def pictures(sides):
    return {keys.digest(path) for examples in sides.values() for example in examples for path in example.paths}


def test_what_the_runs_behind_an_adapter_trained_on_is_not_held_out(tmp_path, capsys):
    source = table(tmp_path / "t.csv", rows(range(24)))
    first, second, third = (tmp_path / name for name in ("first", "second", "third"))
    run(first, COUNT, "--n 16 --eval-n 4 --data", source)
    run(second, COUNT, "--adapter", first)
    trained = {row["images"][0] for row in read(first / "targets.jsonl")}
    shutil.rmtree(first)

    # The eight rows that it never met are held out first, whatever the seed.
    metrics = run(third, COUNT, "--eval-n 12 --data-seed 1 --adapter", second, "--data", source)
    page = (third / "report.html").read_text("utf-8")
    assert metrics["left_out"] == {"held-out counting rows": 4} and "Left out 4 of the 12" in capsys.readouterr().out
    assert not trained & {row["images"][0] for row in read(third / "responses.jsonl")}
    assert CLAIM in page and "held-out counting rows 4" in page


def test_nor_is_a_clock_s_time(tmp_path):
    run(tmp_path, SFT, "--task clock --n 64 --batch 64")
    data = gather(task="clock", eval_n=100, eval_only=True, adapter=tmp_path)
    assert not {row["answer"] for row in read(tmp_path / "targets.jsonl")} & {e.answer for e in data.test["clock"]}
    assert data.left_out == {"held-out clock rows": 64}


def test_an_adapter_from_elsewhere_or_without_its_pictures_gets_no_claim(tmp_path, capsys):
    run(tmp_path / "first", COUNT)
    shutil.copytree(tmp_path / "first/adapter", tmp_path / "downloaded")
    shutil.rmtree(tmp_path / "first/images")
    assert not gather(adapter=tmp_path / "first").all_known
    run(tmp_path / "after", COUNT, "--adapter", tmp_path / "downloaded")
    page = (tmp_path / "after/report.html").read_text("utf-8")
    assert CLAIM not in page and "is not known" in page and "is not known" in capsys.readouterr().out


def test_a_table_s_own_split_that_shares_pictures(tmp_path):
    data = gather(table(tmp_path / "t.csv", rows(range(6), split="train") + rows([4, 5, 6], split="test")), eval_n=3)
    assert data.left_out == {"counting training rows": 2} and not pictures(data.train) & pictures(data.test)


def test_too_little_left_is_refused(tmp_path):
    source = table(tmp_path / "t.csv", rows(range(5), split="train") + rows(range(4), split="test"))
    with pytest.raises(UserError, match="too few are left"):
        run(tmp_path / "run", COUNT, "--eval-n 4 --data", source)
    assert not (tmp_path / "run").exists()


def test_two_tasks_that_share_pictures(tmp_path):
    both = rows(range(12), task="counting") + rows(range(12), task="custom", question="What is seen?")
    data = gather(table(tmp_path / "t.csv", both), "counting custom")
    assert data.left_out and not pictures(data.train) & pictures(data.test)


def test_our_own_split_of_one_form_keeps_each_page_with_its_copy_and_uses_them_all(tmp_path):
    lines = ["image,question,answer"]
    for number in range(8):
        page = Image.new("RGB", (600, 800), "white")
        pen = ImageDraw.Draw(page)
        for y in range(60, 800, 60):
            pen.rectangle((40, y, 560, y + 40), outline="black", width=2)
        pen.text((300, 370), str(number), "black", font_size=18)
        page.save(tmp_path / f"{number}.png")
        page.resize((450, 600)).save(tmp_path / f"{number}.jpg", quality=80)
        lines += [f"{number}.{suffix},How many?,{number}" for suffix in ("png", "jpg")]
    (tmp_path / "t.csv").write_text("\n".join(lines))

    data = gather(tmp_path / "t.csv", n=16, eval_n=6)
    trained, held_out = ({example.answer for example in side["counting"]} for side in (data.train, data.test))
    assert (len(trained), len(held_out), len(trained | held_out)) == (5, 3, 8)


def test_test_rows_are_never_trained_on(tmp_path):
    source = table(tmp_path / "t.csv", rows(range(4), split="validation") + rows([8, 9], split="test", answer=5))
    assert {example.answer for example in gather(source).train["counting"]} == {"3"}


def test_a_prior_question_overlaps_only_with_both_its_picture_and_its_question(tmp_path):
    source = table(tmp_path / "t.csv", rows(range(6), split="train") + rows([8, 9], split="test"))
    old = table(tmp_path / "old.csv", rows([0, 1, 20]) + rows([2], question="How many are red?"))
    assert gather(source, retention=str(old)).left_out == {"counting training rows": 2}


def test_a_row_of_both_anchors_and_prior_questions_is_not_anchored(tmp_path):
    anchors, old = table(tmp_path / "a.csv", rows(range(4))), table(tmp_path / "old.csv", rows([3, 4]))
    assert gather(anchor=1, anchor_on=anchors, retention=str(old)).left_out == {"rows of --anchor-on": 1}


def test_a_photo_that_was_cut_up_for_training_is_not_held_out_later(tmp_path):
    (photos := tmp_path / "photos").mkdir()
    for seed in range(20):
        scenes.scene(Random(seed), 96).save(photos / f"{seed}.png")
    run(tmp_path / "first", SFT, "--task jigsaw --n 17 --images", photos)
    held_out = gather(task="jigsaw", eval_n=4, data_seed=1, images=photos, adapter=tmp_path / "first").test["jigsaw"]
    trained = {row["origin"] for row in read(tmp_path / "first/targets.jsonl")}
    assert len(held_out) == 3 and not trained & {example.origin for example in held_out}
