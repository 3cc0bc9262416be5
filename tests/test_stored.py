"""Runs that each release really wrote, finished or killed, go on under the commands that began them."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
from dataclasses import asdict
from random import Random

import pytest
from conftest import ROOT, SMALL, adapter, argv, command, read

import records
import settings
import train
from legacy import EARLIER_DEFAULTS
from synth import scenes
from terminal import UserError

RELEASES = {1: "caeb92b", 2: "dee4db6", 3: "1e3e50b"}  # by format
FLAGS = f"{SMALL} --dtype float32 --save-every 0 --no-cache --batch 8"
RUNS = {  # the flags, and the file at whose nth writing the run is killed
    "sft": ("--task jigsaw --method sft", "checkpoint.safetensors", 3),
    "opsd": ("--task counting --method opsd --n 16", "checkpoint.safetensors", 2),
    "redraft": ("--task clock --n 80 --sample-batch 16 --prompts concise", "samples/*", 6),
    "table": ("--task custom --method sft --data ../table.csv", "checkpoint.safetensors", 2),
    "photos": ("--task jigsaw --method sft --images ../photos --n 16", "checkpoint.safetensors", 2),
}
MISREAD = {  # by format 2: a list of steps became a reference as Python prints it, and a sentence became an answer
    "steps": ("--task custom --method sft --data ../steps.jsonl", "checkpoint.safetensors", 2),
    "sentences": ("--task custom --eval-only --data ../sentences.jsonl", "metrics.json", 1),
}
SCRIPT = """
import os, sys
from pathlib import Path
sys.path.insert(0, {tree!r})
import train, measure, analysis.report

def attempt(folder, flags, pattern=None, nth=0):
    if os.fork():
        return os.wait()
    real, seen = Path.replace, []
    def replace(partial, path):
        seen.extend([path] * path.match(pattern))
        return os._exit(9) if len(seen) == nth else real(partial, path)
    if pattern:
        Path.replace = replace
    os.makedirs(folder)
    os.chdir(folder)
    train.main(flags.split())
    os._exit(0)

for name, (flags, pattern, nth) in {runs!r}.items():
    attempt("whole-" + name, {flags!r} + " " + flags)
    attempt("killed-" + name, {flags!r} + " " + flags, pattern, nth)
"""


def write_sources(folder):
    (folder / "photos").mkdir()
    rows = [{"image": f"photos/{n}.png", "question": "Which tree is this?", "answer": "oak"} for n in range(20)]
    for seed, row in enumerate(rows):
        scenes.scene(Random(seed), 64).save(folder / row["image"])
    lines = [",".join([*row.values(), r"It has acorns. \boxed{oak}"]) for row in rows]
    (folder / "table.csv").write_text("\n".join(["image,question,answer,reference", *lines]))
    records.write_rows(folder / "steps.jsonl", [row | {"solution": ["Look.", "It has acorns."]} for row in rows])
    sentence = "The tree in this photo is an oak, as its leaves and bark show."
    records.write_rows(folder / "sentences.jsonl", [row | {"answer": sentence} for row in rows])


@pytest.fixture(scope="module", params=RELEASES.values())
def old(request, tmp_path_factory):
    """A folder for each of the release's runs, which is under runs/ there."""
    archive = (
        subprocess.run(["git", "archive", request.param], cwd=ROOT, capture_output=True)
        if shutil.which("git")
        else None
    )
    if not archive or archive.returncode or not hasattr(os, "fork"):
        pytest.skip("a release is read from git's history, and run in forked processes")
    folder = tmp_path_factory.mktemp("old")
    tarfile.open(fileobj=io.BytesIO(archive.stdout)).extractall(folder / "tree", filter="data")
    write_sources(folder)
    runs = RUNS | MISREAD if request.param == RELEASES[2] else RUNS
    script = SCRIPT.format(tree=str(folder / "tree"), runs=runs, flags=FLAGS)
    subprocess.run([sys.executable, "-c", script], cwd=folder, check=True, capture_output=True)
    return folder


def only_run(folder):
    (found,) = (folder / "runs").iterdir()
    return found


