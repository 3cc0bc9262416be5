"""The miniature's study: ReDraft and SFT along the learning rate, and the other methods at their defaults."""

import io
from contextlib import redirect_stdout
from pathlib import Path

import tyro

from extras import grid
from extras.sweep import sweep
from terminal import UserError, guarded

# Each arm runs on three tasks, in this order. The curves come first. Runs that share drafts stand six apart, so that
# the later one finds them in the cache.
_PAIR = ("redraft", "sft")
ARMS = {method: f"--method {method}" for method in _PAIR}
ARMS |= {f"{m}-lr-{lr}": f"--method {m} --lr {lr}" for lr in ("1e-3", "1.5e-3", "6e-3") for m in _PAIR}
ARMS |= {f"{m}-seed-{seed}": f"--method {m} --seed {seed}" for seed in (1, 2) for m in _PAIR}
ARMS |= {
    "answers": "--method answers",
    "rs": "--method rs",
    "online": "--rounds 4",
    "opsd-frozen": "--method opsd --teacher base",
    "opsd": "--method opsd --teacher current",
    "grpo": "--method grpo",
}


def planned() -> list[grid.Planned]:
    runs = []
    with redirect_stdout(io.StringIO()):  # each plan would say that the model is the miniature
        for flags in ARMS.values():
            runs += grid.plan(grid.split_flags(["--model", "mini", *flags.split()]), ["task=clock,counting,jigsaw"])
    return runs


def main(out: Path = Path("runs/study"), jobs: int = 2) -> None:
    """Run the study and compare its runs. Stopped at any point, it resumes.

    Args:
        out: A folder for the runs and the comparison.
        jobs: Runs at once, on one thread each.
    """
    if jobs < 1:
        raise UserError("--jobs must be at least 1.")
    sweep(planned(), out, jobs, env={"OMP_NUM_THREADS": "1"}, quick=False)


if __name__ == "__main__":
    guarded(lambda: tyro.cli(main))
