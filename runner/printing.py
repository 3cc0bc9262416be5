"""What a run tells in the terminal: its yield, its results, and what to try when they are bad."""

import textwrap
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import records
from engine import loading
from redraft import Rollout, yield_of
from settings import QWEN, SMOL, Settings, defaults_for, is_miniature
from terminal import counts, interval, say, show_diff, show_table

Row = dict[str, Any]
_PUBLIC_MODELS = ("Qwen/Qwen2.5", "HuggingFaceTB/SmolVLM")  # how their hub ids begin


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    if seconds < 90 * 60:
        return f"{seconds / 60:.{1 if seconds < 600 else 0}f} min"
    return f"{seconds / 3600:.1f} h"


def show_model(s: Settings, flags: Row) -> None:
    """Which model a command has got, why, and the flag for the other."""
    asked = flags.get("model", "auto")
    why = "since no CUDA GPU is in use" if s.model == "mini" else "since there is a CUDA GPU"
    if asked != "auto":
        why = "as --model asks"
    elif s.out and records.is_run(s.out):
        why = "as the stored run has it"
    if is_miniature(s.model):
        say(f"Model: the miniature, {why}. It is for teaching, and no evidence about Qwen; --model {QWEN} runs that.")
    else:
        licence = " The 3B's licence is non-commercial." if s.model == QWEN else ""
        say(f"Model: {s.model}, {why}. --model mini runs the miniature.{licence}")

    if is_miniature(s.model) and not set(s.task) <= {"clock", "counting", "jigsaw"}:
        say(f"The miniature cannot learn a task of your own. --model {SMOL} can, and needs no GPU.")
    if s.model == SMOL and "jigsaw" in s.task:
        say("Warning: this model is too small for jigsaw. It solves none, and repairs few.")
    if is_miniature(s.reviser or s.model) and s.templates not in ("guided", "plain"):
        say(
            f"Warning: the miniature cannot read these prompts ({s.prompts}). It was taught only guided and concise, "
            "with its own plain references. Expect few repairs, and draw no conclusion about the prompts."
        )
    if flags.get("device", "auto") in ("auto", "cuda") and not is_miniature(asked) and (cause := loading.why_unseen()):
        say(f"Warning: your NVIDIA GPU is not in use, and on a CPU a 3B model takes weeks. {cause}")


def show_plan(out: Path, earlier: Sequence[Path]) -> None:
    if records.is_finished(out):
        say(f"{out} is finished, and is left as it is. For another run, give another --out.")
    for run in earlier[:1]:
        way_back = "Its report.html is there." if records.is_finished(run) else f"Resume it with --out {run}"
        say(f"The code, prompts or data have changed since {run}, so this is another run. {way_back}")


# The yield


def show_yield(rollouts: Sequence[Rollout]) -> None:
    found = yield_of(rollouts)
    dropped = f" Dropped: {counts(found['dropped'])}." * bool(found["dropped"])
    say(
        f"Of {len(rollouts):,} {rollouts[0].example.task} drafts, Z = {found['Z']:.1f}% were right, and "
        f"r = {found['r']:.1f}% of the rest were repaired. So the yield is S = {found['S']:.1f}%.{dropped}"
    )


def show_signs(rollouts: Sequence[Rollout]) -> None:
    """How many of the right revisions show each sign, and how the first of them begins."""
    for sign, count in yield_of(rollouts)["flagged"].items():
        first = next(str(rollout.revision) for rollout in rollouts if sign in rollout.flags)
        say(f'  {count} with the sign "{sign}", such as: {textwrap.shorten(first, 90, placeholder=" ...")}')


def show_repair(rollouts: Sequence[Rollout]) -> None:
    repaired = [rollout for rollout in rollouts if rollout.outcome == "repaired"]
    if repaired:
        say(f"The first of {len(repaired)} repairs, from the wrong draft to its revision:")
        show_diff(repaired[0].draft, str(repaired[0].revision))


def repair_remedy(s: Settings) -> str:
    """What to try when few revisions succeed."""
    if is_miniature(s.reviser or s.model) and not set(s.task) <= {"clock", "counting", "jigsaw"}:
        return "The miniature can revise only the three built-in tasks. Try --method sft, or another --model."
    best = defaults_for(s.reviser or s.model).prompts
    prompts = f"--prompts {best}, " if s.prompts != best else ""
    return f"Try {prompts}--attempts {s.attempts + 2}, a stronger --reviser, or --method sft."


def no_targets(s: Settings, out: Path, rollouts: Sequence[Rollout]) -> str:
    if not rollouts:
        return f"no prompt gave a target under --method {s.method}."
    dropped = yield_of(rollouts)["dropped"]
    remedy = repair_remedy(s)
    if all(rollout.revision is None for rollout in rollouts):
        remedy = "Rejection sampling needs a right draft to start from. Try --method redraft."
    elif next(iter(dropped), None) == "cut off":
        remedy = "Raise --max-new-tokens. If the model cannot revise at all, try a stronger --reviser, or --method sft."
    return f"no prompt gave a target ({counts(dropped)}). The rollouts are in {out / 'rollouts.jsonl'}.\n{remedy}"