def test_stored_runs_go_on_and_end_as_they_would_have(old, monkeypatch, capsys):
    for name, (flags, _, _) in RUNS.items():
        whole, killed = only_run(old / f"whole-{name}"), only_run(old / f"killed-{name}")
        assert (whole / "metrics.json").exists() and not (killed / "metrics.json").exists()
        began = read(killed / "config.json")

        # With and without --out. The default name of a new run is another.
        monkeypatch.chdir(old / f"killed-{name}")
        assert train.main(argv(FLAGS, flags, *(["--out", killed] if name == "sft" else []))).resolve() == killed
        assert (read(killed / "config.json") | {"out": None}).items() >= began.items()
        assert only_run(old / f"killed-{name}") == killed
        losses = [[row["loss"] for row in read(run / "log.jsonl")] for run in (killed, whole)]
        assert losses[0] == pytest.approx(losses[1], rel=1e-3)
        assert name == "opsd" or adapter(killed) == adapter(whole)  # OPSD's mean is summed in another order

        monkeypatch.chdir(old / f"whole-{name}")
        files = {path: path.read_bytes() for path in whole.rglob("*.json*")}
        for more in ([], ["--out", whole]):
            capsys.readouterr()
            assert train.main(argv(FLAGS, flags, *more)).resolve() == whole
            assert "is finished" in capsys.readouterr().out
        assert files == {path: path.read_bytes() for path in whole.rglob("*.json*")}

    # Another command is another run. A new SFT run gives the very adapter that the release gave.
    flags, whole = RUNS["sft"][0], only_run(old / "whole-sft")
    with pytest.raises(UserError, match="lr was 0.003, now 0.001"):
        train.main(argv(FLAGS, flags, "--lr 1e-3 --out", whole))
    with pytest.raises(UserError, match="blends was 1, now 2"):
        train.main(argv(FLAGS, RUNS["redraft"][0], "--blends 2 --out", only_run(old / "whole-redraft")))
    new = train.main(argv(FLAGS, flags, "--out", old / "new"))
    assert read(new / "config.json")["format"] == records.FORMAT and adapter(new) == adapter(whole)


@pytest.mark.parametrize("old", [RELEASES[2]], indirect=True)
def test_a_run_on_a_misread_table_stays_finished_or_starts_again(old, monkeypatch, capsys):
    for name, (flags, _, _) in MISREAD.items():
        monkeypatch.chdir(old / f"whole-{name}")
        assert train.main(argv(FLAGS, flags)).resolve() == only_run(old / f"whole-{name}")
        assert "is finished" in capsys.readouterr().out

    monkeypatch.chdir(old / "killed-steps")
    killed = only_run(old / "killed-steps")
    checkpoint = (killed / "work" / "checkpoint.safetensors").read_bytes()
    assert train.main(argv(FLAGS, MISREAD["steps"][0])).resolve() == killed
    assert "starts again" in capsys.readouterr().out
    assert (killed / "earlier-work-1" / "checkpoint.safetensors").read_bytes() == checkpoint
    assert {row["target"] for row in read(killed / "targets.jsonl")} == {"Look.\nIt has acorns.\n\\boxed{oak}"}
    assert adapter(killed) == adapter(train.main(argv(FLAGS, MISREAD["steps"][0], "--out", old / "steps-anew")))

    monkeypatch.chdir(old / "killed-sentences")
    files = {path: path.read_bytes() for path in (old / "killed-sentences").rglob("[!.]*.json*")}
    with pytest.raises(UserError, match="their answers are sentences"):
        train.main(argv(FLAGS, MISREAD["sentences"][0]))
    assert files and files == {path: path.read_bytes() for path in files}


@pytest.mark.parametrize("old", [RELEASES[2]], indirect=True)
def test_the_release_s_own_train_script_runs_on_today_s_modules(old, monkeypatch):
    shutil.copy(old / "tree" / "train.py", old / "mine.py")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    done = command("mine.py", FLAGS, "--task clock --n 8 --out mine", cwd=old)
    assert done.returncode == 0, done.stderr
    assert adapter(old / "mine") == adapter(train.main(argv(FLAGS, "--task clock --n 8 --out", old / "ours")))


def test_qwen_s_stored_runs_keep_the_defaults_of_their_format():
    s = settings.read_flags(argv("--task jigsaw --method opsd"), settings.QWEN, format=1)
    assert (s.prompts, s.max_new_tokens, s.retention_n, s.teacher, s.plain) == ("guided", 512, 400, "current", True)


def test_defaults_change_only_with_the_format():
    """If this fails, raise records.FORMAT, add the old values to legacy.EARLIER_DEFAULTS, and pin the new ones.

    A new setting needs no new format. Its default goes into `since`, and must be what the code did without it.
    """
    since = {"blends": 1}

    def as_released(model, format):
        found = asdict(settings.defaults_for(model, format))
        assert {name: found.pop(name) for name in since} == since
        return found

    found = {}
    for format in range(1, records.FORMAT + 1):
        both = [as_released(model, format) for model in (settings.QWEN, "mini")]
        later = EARLIER_DEFAULTS[2] if format < 3 else ()  # settings that these formats did not have
        found[format] = records.digest([{name: s[name] for name in s if name not in later} for s in both])
    found["smol"] = records.digest(as_released(settings.SMOL, 3))
    assert found == {
        1: "5596519f0f1540ef632f5d8a",
        2: "9f08998aec870c947bd57948",
        3: "8ef7b6e8f63801b57e0e8bd6",
        "smol": "bf4c6550c3ab2f9b70f633b3",
    }


def test_a_later_format_is_refused(tmp_path):
    records.write_json(tmp_path / "config.json", {"format": records.FORMAT + 1, "prompts_key": ""})
    with pytest.raises(UserError, match="Upgrade"):
        train.main(argv(SMALL, "--task clock --out", tmp_path))
