import errno
import math
import multiprocessing
import os
import shutil
import signal
from contextlib import nullcontext
from pathlib import Path

import pytest
from conftest import adapter, read, run
from filelock import FileLock

import objectives
import train
from engine.refill import Refill
from terminal import UserError, guarded

PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["conftest", "train", "measure", "analysis.report", "bitsandbytes"])


def doomed(out, flags, pattern, nth):
    """Run until the nth file that matches is written but not yet in place, then die as under kill -9."""
    real, seen = Path.replace, []

    def replace(partial, path):
        seen.extend([path] * path.match(pattern))
        if len(seen) == nth:
            os.kill(os.getpid(), signal.SIGKILL)
        return real(partial, path)

    Path.replace = replace
    run(out, flags)


def outcome(out):
    names = ("rollouts.jsonl", "targets.jsonl", "log.jsonl", "responses.jsonl")
    metrics = read(out / "metrics.json") | {"machine": None}  # which holds the times
    return adapter(out), metrics, [(out / name).read_bytes() for name in names if (out / name).exists()]


CHECKPOINT = "checkpoint.safetensors"
EVERY_STAGE = [
    ("test-*.json", 1),
    ("samples/*.json", 2),  # the rehearsal's revisions
    ("rehearsed", 1),
    ("samples/*.json", 1),  # avg@8
    ("measures-*", 1),
    ("samples/*.json", 2),  # the revisions
    ("rollouts.jsonl", 1),
    (CHECKPOINT, 3),
    ("samples/*.json", 1),  # avg@8, with the adapter
    ("measures-*", 1),
    ("adapter/*", 2),
    ("metrics.json", 1),
]


SLOW_KILLS = [
    ("--task counting --n 80 --sample-batch 8", EVERY_STAGE),
    ("--task clock --n 8 --blends 3 --sample-batch 6", [("samples/*.json", 2), ("samples/*.json", 2)]),
    *[
        (f"--task counting --batch 4 --n 16 --method {name}", [(CHECKPOINT, 2)])
        for name in ("sft", "rs", "opsd", "grpo")
    ],
]


@pytest.mark.parametrize(
    "flags, kills",
    [
        (
            "--task counting clock --sequential --rounds 2 --batch 8 --eval-every 3",
            [(CHECKPOINT, 2), ("rollouts-*", 2), (CHECKPOINT, 4)],
        ),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in SLOW_KILLS),
    ],
)
def test_killed_again_and_again_a_run_ends_the_same(tmp_path, flags, kills):
    flags += " --save-every 0"
    run(tmp_path / "whole", flags)
    for pattern, nth in kills:
        process = PROCESSES.Process(target=doomed, args=(tmp_path / "killed", flags + " --no-cache", pattern, nth))
        process.start()
        process.join()
        assert process.exitcode == -signal.SIGKILL, pattern
    run(tmp_path / "killed", flags, "--no-cache")
    assert outcome(tmp_path / "killed") == outcome(tmp_path / "whole")


@pytest.mark.parametrize(
    "mishap, message",
    [
        (KeyboardInterrupt(), "Interrupted"),
        (OSError(errno.ENOSPC, "No space left"), "disk is full"),
    ],
)
def test_a_mishap_ends_clearly_and_only_the_rest_is_done_again(runs, tmp_path, monkeypatch, capsys, mishap, message):
    flags, real, steps = "--task counting --lora all --save-every 0", objectives.surprise, []

    def surprise(*args):
        steps.append(real(*args))
        if len(steps) == 3:  # the first is the rehearsal's
            raise mishap
        return steps[-1]

    monkeypatch.setattr(objectives, "surprise", surprise)
    with pytest.raises(SystemExit) as stop:
        guarded(lambda: run(tmp_path, flags))
    assert stop.value.code and message in f"{stop.value.code} {capsys.readouterr().err}"
    [torn] = tmp_path.glob("work/rollouts-*.json")
    torn.write_bytes(torn.read_bytes()[:-20])
    run(tmp_path, flags)
    assert "is torn" in capsys.readouterr().out and len(steps) == 4 and outcome(tmp_path) == outcome(runs / "redraft")


