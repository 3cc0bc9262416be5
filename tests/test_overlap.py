"""Nothing is measured on what was trained on."""

import shutil
from random import Random

import pytest
from conftest import TINY, read, table
from PIL import Image, ImageDraw

from synth import scenes

SFT = f"train.py {TINY} --method sft --max-new-tokens 4"
COUNT = f"{SFT} --task counting"
CLAIM = "never trained on"


def rows(images, **more):
    return [{"image": i, "question": "How many?", "answer": 3, **more} for i in images]


def pictures(run, name):
    """A run's pictures are named after their content."""
    return {image for row in read(run / f"{name}.jsonl") for image in row["images"]}


def assert_left_out(run, said, what, count):
    assert read(run / "metrics.json")["left_out"] == {what: count}
    assert f"Left out {count} of the" in said and f"{what} {count}" in (run / "report.html").read_text("utf-8")
    assert not pictures(run, "targets") & pictures(run, "responses")


def test_what_the_runs_behind_an_adapter_trained_on_is_not_held_out(cli, tmp_path):
    source = table(tmp_path / "t.csv", rows(range(24)))
    first, second, third = (tmp_path / name for name in ("first", "second", "third"))
    cli(COUNT, "--n 4 --eval-n 4 --data", source, "--out", first)
    cli(COUNT, "--adapter", first, "--out", second)
    trained = pictures(first, "targets")
    shutil.rmtree(first)

    said = cli(COUNT, "--eval-n 12 --adapter", second, "--data", source, "--out", third)
    assert_left_out(third, said, "held-out counting rows", 4)
    assert not trained & pictures(third, "responses") and CLAIM in (third / "report.html").read_text("utf-8")


def test_nor_is_a_clock_s_time(cli, tmp_path):
    cli(SFT, "--task clock --n 64 --batch 64 --out", tmp_path / "first")
    cli(SFT, "--task clock --eval-n 100 --eval-only --adapter", tmp_path / "first", "--out", tmp_path / "second")
    trained = {row["answer"] for row in read(tmp_path / "first/targets.jsonl")}
    assert not trained & {row["answer"] for row in read(tmp_path / "second/responses.jsonl")}
    assert read(tmp_path / "second/metrics.json")["left_out"] == {"held-out clock rows": 64}


def test_an_adapter_from_elsewhere_or_without_its_pictures_gets_no_claim(cli, tmp_path):
    cli(COUNT, "--out", tmp_path / "first")
    shutil.copytree(tmp_path / "first/adapter", tmp_path / "downloaded")
    shutil.rmtree(tmp_path / "first/images")
    for name in ("downloaded", "first"):
        said = cli(COUNT, "--adapter", tmp_path / name, "--out", tmp_path / f"after-{name}")
        page = (tmp_path / f"after-{name}/report.html").read_text("utf-8")
        assert CLAIM not in page and "is not known" in page and "is not known" in said


def test_a_table_s_own_split_that_shares_pictures(cli, tmp_path):
    source = table(tmp_path / "t.csv", rows(range(6), split="train") + rows([4, 5, 6], split="test"))
    said = cli(COUNT, "--eval-n 3 --data", source, "--out", tmp_path / "run")
    assert_left_out(tmp_path / "run", said, "counting training rows", 2)


def test_too_little_left_is_refused(cli, tmp_path):
    source = table(tmp_path / "t.csv", rows(range(5), split="train") + rows(range(4), split="test"))
    assert "too few are left" in cli(COUNT, "--eval-n 4 --data", source, "--out", tmp_path / "run", fails=True)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("order", ["", "--sequential"])
def test_two_tasks_that_share_pictures(cli, tmp_path, order):
    both = rows(range(12), task="counting") + rows(range(11, -1, -1), task="custom")
    source = table(tmp_path / "t.csv", [row | {"reference": r"Three. \boxed{3}"} for row in both])
    cli(SFT, order, "--task counting custom --data", source, "--out", run := tmp_path / "run")
    assert read(run / "metrics.json")["left_out"] and not pictures(run, "targets") & pictures(run, "responses")


def test_our_own_split_of_one_form_keeps_each_page_with_its_copy_and_uses_them_all(cli, tmp_path):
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

    cli(COUNT, "--n 16 --eval-n 6 --data", tmp_path / "t.csv", "--out", tmp_path / "run")
    trained, held_out = (
        {row["answer"] for row in read(tmp_path / f"run/{name}.jsonl")} for name in ("targets", "responses")
    )
    assert (len(trained), len(held_out), len(trained | held_out)) == (5, 3, 8)


def test_test_rows_are_never_trained_on(cli, tmp_path):
    source = table(tmp_path / "t.csv", rows(range(4), split="validation") + rows([8, 9], split="test", answer=5))
    cli(COUNT, "--data", source, "--out", tmp_path / "run")
    assert {row["answer"] for row in read(tmp_path / "run/targets.jsonl")} == {"3"}


def test_a_prior_question_overlaps_only_with_both_its_picture_and_its_question(cli, tmp_path):
    source = table(tmp_path / "t.csv", rows(range(6), split="train") + rows([8, 9], split="test"))
    old = table(tmp_path / "old.csv", rows([0, 1, 20]) + rows([2], question="How many are red?"))
    said = cli(COUNT, "--data", source, "--retention", old, "--out", tmp_path / "run")
    assert_left_out(tmp_path / "run", said, "counting training rows", 2)


def test_a_row_of_both_anchors_and_prior_questions_is_not_anchored(cli, tmp_path):
    anchors, old = table(tmp_path / "a.csv", rows(range(4))), table(tmp_path / "old.csv", rows([3, 4]))
    said = cli(COUNT, "--anchor 1 --anchor-on", anchors, "--retention", old, "--out", tmp_path / "run")
    assert_left_out(tmp_path / "run", said, "rows of --anchor-on", 1)


def test_a_photo_that_was_cut_up_for_training_is_not_held_out_later(cli, tmp_path):
    (photos := tmp_path / "photos").mkdir()
    for seed in range(20):
        scenes.scene(Random(seed), 96).save(photos / f"{seed}.png")
    cli(SFT, "--task jigsaw --n 8 --images", photos, "--out", tmp_path / "first")
    cli(
        SFT,
        "--task jigsaw --eval-n 4 --data-seed 1 --images",
        photos,
        "--adapter",
        tmp_path / "first",
        "--out",
        tmp_path / "second",
    )
    trained = {row["origin"] for row in read(tmp_path / "first/targets.jsonl")}
    assert not trained & {row["origin"] for row in read(tmp_path / "second/responses.jsonl")}
    assert read(tmp_path / "second/metrics.json")["left_out"]
