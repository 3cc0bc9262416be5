"""The miniature's study: ReDraft and SFT along the learning rate, and the other methods at their defaults."""

from pathlib import Path

import tyro

from extras.sweep import combinations, sweep
from terminal import UserError, guarded

# Each grid runs on three tasks. The curves come first.
_GRIDS = (
    "lr=3e-3,1e-3,1.5e-3,6e-3 method=redraft,sft",
    "seed=1,2 method=redraft,sft",
    "method=answers,rs",
    "rounds=4",
    "method=opsd teacher=base,current",
    "method=grpo",
)
VARY = " + ".join(f"{grid} task=clock,counting,jigsaw" for grid in _GRIDS).split()


def main(out: Path = Path("runs/study"), jobs: int = 2) -> None:
    """Run the study and compare its runs. Stopped at any point, it resumes.

    Args:
        out: A folder for the runs and the comparison.
        jobs: Runs at once, on one thread each.
    """
    if jobs < 1:
        raise UserError("--jobs must be at least 1.")
    runs, varied = combinations({"model": "mini"}, VARY)
    sweep(runs, out, varied, jobs, quick=False)


if __name__ == "__main__":
    guarded(lambda: tyro.cli(main))
