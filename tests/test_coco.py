"""COCO's instances and the exports like them, on photos that the tests draw."""

import json
import re
from dataclasses import replace
from random import Random

import numpy as np
import pytest
from conftest import read
from PIL import Image
from test_references import CORNERS, claims, is_accepted, quarter, restored

import data_gen
from settings import Settings, defaults_for
from sources import coco, photos
from synth import Problem
from terminal import UserError

PAINTS = {"cat": (255, 0, 0), "dog": (0, 255, 0), "bus": (0, 0, 255)}
BOX = [5, 5, 10, 10]


def export(folder, notes, names=("cat",), files=("0.png", "1.png"), size=(64, 48)):
    """`notes` holds (image id, category id, box, and perhaps more fields)."""
    data = {
        "images": [{"id": i, "file_name": file, "width": size[0], "height": size[1]} for i, file in enumerate(files)],
        "categories": [{"id": i, "name": name} for i, name in enumerate(names)],
        "annotations": [dict(*more, image_id=i, category_id=c, bbox=box) for i, c, box, *more in notes],
    }
    (folder / "instances.json").write_text(json.dumps(data))
    return folder / "instances.json"


def rows(*arguments, **keywords):
    return [row for _, row in coco.counts(export(*arguments, **keywords))]


def noise(seed, size=(64, 48)):
    """A grey photo that is like no other."""
    return Image.frombytes("L", (4, 4), Random(seed).randbytes(16)).resize(size).convert("RGB")


def test_a_box_drawn_twice_counts_once_and_a_neighbour_counts_apart(tmp_path, capsys):
    boxes = [BOX, [8, 5, 10, 10], [5.1, 5, 10, 9.9], BOX, [5, 30, 10, 10]]
    assert [row["answer"] for row in rows(tmp_path, [(0, 0, box) for box in boxes])] == [3]
    assert "2 boxes repeat another" in capsys.readouterr().out


@pytest.mark.parametrize("box", [[40, 30, 1, 1], [40, 30, 0, 12], [70, 5, 10, 10], [-20, 5, 10, 10], [40, 30, -9, -9]])
def test_a_count_that_holds_an_invisible_box_is_left_out(box, tmp_path):
    whole, flawed = rows(tmp_path, [(0, 0, BOX), (1, 0, BOX), (1, 0, box)])
    assert whole["answer"] == 1 and "too small to see" in flawed["skip"]


def test_only_known_nouns_are_made_plural(tmp_path):
    names = ("bus", "person", "parking meter", "cars", "strawberry", "fish")
    labels = [row["label"] for row in rows(tmp_path, [(0, i, BOX) for i in range(6)], names)]
    assert labels == ["buses", "people", "parking meters", *(f'instances of "{name}"' for name in names[3:])]


def test_ids_and_numbers_may_be_text(tmp_path):
    clean = rows(tmp_path, [(0, 0, BOX), (0, 0, [30, 5, 9, 9])])
    assert rows(tmp_path, [("0", "0", list(map(str, BOX)), {"iscrowd": "0"}), (0, 0, [30, 5, 9, 9])]) == clean


@pytest.mark.parametrize(
    ("note", "cause"),
    [((7, 0, BOX), "not listed"), ((0, 0, [1, 2]), "width and height"), ((0, 0, ["nan"] * 4), "finite")],
)
def test_a_damaged_file_is_refused_with_its_cause(note, cause, tmp_path):
    with pytest.raises(UserError, match=cause):
        rows(tmp_path, [note])


def painted_export(folder, size, outlined, count=10):
    """Each photo has a red cat, a green dog and a blue bus, in bands that do not overlap."""
    rng, notes, files = Random(0), [], [f"{i}.png" for i in range(count)]
    for i, file in enumerate(files):
        photo = noise(i, size)
        for band, category in enumerate(rng.sample(range(3), 3)):
            w, h = int(size[0] * rng.uniform(0.15, 0.5)), int(size[1] * rng.uniform(0.15, 0.3))
            x, y = rng.randrange(size[0] - w), band * size[1] // 3 + rng.randrange(size[1] // 3 - h)
            photo.paste(list(PAINTS.values())[category], (x, y, x + w, y + h))
            outline = [[x, y, x + w, y, x + w, y + h, x, y + h]] if outlined else {"counts": "mask"}
            notes.append((i, category, [x, y, w, h], {"segmentation": outline}))
        photo.save(folder / file)
    return export(folder, notes, list(PAINTS), files, size)


