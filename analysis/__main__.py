"""Compare runs: tables in the terminal, and a page, PNG figures, CSV and Markdown in a folder."""

from pathlib import Path

import tyro

import records
from analysis.comparison import compare
from terminal import UserError, guarded


def main(
    runs: list[Path], /, out: Path, quick: bool = False, perplexity_n: int = 400, baseline: str | None = None
) -> None:
    """Compare finished runs.

    Args:
        runs: Their folders.
        out: A folder for index.html, the tables and the figures.
        quick: Leave out what needs the model: perplexity on more prompts, the updates and token credit.
        perplexity_n: Repaired prompts to measure perplexity on.
        baseline: The method or the arm that the others are set against; by default SFT, or else the first.
    """
    runs = [run for run in runs if not _beside_runs(run)]
    if not runs or perplexity_n < 1:
        raise UserError("name at least one run, and keep --perplexity-n at 1 or more.")

    unfinished = [run for run in runs if records.is_run(run) and not records.is_finished(run)]
    finished = [run for run in runs if run not in unfinished]
    notes = [f"{run} is left out: it is not finished." for run in unfinished]
    compare(finished or runs, out, quick, perplexity_n, baseline, notes)


def _beside_runs(path: Path) -> bool:
    """`sweep/*` also names the sweep's logs and its comparison."""
    is_comparison = (path / "index.html").exists() and not (path / "config.json").exists()
    return is_comparison or (path.suffix == ".log" and path.is_file())


if __name__ == "__main__":
    guarded(lambda: tyro.cli(main))