def test_a_batch_that_is_not_finite_is_dropped_and_counted_and_many_stop_the_run(tmp_path, monkeypatch):
    spoilt = {2}

    def loss(policy, batch, step):
        for piece in objectives.cross_entropy_loss(policy, batch, step):
            yield piece * math.nan if step.number in spoilt else piece

    monkeypatch.setitem(train.METHODS, "sft", train.METHODS["sft"]._replace(loss=loss))
    flags = "--task counting --method sft --n 8 --batch 2"
    metrics = run(tmp_path / "one", flags)
    assert metrics["dropped_steps"] == 1 and math.isfinite(metrics["prior"]["kl"])
    assert [row["loss"] is None for row in read(tmp_path / "one/log.jsonl")] == [False, True, False, False]
    spoilt |= {3, 4}
    with pytest.raises(UserError, match="not finite at step 4"):
        run(tmp_path / "many", flags)


def test_the_run_s_folder_alone_is_enough_to_resume(tmp_path, monkeypatch):
    """As on Colab, where a reset takes the cache and leaves the folder on Drive."""
    flags, calls, real = "--task counting --sample-batch 8 --save-every 0", [], Refill.run

    def sample(refill):
        if refill.job.label:
            if len(calls) == stop:
                raise KeyboardInterrupt
            calls.append(refill.job.label)
        return real(refill)

    monkeypatch.setattr(Refill, "run", sample)
    monkeypatch.setenv("REDRAFT_CACHE", str(tmp_path / "cache"))
    stop = None
    run(tmp_path / "whole", flags)
    total = len(calls)

    calls.clear()
    for stop in (1, total - 1, None):  # noqa: B007
        shutil.rmtree(tmp_path / "cache")
        with pytest.raises(KeyboardInterrupt) if stop else nullcontext():
            run(tmp_path / "reset", flags)
    assert len(calls) == total and outcome(tmp_path / "reset") == outcome(tmp_path / "whole")


def test_an_existing_run_is_protected(runs, tmp_path, capsys):
    out, flags = runs / "sft", "--task counting --lora all --method sft"
    files = {path: path.stat().st_mtime_ns for path in out.rglob("[!.]*")}
    with pytest.raises(UserError, match="seed was 0, now 1"):
        run(out, flags, "--seed 1")
    with FileLock(tmp_path / "busy/.lock"), pytest.raises(UserError, match="another process"):
        run(tmp_path / "busy", flags)
    assert run(out, flags) == read(out / "metrics.json") and "is finished" in capsys.readouterr().out
    assert files == {path: path.stat().st_mtime_ns for path in out.rglob("[!.]*")}
    (tmp_path / "config.json").write_text("{}")
    with pytest.raises(UserError, match="config.json is not a run's"):
        run(tmp_path, flags)


def test_a_log_file_in_the_folder_does_not_stop_a_new_run(tmp_path):
    (tmp_path / "train.log").write_text("mine")
    assert run(tmp_path, "--task counting --method sft --n 4")["steps"] == 1
    assert (tmp_path / "train.log").read_text() == "mine"


def test_torn_progress_is_sampled_again_and_a_torn_checkpoint_is_named(tmp_path):
    flags = "--task counting --sample-batch 8 --save-every 0 --no-cache"

    def kill_and_tear(pattern):
        process = PROCESSES.Process(target=doomed, args=(tmp_path / "torn", flags, pattern, 2))
        process.start()
        process.join()
        (path,) = (tmp_path / "torn" / "work").glob(pattern)
        path.write_bytes(path.read_bytes()[:-20])
        return path

    kill_and_tear("samples/*.json")
    checkpoint = kill_and_tear(CHECKPOINT)
    with pytest.raises(UserError, match="damaged. Delete it to train afresh"):
        run(tmp_path / "torn", flags)
    checkpoint.unlink()
    run(tmp_path / "torn", flags)
    run(tmp_path / "whole", flags)
    assert outcome(tmp_path / "torn") == outcome(tmp_path / "whole")