def puzzles(source, s=Settings(height=120), n=30):  # noqa: B008
    train, test = data_gen.dataset(
        replace(s, task=("jigsaw",), data=(source,), n=n, eval_n=2), "jigsaw", source.parent / "c"
    )
    return [Problem(tuple(map(Image.open, e.images)), e.question, e.answer, e.reference) for e in train + test]


@pytest.mark.parametrize(("size", "outlined"), [((200, 150), False), ((300, 150), True), ((150, 200), True)])
def test_a_puzzles_reference_names_what_its_tiles_show_after_any_crop(size, outlined, tmp_path):
    cuts = 0
    for problem in puzzles(painted_export(tmp_path, size, outlined)):
        assert is_accepted("jigsaw", problem)
        (shows, crossings), picture = claims(problem), restored(problem)
        masks = {name: np.abs(picture - paint).sum(2) < 150 for name, paint in PAINTS.items()}
        for corner in CORNERS.values():
            assert all(quarter(masks[name], corner).any() for name in re.findall("cat|dog|bus", shows[corner]))
        for (a, b), text in crossings.items():
            for name in re.findall("cat|dog|bus", text):
                first, second = quarter(masks[name], a), quarter(masks[name], b)
                assert (first[:, -1] & second[:, 0] if a[0] == b[0] else first[-1] & second[0]).any()
                cuts += 1
    assert cuts > 10


def test_no_object_is_named_to_the_miniature_or_on_a_photo_that_was_turned(tmp_path):
    source = painted_export(tmp_path, (200, 150), True, count=4)
    assert not any(re.search("cat|dog|bus", p.reference) for p in puzzles(source, defaults_for("mini"), 3))
    for path in tmp_path.glob("*.png"):
        Image.open(path).rotate(90, expand=True).save(path)
    assert not any(re.search("cat|dog|bus", p.reference) for p in puzzles(source, n=3))


def test_missing_photos_and_nameless_classes_are_explained(tmp_path):
    source = export(tmp_path, [(0, 0, BOX)], names=["0"])
    with pytest.raises(UserError, match="none of the photos"):
        puzzles(source)
    noise(0).save(tmp_path / "0.png")
    with pytest.raises(UserError, match="--images"):
        puzzles(source)


@pytest.mark.parametrize("by_name", [False, True])
def test_of_two_scenes_in_many_copies_one_is_held_out(by_name, tmp_path):
    (folder := tmp_path / "photos").mkdir()
    for scene in range(2):
        for copy in range(9):
            if by_name:  # augmented past recognition
                noise(10 * scene + copy).save(folder / f"{scene}_jpg.rf.{copy}.jpg")
            else:
                noise(scene).save(folder / f"{scene}-{copy}.jpg", quality=70 + copy)
    for seed in range(5):
        split = photos.split_photos(folder, Settings(n=16, eval_n=4, data_seed=seed))
        assert sorted("".join({path.name[0] for path in paths}) for paths in split.values()) == ["0", "1"]


def test_a_folder_of_photos_says_once_what_writes_better_references(tmp_path, capsys):
    (folder := tmp_path / "photos").mkdir()
    for i in range(3):
        noise(i).save(folder / f"{i}.png")
    data_gen.main([*"--task jigsaw --n 2 --eval-n 1 --images".split(), str(folder), "--out", str(tmp_path / "set")])
    assert capsys.readouterr().out.count("--expert") == 1
    assert all("tones" in row["reference"] for row in read(tmp_path / "set/train.jsonl"))
