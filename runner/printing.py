"""What a run tells in the terminal: its yield, its results, and what to try when they are bad."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import records
from records import Row
from redraft import Rollout, yield_of
from settings import Settings, defaults_for, is_miniature
from terminal import counts, interval, say, show_diff, show_table

_FEW_STEPS = 16
_PUBLIC_MODELS = ("Qwen/Qwen2.5", "HuggingFaceTB/SmolVLM")  # how their hub ids begin


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    if seconds < 90 * 60:
        return f"{seconds / 60:.{1 if seconds < 600 else 0}f} min"
    return f"{seconds / 3600:.1f} h"


# The yield


def show_yield(rollouts: Sequence[Rollout], with_repair: bool) -> None:
    found = yield_of(rollouts)
    say(
        f"Yield on {len(rollouts):,} {rollouts[0].example.task} prompts: Z {found['Z']:.1f}% of drafts accepted, "
        f"r {found['r']:.1f}% of the rest repaired, S {found['S']:.1f}%.\n"
        f"  By the verifier alone r is {found['r_verifier']:.1f}%. "
        f"Dropped: {counts(found['dropped'])}. Flagged: {counts(found['flagged'])}."
    )
    if with_repair:
        show_repair(rollouts)


def show_closeness(found: Row | None) -> None:
    if found and (nats := [f"{kind} {found[kind]:.1f}" for kind in ("draft", "target", "reference") if found[kind]]):
        kept = "" if found["kept"] is None else f" A target has {found['kept']:.0%} of its words from its draft."
        say(f"  Median surprise on {found['prompts']} prompts, in nats: {', '.join(nats)}.{kept}")


def show_repair(rollouts: Sequence[Rollout]) -> None:
    for rollout in rollouts:
        if rollout.outcome == "repaired":
            say(f"\nOne repair ({rollout.example.id}), from the draft to the revision:")
            show_diff(rollout.draft, str(rollout.revision))
            say("")
            return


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


def collapse(s: Settings, metrics: Row, has_teacher: bool = False) -> str | None:
    """In words, if training took away more than half of something that the model could do, beyond doubt."""
    falls = {task: (row, -row["gain_ci"][1]) for task, row in metrics["tasks"].items()}
    falls["the prior skills"] = (metrics["prior"], metrics["prior"]["forgetting_ci"][0])
    lost = [
        f"{name} fell from {row['before']:.0f}% to {row['after']:.0f}%"
        for name, (row, least_fall) in falls.items()
        if row["before"] >= 10 and row["after"] < row["before"] / 2 and least_fall > 0
    ]
    if not lost:
        return None
    remedy = f"Try a lower learning rate, such as --lr {s.lr / 4:g}"
    if has_teacher and s.teacher == "current":
        remedy = "A teacher with the current weights follows its student down. Try --teacher base"
    elif s.epochs > 1:
        remedy += ", or fewer --epochs"
    return f"The model collapsed: accuracy on {' and on '.join(lost)}. {remedy}."


def show_results(out: Path) -> None:
    config, metrics = records.read_run(out)
    if prior := metrics.get("prior"):
        say("")
        show_table(("", "before", "after", "change"), _table(metrics))
        say("Percent, with 95% intervals over prompts.")
        if prior.get("near"):
            say("Near skills show pictures of the kind that the run trained on; far skills do not.")
        if "changed_form" in prior:
            say(
                f"Of the prior questions, {interval(prior, 'changed_form')} percent no longer get a short answer, and "
                f"{interval(prior, 'wrong_in_form')} percent were right and now get a short answer that is wrong."
            )
        if replies := metrics.get("open"):
            say(
                f"Replies to {replies['questions']} open questions had {interval(replies, 'words_before')} words "
                f"before, and have {interval(replies, 'words_after')} after."
            )
        moved = metrics["tasks"] | {"prior skills": prior, "open questions": replies or {}}
        kl = [f"{name} {interval(row, 'kl', 3)}" for name, row in moved.items() if row.get("kl") is not None]
        say(f"KL from the base, in nats per token: {', '.join(kl)}.")
    if metrics.get("collapse"):
        say(f"\n{metrics['collapse']}")
    if 0 < (steps := metrics.get("steps", 0)) < _FEW_STEPS:
        remedy = f"Raise --epochs (it is {config['epochs']}), or train on more prompts."
        say(f"\nTraining took only {steps} step{'s' * (steps > 1)}, which is too few to learn much. {remedy}")
    if "machine" in metrics and config["device"] != "cpu":
        say("\nTo report a bug, or how the run went, open an issue with these lines:")
        for line in _for_a_report(config, metrics):
            say(f"    {line}")
    say(f"\nThe run is in {out}. Open {out / 'report.html'}")


def _table(metrics: Row) -> Iterator[tuple[str, ...]]:
    def line(name: str, row: Row, change: str) -> tuple[str, ...]:
        return name, interval(row, "before"), interval(row, "after"), f"{change} {interval(row, change)}"

    prior = metrics["prior"]
    for task, row in metrics["tasks"].items():
        yield line(task, row, "gain")
    yield line("prior skills", prior, "forgetting")
    for kind in ("near", "far"):
        if prior.get(kind):
            yield line(f"  {kind}", prior[kind], "forgetting")
        for skill, row in prior["skills"].items():
            if row.get("near", False) == (kind == "near"):
                change = "  " + interval(row, "forgetting")
                yield f"    {skill}", f"{row['before']:.1f}", f"{row['after']:.1f}", change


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
