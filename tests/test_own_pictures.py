"""People's own pictures: no lost class, no leak, no guess."""

import datetime
import shutil
from collections import Counter
from random import Random

import numpy as np
import openpyxl
import pytest
from conftest import argv, found, run, table
from PIL import Image, ImageDraw
from test_classes import ASKED, class_folders, sides

import data_gen
import settings
from analysis.tables import as_csv
from engine.images import open_image
from extras import ask
from settings import Settings
from synth import scenes
from tasks import Example
from terminal import UserError
from wording.templates import with_classes


def answers(examples):
    return Counter(example.answer for example in examples)


def names(examples):
    return {path.name for example in examples for path in example.paths}


# A look-alike is not a copy


def fixed_camera(folder, each):
    """One part on one belt, with the noise of a sensor."""
    rng = np.random.default_rng(0)
    for name in ("good", "cracked", "holed"):
        (folder / name).mkdir(parents=True)
        for i in range(each):
            pen = ImageDraw.Draw(photo := Image.new("RGB", (320, 240), (60, 60, 70)))
            pen.ellipse((80, 40, 240, 200), fill=(190, 190, 180))
            x, y = rng.integers(120, 180), rng.integers(80, 140)
            if name == "cracked":
                pen.line((x, y, x + 25, y + 35), "black", 3)
            if name == "holed":
                pen.ellipse((x, y, x + 22, y + 22), fill="black")
            noisy = np.asarray(photo) + rng.normal(0, 3, (240, 320, 3))
            Image.fromarray(noisy.clip(0, 255).astype("uint8")).save(folder / name / f"{name}{i}.jpg", quality=90)
    return folder


