"""A command changes only what it wrote."""

import shutil

import pytest
from conftest import TINY, contents, read, table
from PIL import Image

SFT = f"train.py {TINY} --task counting --method sft"


@pytest.fixture(scope="module")
def finished(cli, tmp_path_factory):
    cli(SFT, "--out", out := tmp_path_factory.mktemp("own") / "run")
    return out


@pytest.mark.parametrize("name", ["index.html", "results.csv"])
def test_a_comparison_replaces_no_file_of_the_user_s(cli, finished, tmp_path, name):
    (tmp_path / name).write_text("mine")
    assert name in cli("-m analysis --quick", finished, "--out", tmp_path, fails=True)
    assert contents(tmp_path) == {tmp_path / name: b"mine"}


def test_a_comparison_replaces_its_own_files_until_they_are_edited(cli, finished, tmp_path):
    (tmp_path / "rewards-2025.png").write_text("mine")
    for _ in range(2):
        cli("-m analysis --quick", finished, "--out", tmp_path)
    assert (tmp_path / "rewards-2025.png").read_text() == "mine"

    (tmp_path / "results.md").write_text("my notes")
    before = contents(tmp_path)
    assert "results.md" in cli("-m analysis --quick", finished, "--out", tmp_path, fails=True)
    assert contents(tmp_path) == before


def test_a_sweep_refuses_a_user_s_comparison_before_it_trains(cli, tmp_path):
    (tmp_path / "comparison").mkdir()
    (tmp_path / "comparison/index.html").write_text("mine")
    assert "index.html" in cli("-m extras.sweep", TINY, "--task counting --vary method=sft --out", tmp_path, fails=True)
    assert contents(tmp_path) == {tmp_path / "comparison/index.html": b"mine"}


def test_a_refused_run_leaves_no_trace_by_which_the_next_could_take_the_folder(cli, tmp_path):
    for name in ("work/notes.txt", "adapter/mine.bin", "report.html"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    for _ in range(2):
        assert "not a run's" in cli(SFT, "--out", tmp_path, fails=True)
        assert contents(tmp_path) == before

    (tmp_path / ".lock").touch()
    assert "not a run's" in cli(SFT, "--out", tmp_path, fails=True)


def test_a_run_and_a_data_set_keep_their_pictures_when_the_user_s_are_overwritten(cli, tmp_path):
    source = table(tmp_path / "mine/t.csv", [{"image": i, "question": "How many?", "answer": i} for i in range(6)])
    cli(SFT, "--data", source, "--out", tmp_path / "made/run")
    cli("data_gen.py --task counting --from", source, "--out", tmp_path / "made/set")
    before = contents(tmp_path / "made")
    for photo in source.parent.glob("*.png"):
        photo.write_bytes(b"another photo")
    assert contents(tmp_path / "made") == before


def test_editing_a_run_s_pictures_does_not_spoil_the_cache(cli, tmp_path):
    cache = {"REDRAFT_CACHE": str(tmp_path / "cache")}
    cli(SFT, "--out", tmp_path / "first", **cache)
    for picture in tmp_path.glob("first/images/*/*"):
        Image.new("RGB", (85, 64)).save(tmp_path / "black.png")
        shutil.copyfile(tmp_path / "black.png", picture)
    cli(SFT, "--out", tmp_path / "second", **cache)
    first, second = (read(tmp_path / name / "metrics.json") for name in ("first", "second"))
    assert (first["data_keys"], first["tasks"]) == (second["data_keys"], second["tasks"])


def test_a_comparison_leaves_a_data_set_in_its_folder_alone(cli, finished, tmp_path):
    cli("data_gen.py --task jigsaw --mini --n 2 --eval-n 1 --out", tmp_path)
    data_set = {path: content for path, content in contents(tmp_path).items() if path.name != ".written.json"}
    cli("-m analysis --quick", finished, "--out", tmp_path)
    assert data_set.items() < contents(tmp_path).items() and tmp_path / "train.jsonl" in data_set
