"""A folder for each class, or a table of labels, with one --question."""

import csv
from collections import Counter
from random import Random

import pytest
from conftest import ROOT, argv, found, read, run
from PIL import Image

import data_gen
from extras import ask
from settings import Settings
from terminal import UserError

CASES = ROOT / "tests/data/tables"
ASKED = "What grows here?"


def class_folders(folder, sizes):
    for name, size in sizes.items():
        (folder / name).mkdir(parents=True)
        for i in range(size):
            Image.frombytes("RGB", (32, 32), Random(f"{name}{i}").randbytes(3072)).save(folder / name / f"{i}.png")
    return folder


def sides(source, **settings):
    return data_gen.dataset(Settings(data=(source,), question=ASKED, **settings), "custom")


def test_subfolders_name_the_answers_and_train_and_val_the_split():
    train, test = sides(CASES / "folder-per-class")
    assert Counter(e.answer for e in train) == Counter(e.answer for e in test) == {"lichen": 2, "moss": 2}
    assert all(e.answer == e.images[0].parent.name for e in train + test)
    assert {e.images[0].parents[1].name for e in test} == {"val"}
    assert train[0].question.startswith(ASKED) and "lichen, moss" in train[0].question


@pytest.mark.parametrize(
    "train, test", [("training_set", "test_set"), ("train/train", "test/test"), ("Train", "holdout")]
)
def test_other_names_for_the_folders_of_a_split(tmp_path, train, test):
    found = sides(class_folders(tmp_path, {f"{side}/{name}": 2 for side in (train, test) for name in ("bus", "train")}))
    for side, place in zip(found, (train, test)):
        assert {(e.answer, e.images[0].parents[1]) for e in side} == {
            ("bus", tmp_path / place),
            ("train", tmp_path / place),
        }


@pytest.mark.parametrize(
    "names, message",
    [
        ("train/cat train/dog later/cat later/dog", "unclear which name the classes"),
        ("train/cat train/dog val/cats", "cats has no train row"),
    ],
)
def test_folders_with_two_readings_are_refused(tmp_path, names, message):
    with pytest.raises(UserError, match=message):
        sides(class_folders(tmp_path, dict.fromkeys(names.split(), 2)))


def test_a_linked_folder_is_a_class_and_a_run_is_none(tmp_path):
    source = class_folders(tmp_path / "photos", {"cat": 2, "dog": 2, "runs/first/images": 2})
    (source / "runs/first/config.json").write_text('{"prompts_key": ""}')
    (source / "dog/config.json").write_text('{"camera": 2}')
    (source / "fox").symlink_to(class_folders(tmp_path / "elsewhere", {"fox": 2}) / "fox")
    (source / "cat/again").symlink_to(source)
    assert Counter(e.answer for side in sides(source) for e in side) == {"cat": 2, "dog": 2, "fox": 2}


def test_a_class_is_held_out_though_its_photos_come_in_large_groups(tmp_path):
    source = class_folders(tmp_path, {"cat": 8, "dog": 8})
    for path in list(source.rglob("*.png")):
        path.rename(path.with_name(f"{path.parent.name}{int(path.stem) // 4}.rf.{path.name}"))
    assert Counter(e.answer for e in sides(source, eval_n=2)[1]) == {"cat": 4, "dog": 4}


def test_without_a_question_the_refusal_names_the_flag():
    with pytest.raises(UserError, match="--question"):
        found(CASES / "folder-per-class")


def test_a_table_of_labels_takes_the_question(tmp_path):
    table = CASES / "no-question-column/t.csv"
    data_gen.main([*argv("--task custom --from", table, "--out", tmp_path), "--question", ASKED])
    assert all(row["question"].startswith(ASKED) for row in read(tmp_path / "train.jsonl"))


@pytest.mark.parametrize("seed", range(3))
def test_each_class_is_held_out_in_proportion(tmp_path, seed):
    source = class_folders(tmp_path, {"moss": 60, "lichen": 30, "fern": 3})
    assert Counter(e.answer for e in sides(source, eval_n=19, data_seed=seed)[1]) == {
        "moss": 12,
        "lichen": 6,
        "fern": 1,
    }
    train, test = sides(source, n=6, eval_n=3, data_seed=seed)
    assert {e.answer for e in train} == {e.answer for e in test} == {"moss", "lichen", "fern"}


@pytest.mark.parametrize(
    "answer, right, wrong",
    [
        ("animal", ["Animals.", "ANIMAL"], ["glass", "animal or glass"]),
        ("sea_lion", ["Sea lion", "sea lions", "sea\\_lion"], ["lion"]),
        ("glass", ["Glass"], ["glasses"]),
        ("glasses", ["Glasses."], ["glass"]),
    ],
)
def test_case_underscores_and_plurals_count_only_between_two_classes(tmp_path, answer, right, wrong):
    source = class_folders(tmp_path, dict.fromkeys(["animal", "sea_lion", "glass", "glasses"], 2))
    for boxes, form in ((True, "\\boxed{{{}}}"), (False, "{}")):
        [example] = [e for e in sides(source, boxes=boxes)[1] if e.answer == answer]
        assert [text for text in right + wrong if example.accepts(form.format(text))] == right


def test_many_answers_are_no_closed_set(tmp_path):
    train, _ = sides(class_folders(tmp_path, {f"kind{i}": 1 for i in range(60)}))
    assert "kind" not in train[0].question


def test_from_folders_to_a_report_by_class_and_a_table_of_answers(tmp_path, capsys):
    source = class_folders(tmp_path / "photos", {"red": 6, "blue": 6})
    out = tmp_path / "run"
    metrics = run(out, "--task custom --method answers --question Which? --data", source)
    assert {name: row["prompts"] for name, row in metrics["classes"]["custom"].items()} == {"blue": 2, "red": 2}
    assert "Each class of custom" in (out / "report.html").read_text()

    (source / "red/0.png").rename(source / "red/=1+1.png")
    (source / "red/torn.png").write_bytes(b"")
    ask.main(out, (source / "red",), out=tmp_path / "answers.csv")
    with (tmp_path / "answers.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 6 and not any(cell.startswith("=") for row in rows for cell in row.values())
    assert "torn.png" in "".join(capsys.readouterr())

    (tmp_path / "mine.csv").write_text("mine")
    with pytest.raises(UserError, match="mine.csv"):
        ask.main(out, (source / "red",), out=tmp_path / "mine.csv")
    assert (tmp_path / "mine.csv").read_text() == "mine"
