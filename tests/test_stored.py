"""A stored run stays usable.

data/stored-runs.tar.xz holds small runs that each released format's own code wrote, on the miniature in float32. Those
that are named `stopped` were killed at their third checkpoint. Their table and their photos are in `trees`.
"""

import json
import shutil
import tarfile

import pytest
import safetensors.torch
from conftest import ROOT, TINY, contents, read, run, table

import records
import settings
import train
from analysis import __main__ as comparison
from extras import ask, export
from terminal import UserError

SFT = f"train.py {TINY} --task counting --method sft"
STOPPED = "--batch 2 --save-every 0"


@pytest.fixture(params=[1, 2, 3])
def old(request, tmp_path):
    with tarfile.open(ROOT / "tests/data/stored-runs.tar.xz") as archive:
        wanted = [member for member in archive if member.name.startswith(f"format-{request.param}")]
        archive.extractall(tmp_path, wanted, filter="data")
    return tmp_path / f"format-{request.param}"


@pytest.mark.slow
def test_a_finished_run_of_each_format_is_read_compared_asked_exported_and_continued(old, tmp_path, capsys):
    finished = old / "redraft-finished"
    before = contents(old)
    with pytest.raises(UserError, match="other code.*report.html"):
        train.main(["--out", str(finished)])

    run(tmp_path / "more", TINY, "--task counting --method sft --adapter", finished)
    comparison.main([finished, old / "table-finished", tmp_path / "more"], tmp_path / "compared")
    assert "How did the weights move?" in (tmp_path / "compared/index.html").read_text("utf-8")

    gain = read(finished / "metrics.json")["tasks"]["counting"]["gain"]
    assert f"| {gain:z.1f} " in (tmp_path / "compared/results.md").read_text("utf-8")

    row = read(finished / "targets.jsonl")[0]
    capsys.readouterr()
    ask.main(finished, (finished / row["images"][0],), row["question"])
    assert "\\boxed{" in capsys.readouterr().out

    export.main("merged", finished, tmp_path / "merged")
    export.main("targets", finished, tmp_path / "rows")
    assert (tmp_path / "merged/model.safetensors").exists() and contents(old) == before


@pytest.mark.parametrize("name", ["redraft", "big", "opsd", "table", "photos"])
def test_a_stopped_run_of_each_format_goes_on_with_its_own_settings(old, name, capsys):
    out = old / f"{name}-stopped"
    began = read(out / "config.json")
    with safetensors.safe_open(out / "work/checkpoint.safetensors", "pt") as checkpoint:
        log = json.loads(checkpoint.metadata()["state"])[0]

    moved = {"table": ["--data", str(old / "trees/table.csv")], "photos": ["--images", str(old / "trees")]}
    train.main(["--out", str(out), *moved.get(name, [])])
    assert "starts again" not in capsys.readouterr().out
    config = read(out / "config.json")
    assert all(config[key] == began[key] for key in began.keys() & settings.TYPES.keys() - {"out", "data", "images"})
    assert read(out / "log.jsonl")[:2] == log and len(read(out / "log.jsonl")) > 2

    if (whole := old / f"{name}-finished").exists():
        losses = [[row["loss"] for row in read(folder / "log.jsonl")] for folder in (out, whole)]
        assert losses[0] == pytest.approx(losses[1], rel=1e-2)  # another CPU rounds differently


def test_a_later_format_is_refused(tmp_path):
    records.write_json(tmp_path / "config.json", {"format": records.FORMAT + 1, "prompts_key": ""})
    with pytest.raises(UserError, match="Upgrade"):
        run(tmp_path, "--task clock")


@pytest.mark.slow
def test_a_hub_model_is_loaded_at_the_commit_that_the_run_recorded(cli, hub_cache, tmp_path):
    def publish(commit):
        repository = hub_cache / "models--someone--mini"
        shutil.copytree(settings.MINI, repository / "snapshots" / commit)
        (repository / "refs").mkdir(exist_ok=True)
        (repository / "refs/main").write_text(commit)

    publish("a" * 40)
    flags = f"{SFT} {STOPPED} --model someone/mini --height 64 --plain --max-new-tokens 4 --retention-pixels 6144"
    cli(flags, "--out", tmp_path / "finished")
    cli(flags, "--out", tmp_path / "stopped", die_at="checkpoint.safetensors")

    publish("b" * 40)
    cli(flags, "--out", tmp_path / "stopped")
    assert read(tmp_path / "stopped/config.json")["model_key"] == "a" * 40
    assert read(tmp_path / "stopped/adapter/adapter_config.json")["revision"] == "a" * 40
    cli("-m extras.ask", tmp_path / "finished", next(tmp_path.glob("finished/images/*/*")), "--question Which?")
    cli("-m extras.export merged", tmp_path / "finished", "--out", tmp_path / "merged")


def test_a_stopped_run_goes_on_after_its_data_has_moved_but_not_after_it_has_changed(cli, tmp_path):
    rows = [{"image": i, "question": "How many?", "answer": i} for i in range(10)]
    cli(
        SFT,
        STOPPED,
        "--data",
        table(tmp_path / "a/t.csv", rows),
        "--out",
        tmp_path / "run",
        die_at="checkpoint.safetensors",
    )
    (tmp_path / "a").rename(tmp_path / "b")
    other = table(tmp_path / "c/t.csv", rows[1:])
    assert "other data" in cli(SFT, STOPPED, "--data", other, "--out", tmp_path / "run", fails=True)
    assert "goes on" in cli(SFT, STOPPED, "--data", tmp_path / "b/t.csv", "--out", tmp_path / "run")


def test_a_finished_run_prints_its_results_without_its_data_or_its_model(cli, tmp_path):
    source = table(tmp_path / "gone/t.csv", [{"image": i, "question": "How many?", "answer": i} for i in range(6)])
    flags = (
        SFT,
        "--data",
        source,
        "--model",
        shutil.copytree(settings.MINI, tmp_path / "gone/model"),
        "--out",
        tmp_path / "run",
    )
    results = cli(*flags).rpartition("before ")[2]
    shutil.rmtree(tmp_path / "gone")
    assert results in cli(*flags) and results in cli("train.py --out", tmp_path / "run")


def test_what_is_left_of_a_finished_run_s_data_must_be_as_it_was(tmp_path):
    source = table(tmp_path / "t.csv", [{"image": i, "question": "How many?", "answer": i} for i in range(6)])
    flags = (TINY, "--task counting --method sft --data", source)
    run(tmp_path / "run", *flags)
    (tmp_path / "0.png").unlink()
    with pytest.raises(UserError, match="other data"):
        run(tmp_path / "run", *flags)
    for picture in tmp_path.glob("*.png"):
        picture.unlink()
    with pytest.raises(UserError, match="not usable"):
        run(tmp_path / "run", *flags)


def test_an_adapter_from_another_base_is_refused(cli, tmp_path):
    weights = shutil.copytree(settings.MINI, tmp_path / "other") / "model.safetensors"
    safetensors.torch.save_file({name: 2 * w for name, w in safetensors.torch.load_file(weights).items()}, weights)
    cli(SFT, "--out", tmp_path / "first")
    said = cli(
        SFT, "--adapter", tmp_path / "first", "--model", weights.parent, "--out", tmp_path / "second", fails=True
    )
    assert "trained on another model" in said and not (tmp_path / "second").exists()