@pytest.mark.parametrize("each", [6, 40])
def test_frames_of_a_fixed_camera_are_all_used_and_every_class_is_on_both_sides(tmp_path, each):
    train, test = sides(fixed_camera(tmp_path, each))
    assert answers(train) == answers(test) == dict.fromkeys(("good", "cracked", "holed"), each // 2)


def test_copies_of_distinct_photos_are_still_found_among_look_alikes(tmp_path):
    source = fixed_camera(tmp_path, 12)
    for seed in range(8):
        photo = scenes.scene(Random(seed), 240)
        photo.save(source / f"good/view{seed}.png")
        photo.reduce(2).save(source / f"good/view{seed}.jpg", quality=80)
    train, test = ({name.split(".")[0] for name in names(side)} for side in sides(source))
    assert not train & test and len(train | test) == 36 + 8


def test_pictures_with_different_answers_are_never_copies(tmp_path):
    for name, colour in {"red": (200, 60, 60), "green": (60, 130, 60)}.items():
        panel = Image.new("RGB", (640, 480), "grey")
        ImageDraw.Draw(panel).ellipse((300, 200, 308, 208), fill=colour)
        panel.save(tmp_path / f"{name}.jpg")
    (tmp_path / "t.csv").write_text(
        "image,question,answer,split\nred.jpg,Light?,red,train\ngreen.jpg,Light?,green,test"
    )
    assert [len(side) for side in data_gen.dataset(Settings(data=(tmp_path / "t.csv",)), "custom")] == [1, 1]


def test_a_legend_beside_each_row_s_own_picture_ties_no_rows_together(tmp_path):
    rows = [{"image": i, "image2": "0.png", "question": "Which?", "answer": i} for i in range(13)]
    table(tmp_path / "all.csv", rows)
    train, test = data_gen.dataset(Settings(data=(table(tmp_path / "t.csv", rows[1:]),)), "custom")
    assert (len(train), len(test)) == (6, 6) and names(train) & names(test) == {"0.png"}


def test_a_class_that_a_rule_would_empty_is_named(tmp_path):
    source = class_folders(tmp_path / "a", {"cat": 6, "dog": 1})
    for i in range(1, 4):
        shutil.copyfile(source / "dog/0.png", source / f"dog/{i}.png")
    with pytest.raises(UserError, match="class dog would be lost.*belong together"):
        sides(source)

    source = class_folders(tmp_path / "b", {"train/cat": 6, "train/dog": 2, "val/cat": 2})
    shutil.copytree(source / "train/dog", source / "val/dog")
    with pytest.raises(UserError, match="class dog would be lost.*share a picture"):
        sides(source)

    source = class_folders(tmp_path / "c", {"cat": 6, "dog": 0})
    (source / "dog/0.heic").write_bytes(b"")
    with pytest.raises(UserError, match="class dog would be lost.*none of its rows"):
        sides(source)


# What belongs together stays together, and the split holds still


def test_a_clip_stays_on_one_side_where_its_class_has_enough(tmp_path):
    clips = {f"{name}/{name}{clip}": 5 for name in ("cat", "dog") for clip in range(4)}
    train, test = sides(class_folders(tmp_path, clips | {"fox/den": 8}))
    trained, held_out = ({example.paths[0].parent.name for example in side} for side in (train, test))
    assert trained & held_out == {"den"} and set(answers(train)) == set(answers(test)) == {"cat", "dog", "fox"}


@pytest.mark.parametrize(
    "columns, column", [((), "patientID"), (("group=lesion_id",), "lesion_id"), (("group=",), None)]
)
def test_rows_that_share_an_id_stay_on_one_side(tmp_path, capsys, columns, column):
    rows = [
        {"image": i, "label": f"kind{i % 8}", "class_id": i % 8, "site_id": i % 2, "row_id": i}
        | {"lesion_id": i // 2, "patientID": i // 4}
        for i in range(48)
    ]
    split = sides(table(tmp_path / "t.csv", rows), columns=columns)
    size = {"patientID": 4, "lesion_id": 2}.get(column, 2)
    trained, held_out = ({int(example.paths[0].stem) // size for example in side} for side in split)
    assert bool(trained & held_out) == (column is None)
    assert (f"the same {column} stay" in capsys.readouterr().out) == (column is not None)


def test_the_smallest_clip_is_held_out_where_none_fits(tmp_path):
    clips = {f"{name}/{name}{size}": size for name in ("cat", "dog") for size in (40, 3, 4)}
    assert answers(sides(class_folders(tmp_path, clips), eval_n=2)[1]) == {"cat": 3, "dog": 3}


def test_an_id_that_runs_through_a_table_s_own_split_is_no_thing_s(tmp_path):
    rows = [
        {"image": i, "label": "ab"[i % 2], "user_id": i % 7, "split": "test" if i > 35 else "train"} for i in range(42)
    ]
    assert [len(side) for side in sides(table(tmp_path / "t.csv", rows))] == [36, 6]


def test_notes_beside_the_classes_and_a_word_after_a_split_s_name_change_nothing(tmp_path):
    source = class_folders(tmp_path, {f"{side}/{name}": 2 for side in ("train_v2", "val", "test") for name in "ab"})
    book = openpyxl.Workbook()
    for row in (["date", "note"], ["Monday", "rain"]):
        book.active.append(row)
    book.save(source / "notes.xlsx")
    assert [{e.paths[0].parts[-3] for e in side} for side in sides(source)] == [{"train_v2"}, {"test"}]


def test_one_more_picture_moves_at_most_one_held_out_row(tmp_path):
    rows = [{"image": i, "question": "Which?", "answer": i} for i in range(201)]
    before, after = (
        names(data_gen.dataset(Settings(data=(table(tmp_path / "t.csv", some),), eval_n=40), "custom")[1])
        for some in (rows[1:], rows)
    )
    assert len(before & after) >= 39


# A label or a picture is never guessed


@pytest.fixture
def own(shared):
    return lambda name: shared / "samples/own" / name / "data"


def test_the_shared_cases(own, capsys):
    train, test = sides(own("split-folders-doubled"))
    assert set(answers(train)) == set(answers(test)) == {"clay", "loam", "sand"}
    assert {e.paths[0].parts[-3] for e in test} == {"soil_test"} and "soil_new" in capsys.readouterr().out

    with pytest.raises(UserError, match="a column for each class") as error:
        sides(own("one-column-per-class"))
    assert "answer=" not in str(error.value)

    train, test = sides(own("same-names-in-train-and-test"))
    assert [e.paths[0].parent.name for e in train + test] == ["train"] * 6 and "withheld" in capsys.readouterr().out

    assert set(answers(sum(sides(own("sheet-in-folder")), []))) == {"flax", "poppy"}

    train, test = sides(own("several-photos-of-one-thing") / "t.csv")
    assert not {e.origin for e in train} & {e.origin for e in test} and "same weld_id" in capsys.readouterr().out

    signs = sum(sides(own("white-on-transparent")), [])
    assert len(signs) == 8 and all(np.ptp(open_image(sign.paths[0])) > 200 for sign in signs)


def test_a_spreadsheet_is_read_as_it_is_shown(tmp_path):
    table(tmp_path / "t.csv", [{"image": i} for i in range(4)]).unlink()
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet()
    for row in (["My labels"], [], ["Image", "Question", "Answer"]):
        sheet.append(row)
    for i, answer in enumerate((3.0, 0.1 + 0.2, datetime.time(8, 30))):
        sheet.append([f"{i}.png", "Which?", answer])
    sheet.append(["3.png", "Which?", 0.25])
    sheet["C7"].number_format = "0%"
    book.save(tmp_path / "labels.xlsx")
    (tmp_path / "~$labels.xlsx").write_text("Excel's lock")
    assert [example.answer for example in found(tmp_path)] == ["3", "0.3", "08:30", "25%"]


def test_what_we_wrote_into_a_folder_never_replaces_its_labels(tmp_path):
    source = class_folders(tmp_path, {"cat": 4, "dog": 4})
    before = sides(source)
    (source / "answers.csv").write_bytes(as_csv([{"image": "cat/0.png", "answer": "dog", "reply": "A dog."}]))
    data_gen.main([*argv("--task custom --from", source, "--out", source / "set"), "--question", "Which pet?"])
    assert sides(source) == before


@pytest.mark.parametrize("place", ["", "photos"])
def test_a_missing_picture_is_not_replaced_by_its_mask(tmp_path, place, capsys):
    class_folders(tmp_path, {"masks": 6, "photos": 6})
    for i in range(5):
        Image.open(tmp_path / f"photos/{i}.png").save(tmp_path / place / f"{i}.jpg")
    for path in tmp_path.glob("photos/*.png"):
        path.unlink()
    (tmp_path / "t.csv").write_text("image,question,answer\n" + "".join(f"{i}.jpg,Which?,oak\n" for i in range(6)))
    assert names(found(tmp_path / "t.csv")) == {f"{i}.jpg" for i in range(5)} and "5.jpg" in capsys.readouterr().out


def test_a_false_label_beside_a_solution_is_an_answer(tmp_path):
    rows = [
        {"image": i, "question": "Is it ripe?", "label": label, "solution": f"Look at its skin. So it is {label}."}
        for i, label in enumerate(("true", "false"))
    ]
    assert [example.answer for example in found(table(tmp_path / "t.csv", rows))] == ["true", "false"]


def test_a_reply_that_points_at_a_place_is_no_answer(tmp_path):
    replies = ("oak", "<ref>oak</ref><box>(1,2),(3,4)</box>")
    rows = [{"image": i, "question": "Which tree?", "response": reply} for i, reply in enumerate(replies)]
    assert [example.answer for example in found(table(tmp_path / "t.csv", rows))] == ["oak"]


def test_all_16_bit_pictures_of_a_source_get_one_scale_and_ask_uses_it_too(tmp_path, monkeypatch):
    for i, brightest in enumerate((1000, 4000, 4001, 1001)):
        pixels = np.random.default_rng(i).integers(0, brightest, (32, 32)).astype("uint16")
        pixels[0, :2] = 900, 65535  # the second is stuck
        (folder := tmp_path / "scans" / "ab"[i % 2]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(folder / f"{i}.png")
    examples = sum(sides(tmp_path / "scans"), [])
    assert {open_image(example.paths[0]).getpixel((0, 0)) for example in examples} == {(56, 56, 56)}

    seen = []
    run(tmp_path / "run", "--task custom --method answers --question Which? --epochs 1 --data", tmp_path / "scans")
    monkeypatch.setattr(ask, "_reply", lambda policy, example, label: seen.append(open_image(example.paths[0])))
    ask.main(tmp_path / "run", (tmp_path / "scans/a/0.png",))
    assert seen[0].getpixel((0, 0)) == (56, 56, 56)


def test_white_on_transparent_stays_visible_and_dark_keeps_its_white_ground():
    for ink, ground in (("white", (0, 0, 0)), ("navy", (255, 255, 255))):
        ImageDraw.Draw(sign := Image.new("RGBA", (32, 32))).ellipse((8, 8, 24, 24), fill=ink)
        assert open_image(sign).getpixel((0, 0)) == ground != open_image(sign).getpixel((16, 16))


def test_a_table_may_be_a_link_as_in_a_hub_snapshot(tmp_path):
    source = table(tmp_path / "snapshot/t.csv", [{"image": i, "question": "Which?", "answer": i} for i in range(4)])
    source.symlink_to(source.rename(tmp_path / "3fa2c1"))
    s = settings.settled(settings.parse(argv("--task custom --model mini --data", source)))
    assert sum(map(len, data_gen.dataset(s, "custom"))) == 4


def test_a_hint_counts_towards_the_limit_of_a_row(tmp_path):
    source = table(tmp_path / "t.csv", [{"image": 0, "question": "Which?", "answer": "oak", "hint": "leaf " * 30_000}])
    with pytest.raises(UserError, match="over the limit"):
        found(source)


# One reading of a reply


@pytest.mark.parametrize(
    "classes, reply, answer",
    [
        (["A", "B"], "A", "A"),
        (["hotdog", "not hotdog"], "not hotdog", "not hotdog"),
        (["gluten-free", "wheat"], "Gluten-free.", "gluten-free"),
        (["cat", "dog"], "The image shows cat.", "cat"),
        (["HalfRipe", "Ripe"], "half ripe", "HalfRipe"),
        (["A+", "A-"], "A", None),
        (["1.5", "20"], "15", None),
        (["cat", "dog"], "A cat or a dog.", None),
    ],
)
def test_ask_reads_a_reply_as_the_run_scored_it(classes, reply, answer):
    example = Example("", "custom", (), with_classes(ASKED, classes), "", boxes=False, rivals=frozenset(classes))
    assert ask.answer_given(example, reply) == answer


# A small folder learns


def test_a_small_source_gets_enough_passes_unless_they_are_given(tmp_path, capsys):
    source = class_folders(tmp_path / "photos", {"red": 4, "blue": 4})
    flags = ("--task custom --method answers --question Which? --batch 2 --data", source)
    assert run(tmp_path / "enough", *flags)["steps"] == 48
    assert "this run makes 24 passes" in capsys.readouterr().out.partition("Rehearsing")[0]

    assert run(tmp_path / "given", *flags, "--epochs 1")["steps"] == 2
    assert "took only 2 steps" in (tmp_path / "given/report.html").read_text("utf-8")
