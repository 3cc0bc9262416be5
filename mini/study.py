"""The miniature's study: five methods and two variants on three tasks, with three seeds of ReDraft and SFT."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import tyro

from analysis.__main__ import main as compare
from terminal import UserError, guarded, say

TRAIN = [sys.executable, str(Path(__file__).parents[1] / "train.py"), "--model", "mini"]
ARMS = {method: f"--method {method}" for method in ("redraft", "sft", "rs", "opsd", "grpo")}
ARMS |= {"online": "--rounds 4", "opsd-frozen": "--method opsd --teacher base"}
ARMS |= {f"{m}-seed-{seed}": f"--method {m} --seed {seed}" for seed in (1, 2) for m in ("redraft", "sft")}


def main(out: Path = Path("runs/study"), jobs: int = 2) -> None:
    """Run the study and compare its runs. Stopped at any point, it resumes.

    Args:
        out: A folder for the runs and the comparison.
        jobs: Runs at once, on one thread each.
    """

    def run(task: str, arm: str) -> Path | None:
        folder = out / f"{task}-{arm}"
        command = [*TRAIN, "--task", task, "--out", str(folder), *ARMS[arm].split()]
        if not (folder / "metrics.json").exists():
            done = subprocess.run(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, capture_output=True, text=True)
            if "no prompt gave a target" in done.stderr:  # a result too: rejection sampling cannot start from nothing
                say(f"{folder} found no target.")
                return None
            if done.returncode:
                raise UserError(f"{folder} failed: {done.stderr[-500:]}")
        say(f"{folder} is done.")
        return folder

    with ThreadPoolExecutor(jobs) as pool:
        folders = list(pool.map(run, *zip(*[(task, arm) for arm in ARMS for task in ("clock", "counting", "jigsaw")])))
    compare([folder for folder in folders if folder], out / "comparison")


if __name__ == "__main__":
    guarded(lambda: tyro.cli(main))
