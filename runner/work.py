"""The folder of a run that is under way: holding it, recording the run in it, and readying a stopped one to go on."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any

import records
from runner import code
from runner.folder import Config, Plan, changes_since, wording
from terminal import UserError, say

# What a run keeps in its folder `work`, by what it rests on.
_OF_MEASURING = ("keys", "measures-*")
_OF_TRAINING = (*_OF_MEASURING, "rehearsed", "rollouts-*", "closeness-*", "anchors-*", "checkpoint.safetensors")
_OF_THE_MACHINE = "samples replies features data links embedded costs.json sample-batch .*.partial".split()


@contextmanager
def opened(plan: Plan, config: Config) -> Iterator[None]:
    """Hold the folder, and record the run in it. A new run that is refused before it gets going leaves nothing."""
    out = plan.out
    work = out / "work"
    with records.claimed(out, "process"):
        if records.is_finished(out) or (records.is_run(out) and not plan.stored):
            raise UserError(f"another process has used {out} meanwhile. Give the command again.")
        config = config | {"earlier_code": _go_on(plan, config) if plan.stored else []}
        config["began"] = plan.stored.get("began") or datetime.now(UTC).isoformat(timespec="milliseconds")
        records.write_json(out / "config.json", {key: value for key, value in config.items() if key != "data_keys"})
        records.write_json(work / "keys", config["data_keys"])
        _keep_a_copy(plan)
        if plan.data and plan.data.links:
            records.publish(out, {"links-all.json": records.as_json(plan.data.links)})
        try:
            yield
        except UserError:
            paid_for = (work / "replies").exists() and not plan.settings.cache
            if not (plan.stored or paid_for or (work / "rehearsed").exists()):
                _clear(work)
                records.withdraw(out, records.RUN_FILES)
                (out / "config.json").unlink()
            raise
        _clear(work)


def _keep_a_copy(plan: Plan) -> None:
    """Of the prompts and of the user's code, so that the run can tell what it was."""
    texts = wording(plan.settings, plan.method)
    files = {f"source/prompts/{name}": f"{text}\n".encode() for name, text in texts.items()}
    paths = code.users_files(plan.settings, plan.method)
    for path in paths:
        name = path.relative_to(os.path.commonpath([path.parent for path in paths]))
        files[f"source/{name.as_posix()}"] = path.read_bytes()
    records.publish(plan.out, files)
    records.withdraw(plan.out, ["source/*"], but=files)


def _go_on(plan: Plan, config: Config) -> list[str]:
    """Ready a stopped run for today's code. Returns the other versions of the code whose work it keeps."""
    stored = plan.stored
    records.adopt(plan.out)
    say(f"The stopped run in {plan.out} goes on, with its own settings.")

    new = config["data_keys"]
    old: Any = stored.get("data_keys", new)
    if _was_edited(plan, config):
        _set_aside(plan.out, _OF_TRAINING, "Its method or its prompts have been edited, so it starts again.")
        return []
    if any(old.get(part) != new.get(part) for part in ("train", "anchors")):
        _set_aside(plan.out, _OF_TRAINING, "It has other examples than it began with, so it starts again.")
        return []
    if old != new:
        _set_aside(plan.out, _OF_MEASURING, "It has other questions than it began with, so it is measured anew.")

    if not {"code", "prompts"} & set(changes_since(stored, config)):
        return stored["earlier_code"]
    say("The code has changed since it began. Today's scores before and after, and the run records both versions.")
    return [*stored["earlier_code"], records.version_of(stored | {"earlier_code": []})]


def _was_edited(plan: Plan, config: Config) -> bool:
    """By the user. A change to our own methods or prompts is an upgrade, if it comes with another version."""
    old = plan.stored["code"] | {"prompts": plan.stored["prompts_key"]}
    new = config["code"] | {"prompts": config["prompts_key"]}
    theirs = ["script", *["prompts"] * bool(plan.settings.paths("prompts"))]
    ours = ["method", "prompts"] * (plan.stored["version"] == config["version"])
    return any(old.get(part, new[part]) != new[part] for part in theirs + ours)


def _set_aside(out: Path, patterns: Sequence[str], why: str) -> None:
    aside = next(path for number in count(1) if not (path := out / f"earlier-work-{number}").exists())
    aside.mkdir()
    for pattern in patterns:
        for path in (out / "work").glob(pattern):
            path.rename(aside / path.name)
    records.withdraw(out, ["rollouts.jsonl"])  # which the run writes again
    say(f"{why} The old work is in {aside}.")


def _clear(work: Path) -> None:
    for pattern in (*_OF_TRAINING, *_OF_THE_MACHINE):
        for path in work.glob(pattern):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    with suppress(OSError):  # the user has put something there
        work.rmdir()
