import re
import signal
import subprocess
import sys
import time

import pytest
from conftest import ROOT, argv, read
from filelock import FileLock

from extras import grid, sweep
from mini import study
from terminal import UserError

TINY = "--model mini --n 8 --eval-n 2 --retention-n 8"


def plan(*parts):
    flags = grid.split_flags(argv("--model mini --task clock", *parts))
    vary = flags.pop("vary")[1:]
    return grid.plan(flags, vary)


def names(*parts):
    return {run.name for run in plan(*parts)}


def test_a_flag_that_means_nothing_to_a_method_gives_it_one_run(capsys):
    runs = [run.settings for run in plan("--strict --vary method=redraft,sft attempts=1,3")]
    assert [(s.method, s.attempts, s.strict) for s in runs] == [
        ("redraft", 1, True),
        ("redraft", 3, True),
        ("sft", 1, False),
    ]
    assert capsys.readouterr().out.count("Model:") == 1
    assert len(plan("--method=sft --vary attempts=1,3")) == 1


@pytest.mark.parametrize(
    "vary, name, values",
    [
        ("cache=true,No", "cache", [True, False]),
        ("eval-n=3 eval_n=5", "eval_n", [3, 5]),
        ("micro_batch=1,32", "micro_batch", [1, 32]),
        ("lr=1e-4,0.0001,2e-4", "lr", [1e-4, 2e-4]),
        ("task=jigsaw,clock+counting", "task", [("jigsaw",), ("clock", "counting")]),
        (r"hub=none,MME=a/b\,c", "hub", [(), ("MME=a/b,c",)]),
        ("reviser=none,http://a/v1,http://b/v1", "reviser", [None, "http://a/v1", "http://b/v1"]),
    ],
)
def test_any_kind_of_setting_can_be_varied(vary, name, values):
    runs = plan("--vary", vary)
    assert [getattr(run.settings, name) for run in runs] == values
    assert all(re.fullmatch(r"\w[\w.=+-]+", run.name) for run in runs)


def test_a_stored_sweep_s_runs_are_found_under_their_names():
    (usual,), (paper,) = plan("--vary lr=1e-3"), plan("--preset paper --vary lr=1e-3")
    assert usual.name == usual.earlier_name == "clock-redraft-lr=0.001-88e34b4c"
    assert paper.name != paper.earlier_name and paper.earlier_name.endswith("lr=0.001-4a25a531")


def test_a_plus_joins_grids():
    runs = [run.settings for run in plan("--vary method=redraft,sft lr=3e-3,1e-3 + seed=0,1")]
    assert [(s.method[0], s.lr, s.seed) for s in runs] == [
        *[(method, lr, 0) for method in "rs" for lr in (3e-3, 1e-3)],
        ("r", 3e-3, 1),
    ]


def test_a_folder_that_is_named_like_a_set_of_prompts_changes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = plan("--vary prompts=detailed,conversation")
    for name in ("detailed", "conversation"):
        (tmp_path / name).mkdir()
    assert plan("--vary prompts=detailed,conversation") == before


def test_a_folder_is_named_after_its_settings_alone(tmp_path, monkeypatch):
    first = names("--lr 0.001 --vary method=redraft,sft")
    assert first < names("--vary seed=0,1 lr=2e-3,1e-3 method=sft,redraft")
    assert first == names("--lr 0.001 --micro-batch 1 --vary method=redraft,sft")
    assert not first & names("--lr 0.001 --epochs 2 --vary method=redraft,sft")

    monkeypatch.chdir(tmp_path)
    for folder in ("a", "b"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "t.csv").touch()
    assert len(names(f"--vary data=a/t.csv,b/t.csv,b/../a/t.csv,{tmp_path}/b/t.csv")) == 2


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--vary sede=0,1", "Did you mean seed"),
        ("--sede 1 --vary lr=1,2", "Did you mean seed"),
        ("--vary lr=1e-3,fast", "--lr fast"),
        ("--vary method=sft,dpo", "dpo"),
        ("--vary epochs=1,0", "--epochs 0"),
        ("--vary lr=1e-3, 2e-3", "empty value"),
        ("--vary lr 1,2", "NAME=VALUE"),
        ("--vary strict=maybe", "true and false"),
        ("--vary out=a,b", "cannot be varied"),
        ("--vary data=nowhere.csv", "does not exist"),
        ("--method sft --vary attempts=1,0", "at least 1"),
        ("--method sft --attempts 2 --vary seed=0,1", "--attempts does nothing"),
        ("--vary " + " ".join(f"{name}=1,2,3,4,5,6" for name in ("n", "seed", "lr", "rank")), "1,296"),
        ("", "what to vary"),
    ],
)
def test_a_mistake_is_refused_before_any_run(tmp_path, flags, cause):
    with pytest.raises(UserError, match=cause):
        sweep.main(argv(TINY, "--task clock", flags, "--out", tmp_path / "sweep"))
    assert not (tmp_path / "sweep").exists()


def test_the_study_has_its_curves_first_and_every_arm_once():
    runs = study.planned()
    assert len({run.name for run in runs}) == len(runs) == 54
    assert {(run.settings.method, run.settings.lr) for run in runs[:24]} == {
        (method, lr) for method in ("redraft", "sft") for lr in (1e-3, 1.5e-3, 3e-3, 6e-3)
    }


def test_a_sweep_is_killed_resumed_and_extended_past_runs_that_fail(tmp_path, capsys):
    out = tmp_path / "sweep"
    flags = argv(TINY, "--task clock --out", out, "--vary")

    # Killed outright, it takes its run with it: the run's lock is freed before the run has finished.
    process = subprocess.Popen([sys.executable, "-m", "extras.sweep", *flags, "method=sft"], cwd=ROOT)
    while not list(out.glob("*/config.json")):
        assert process.poll() is None
        time.sleep(0.02)
    process.send_signal(getattr(signal, "SIGKILL", signal.SIGTERM))
    process.wait()
    first = next(out.glob("*/config.json")).parent
    with FileLock(first / ".lock", timeout=60):
        assert not (first / "metrics.json").exists()

    # Finding no target is a result, and no failure.
    sweep.main([*flags, "method=rs,sft"])
    assert "found no target" in (out / "comparison/index.html").read_text("utf-8")
    assert read(first / "config.json")["method"] == "sft" and (first / "metrics.json").exists()

    # Only what is new runs. A table that cannot be read fails its own run alone.
    (tmp_path / "bad.csv").write_text("nothing,useful\n1,2\n")
    log = out / f"{first.name}.log"
    log.unlink()
    with pytest.raises(UserError, match="1 of 2 runs failed"):
        sweep.main([*flags, "method=sft", f"data={tmp_path / 'bad.csv'},none"])
    assert "2 runs, of which 1 finished" in capsys.readouterr().out and not log.exists()
    page = (out / "comparison/index.html").read_text("utf-8")
    assert "bad.csv" in page and "found no target" not in page


def test_a_folder_that_another_sweep_holds_is_refused(tmp_path):
    with FileLock(tmp_path / ".sweep.lock"), pytest.raises(UserError, match="another sweep is running"):
        sweep.sweep(plan("--vary seed=0"), tmp_path)
