import math
import re
from dataclasses import replace
from random import Random

import numpy as np
import pytest
from conftest import command, read
from PIL import Image

import data_gen
import records
from mini import lessons
from settings import MINI, Settings, defaults_for
from sources.photos import split_photos
from synth import Slot, clock, counting, jigsaw, scenes
from synth.canvas import COLOURS
from verifiers import last_box


@pytest.mark.parametrize("task", ["clock", "counting", "jigsaw"])
def test_sets_are_seeded_disjoint_and_pass_their_own_checks(task, tmp_path):
    s = replace(defaults_for("mini"), task=(task,), n=150, eval_n=40)
    train, test = data_gen.dataset(s, task, tmp_path / "a")
    assert records.digest(test) == records.digest(data_gen.dataset(replace(s, n=1), task, tmp_path / "b")[1])
    assert records.digest(test) != records.digest(
        data_gen.dataset(replace(s, n=1, data_seed=1), task, tmp_path / "b")[1]
    )
    keys = [{e.answer if task == "clock" else records.digest(e.images) for e in split} for split in (train, test)]
    assert not keys[0] & keys[1]
    for e in train:
        assert e.accepts(e.reference)


def test_hands_sweep_and_have_their_lengths():
    pixels = np.asarray(clock.problem(Random(0), "02:35:52", 480).images[0]).astype(int)

    def at(degrees, radii):
        return pixels[
            round(240 - 225 * radii * math.cos(math.radians(degrees))),
            round(240 + 225 * radii * math.sin(math.radians(degrees))),
        ]

    assert at(77.9, 0.45).sum() < 100 and at(77.9, 0.6).sum() > 700 and at(60, 0.45).sum() > 700
    assert at(215.2, 0.68).sum() < 100 and at(210, 0.68).sum() > 700
    assert at(312, 0.6)[0] - at(312, 0.6)[1] > 100


def test_the_count_is_what_the_pixels_show():
    for seed in range(10):
        e = counting.draw(Random(seed), Slot(240, coarse=True, plain=True))
        area = (np.abs(np.asarray(e.images[0]).astype(int) - COLOURS[e.question.split()[2]]).sum(2) < 60).sum()
        assert round(area / (1.55 * 24**2)) == int(e.answer) == len(re.findall(r"^\d+\.", e.reference, re.M))


def test_the_matrix_restores_the_picture_and_all_shuffles_occur():
    picture, answers = scenes.scene(Random(0), 48), set()
    for seed in range(200):
        e = jigsaw.puzzle(Random(seed), picture, 48, plain=True)
        a, b, c, d = (np.asarray(e.images[int(n) - 1]) for n in re.findall(r"\d", e.answer))
        assert (np.vstack([np.hstack([a, b]), np.hstack([c, d])]) == np.asarray(picture)).all()
        answers.add(e.answer)
    assert len(answers) == 24


def test_jigsaw_references_name_the_tiles_colours():
    tiles = [Image.new("RGB", (8, 8), colour) for colour in ("red", "blue", "black", "green")]
    text = jigsaw.reference(Random(0), tiles, [2, 1, 4, 3], plain=True)
    assert re.search(r"Tile 1[^.]* red [^.]*top right", text)
    assert re.search(r"blue right edge of Tile 2[^.]* red left edge of Tile 1", text)


def test_the_command_writes_a_data_set_and_never_overwrites(tmp_path):
    flags = "data_gen.py --task jigsaw --n 3 --eval-n 2 --out", tmp_path / "set"
    assert command(*flags).returncode == 0
    rows = read(tmp_path / "set/train.jsonl")
    assert len(rows) == 3 and list(rows[0]) == ["id", "task", "images", "question", "answer", "reference"]
    assert Image.open(tmp_path / "set" / rows[0]["images"][3]).size == (320, 240)
    assert "never overwritten" in command(*flags).stderr


def test_no_photo_or_copy_of_one_is_in_both_splits(tmp_path, capsys):
    (tmp_path / "photos").mkdir()
    for seed in range(20):
        photo = scenes.scene(Random(seed), 240)
        photo.save(tmp_path / f"photos/{seed}.jpg")
        photo.reduce(2).save(tmp_path / f"photos/{seed}.PNG")
    (tmp_path / "photos/broken.jpg").write_bytes(b"")
    (tmp_path / "photos/._hidden.jpg").write_bytes(b"")
    photos = split_photos(tmp_path / "photos", Settings(n=100, eval_n=4))
    assert photos["test"] and not {p.stem for p in photos["train"]} & {p.stem for p in photos["test"]}
    said = capsys.readouterr().out
    assert "Skipped 1:" in said and "broken.jpg" in said and "several puzzles" in said


def test_the_miniature_was_built_with_todays_wording():
    assert read(MINI / "taught.json")["fingerprint"] == lessons.fingerprint(), (
        "prompts or references changed: run python -m mini"
    )
    assert sum(path.stat().st_size for path in MINI.iterdir()) < 10**7


def test_the_miniature_is_never_taught_the_true_time_or_arrangement(monkeypatch):
    truths = []
    for module, name in ((clock, "problem"), (jigsaw, "puzzle")):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, real=real, **k: truths.append(real(*a, **k)) or truths[-1])
    hits = []
    for seed in range(400):
        truths.clear()
        prompt, response = (lessons.attempt, lessons.imitate, lessons.revise, lessons.revise)[seed % 4](Random(seed))
        hits += [last_box(response) == truth.answer for truth in truths if truth.images is prompt.images]
    assert len(hits) > 200 and np.mean(hits) < 0.05  # chance is 1 in 24 for the puzzles, and about nil for the clocks
