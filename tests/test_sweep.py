import re
import signal
import subprocess
import sys
import time

import pytest
from conftest import ROOT, TINY, argv, read
from filelock import FileLock

import settings
import train
from extras import sweep
from mini import study
from runner import folder
from terminal import UserError


def plan(fixed, vary):
    runs, _ = sweep.combinations(settings.read_flags(argv("--model mini --task clock", fixed)), argv(vary))
    return [folder.settings_of(flags, train.METHODS) for flags in runs]


def test_a_flag_that_means_nothing_to_a_method_gives_it_one_run(capsys):
    assert [(s.method, s.attempts, s.strict) for s in plan("--strict", "method=redraft,sft attempts=1,3")] == [
        ("redraft", 1, True),
        ("redraft", 3, True),
        ("sft", 1, False),
    ]
    assert capsys.readouterr().out.count("Model:") == 1
    assert len(plan("--method=sft", "attempts=1,3")) == 1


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
    assert [getattr(s, name) for s in plan("", vary)] == values


def test_a_plus_joins_grids():
    assert [(s.method[0], s.lr, s.seed) for s in plan("", "method=redraft,sft lr=3e-3,1e-3 + seed=0,1")] == [
        *[(method, lr, 0) for method in "rs" for lr in (3e-3, 1e-3)],
        ("r", 3e-3, 1),
    ]


def test_a_folder_that_is_named_like_a_set_of_prompts_changes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = plan("", "prompts=detailed,conversation")
    for name in ("detailed", "conversation"):
        (tmp_path / name).mkdir()
    assert plan("", "prompts=detailed,conversation") == before


def test_a_folder_is_named_after_what_the_run_is(tmp_path):
    def name(flags, varied=()):
        return folder.plan(settings.parse(argv(TINY, "--task clock", flags)), train.METHODS, tmp_path, varied).out.name

    assert re.fullmatch(r"clock-redraft-mini-lr0.001-\w{6}", name("--lr 1e-3", {"lr"}))
    assert name("--lr 1e-3") == name("--lr 0.001 --seed 0 --micro-batch 1") != name("--lr 1e-3 --epochs 2")
    assert name("--micro-batch 1", {"micro_batch"}) != name("--micro-batch 2", {"micro_batch"})


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--vary method=sft,dpo", "dpo"),
        ("--vary epochs=1,0", "--epochs=0"),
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


@pytest.mark.parametrize(
    "flags, said",
    [("--vary sed=0,1", "--sed"), ("--epoch 1 --vary lr=1,2", "--epochs"), ("--vary lr=1e-3,fast", "fast")],
)
def test_a_flag_that_cannot_be_read_is_refused_before_any_run(tmp_path, capsys, flags, said):
    with pytest.raises(SystemExit):
        sweep.main(argv(TINY, "--task clock", flags, "--out", tmp_path / "sweep"))
    assert said in capsys.readouterr().err and not (tmp_path / "sweep").exists()


def test_the_study_has_its_curves_first_and_every_arm_once():
    runs = plan("", " ".join(study.VARY))
    assert len(set(runs)) == len(runs) == 54
    assert {(s.method, s.lr) for s in runs[:24]} == {
        (method, lr) for method in ("redraft", "sft") for lr in (1e-3, 1.5e-3, 3e-3, 6e-3)
    }


@pytest.mark.slow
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
    with FileLock(tmp_path / ".lock"), pytest.raises(UserError, match="another sweep is running"):
        sweep.main(argv(TINY, "--task clock --vary seed=0 --out", tmp_path))