# The results


def diagnosis(s: Settings, metrics: Row, log: Sequence[Row], flags: Collection[str]) -> dict[str, str | None]:
    """In words, if training made the model worse beyond doubt. `flags` are the settings that the method reads.

    Too high a rate ruins the prior skills too. A model that is only half trained keeps those, and its loss has fallen:
    it has taken on the targets' style, and not yet their skill.
    """
    prior = metrics["prior"]
    fallen = {task: row for task, row in metrics["tasks"].items() if row["gain_ci"][1] < 0}
    if prior["forgetting_ci"][0] > 0:
        fallen["the prior skills"] = prior
    halved = [name for name, row in fallen.items() if row["before"] >= 10 and row["after"] < row["before"] / 2]

    def falls(names: Collection[str]) -> str:
        words = [f"{name} fell from {fallen[name]['before']:.0f}% to {fallen[name]['after']:.0f}%" for name in names]
        return f"accuracy on {' and on '.join(words)}"

    losses = [row["loss"] for row in log if row["loss"] is not None]
    third = len(losses) // 3
    has_targets = not {"teacher", "group"} & set(flags)
    learning = has_targets and third and fmean(losses[-third:]) < fmean(losses[:third])
    tasks = [task for task in metrics["tasks"] if task in fallen]
    if tasks and learning and "the prior skills" not in halved:
        advice = f"The model looks half trained: {falls(tasks)}, while the loss fell. Raise --n or --epochs."
        return {"collapse": None, "half_trained": advice}
    if not halved:
        return {"collapse": None, "half_trained": None}

    remedy = f"Try a lower learning rate, such as --lr {s.lr / 4:g}" + ", or fewer --epochs" * (s.epochs > 1)
    if "teacher" in flags and s.teacher == "current":
        remedy = "A teacher with the current weights follows its student down. Try --teacher base"
    remedy += f". --anchor {2 * s.anchor or 1:g} holds the model to what it knew"
    return {"collapse": f"The model collapsed: {falls(halved)}. {remedy}.", "half_trained": None}


def show_results(out: Path) -> None:
    config, metrics = records.read_run(out)
    if prior := metrics.get("prior"):
        rows = [_line(task, row, "gain") for task, row in metrics["tasks"].items()]
        say("")
        show_table(("accuracy, %", "before", "after", "change [95% interval]"), [*rows, _line("prior skills", prior)])
    troubles = [*records.remarks(config, metrics), metrics.get("collapse"), metrics.get("half_trained")]
    for remark in filter(None, troubles):
        say(f"\n{remark}")
    if "machine" in metrics and config["device"] != "cpu":
        say("\nTo report a bug, or how the run went, open an issue with these lines:")
        for line in _for_a_report(config, metrics):
            say(f"    {line}")
    report = out / "report.html"
    say(f"\nThe rest is in {report if report.exists() else out / 'metrics.json'}")


def _line(name: str, row: Row, change: str = "forgetting") -> tuple[str, ...]:
    return name, f"{row['before']:.1f}", f"{row['after']:.1f}", f"{change} {interval(row, change)}"


def _for_a_report(config: Row, metrics: Row) -> Iterator[str]:
    """No path or name of the user's is in it: a model other than ours could hold either."""
    machine = metrics["machine"]
    model = config["model"]
    public = model == "mini" or (model.startswith(_PUBLIC_MODELS) and not Path(model).exists())
    size = f", {machine['card_gib']} GiB" if machine["card_gib"] else ""
    peak = f"{machine['peak_memory_gib']} GiB" if machine["peak_memory_gib"] else "not known"

    yield f"run: {config['method']} on {', '.join(config['task'])}, {model if public else 'a model of my own'}"
    yield f"hardware: {metrics['hardware']}{size}; peak memory {peak}"
    yield f"software: {machine['system']}, " + ", ".join(map(" ".join, config["versions"].items()))
    yield "time: " + ", ".join(f"{stage} {duration(seconds)}" for stage, seconds in machine["seconds"].items())
    for task, found in metrics.get("yield", {}).items():
        yield f"yield, {task}: Z {found['Z']:.1f}, r {found['r']:.1f}, S {found['S']:.1f} of {found['prompts']}"
    for task, row in metrics.get("tasks", {}).items():
        yield f"gain, {task}: {row['gain']:.1f} ({row['before']:.1f} to {row['after']:.1f})"
    if prior := metrics.get("prior"):
        apart = "".join(f", {kind} {prior[kind]['forgetting']:.1f}" for kind in ("near", "far") if prior[kind])
        yield f"forgetting: {prior['forgetting']:.1f}{apart}"
