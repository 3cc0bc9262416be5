"""What a run tells as it goes: in the terminal, to trackers, and in the files that its page is made from."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

import records
from records import Row
from redraft import Rollout, yield_of
from settings import Settings
from sources.retention import Question
from terminal import say, show_diff, show_table


def interval(row: Row, name: str, digits: int = 1) -> str:
    value, low, high = (f"{round(x, digits) + 0.0:.{digits}f}" for x in (row[name], *row[f"{name}_ci"]))
    return f"{value} [{low}, {high}]"


def counts(tally: Row) -> str:
    return ", ".join(f"{name} {count:,}" for name, count in tally.items()) or "none"


def show_yield(rollouts: Sequence[Rollout], with_repair: bool) -> None:
    y = yield_of(rollouts)
    say(
        f"Yield on {rollouts[0].example.task}: Z {y['Z']:.1f}% of drafts accepted, "
        f"r {y['r']:.1f}% of the rest repaired, S {y['S']:.1f}%.\n"
        f"  By the verifier alone r is {y['r_verifier']:.1f}%. "
        f"Dropped: {counts(y['dropped'])}. Flagged: {counts(y['flagged'])}."
    )
    repair = next((r for r in rollouts if r.outcome == "repaired"), None)
    if with_repair and repair:
        say(f"\nOne repair ({repair.example.id}), from the draft to the revision:")
        show_diff(repair.draft, str(repair.revision))
        say("")


def no_targets(s: Settings, out: Path, rollouts: Sequence[Rollout]) -> str:
    dropped = yield_of(rollouts)["dropped"]
    remedy = "Try --attempts 3, --prompts guided, a stronger --reviser, or --method sft."
    if s.method == "rs":
        remedy = "Rejection sampling needs a right draft to start from. Try --method redraft."
    elif next(iter(dropped)) == "cut off":
        remedy = "Raise --max-new-tokens. If the model cannot revise at all, try a stronger --reviser, or --method sft."
    return f"no prompt gave a target ({counts(dropped)}). The rollouts are in {out / 'rollouts.jsonl'}.\n{remedy}"


def show_results(out: Path) -> None:
    metrics = records.read_run(out)[1]
    if prior := metrics.get("prior"):
        rows = [(task, r, f"gain {interval(r, 'gain')}") for task, r in metrics["tasks"].items()]
        rows += [("prior skills", prior, f"forgetting {interval(prior, 'forgetting')}")]
        lines = [(name, interval(r, "before"), interval(r, "after"), change) for name, r, change in rows]
        lines += [
            (f"  {skill}", f"{r['before']:.1f}", f"{r['after']:.1f}", "  " + interval(r, "forgetting"))
            for skill, r in prior["skills"].items()
        ]
        say("")
        show_table(("", "before", "after", "change"), lines)
        say(f"Percent, with 95% intervals over prompts. KL from the base: {interval(prior, 'kl', 3)} nats per token.")
    say(f"\nThe run is in {out}. Open {out / 'report.html'}")


def write_rollouts(out: Path, rollouts: Sequence[Rollout]) -> None:
    rows = (records.adopt(r.example, out) | {"outcome": r.outcome} | r.row() for r in rollouts)
    records.write_rows(out / "rollouts.jsonl", rows)


def write_changes(out: Path, questions: Sequence[Question], before: Sequence[str], after: Sequence[str]) -> None:
    """The retention questions whose answers changed."""
    rows = (
        records.adopt(q.example, out) | {"before": old, "after": new, "change": q.score(new) - q.score(old)}
        for q, old, new in zip(questions, before, after)
        if old != new
    )
    records.write_rows(out / "changes.jsonl", rows)


@contextmanager
def tracker(s: Settings, out: Path) -> Iterator[Callable[[Row, int], None]]:
    """A function that logs a step to accelerate's trackers; to none unless --log-with names them."""
    if not s.log_with:
        yield lambda row, step: None
        return
    from accelerate import Accelerator

    accelerator = Accelerator(cpu=True, log_with=list(s.log_with), project_dir=out / "trackers")
    accelerator.init_trackers("redraft", {name: str(value) for name, value in asdict(s).items()})
    try:
        yield lambda row, step: accelerator.log({name: value for name, value in row.items() if value is not None}, step)
    finally:
        accelerator.end_training()
