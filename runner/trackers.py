"""TensorBoard and Weights & Biases, through accelerate."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

from records import Row
from settings import Settings


@contextmanager
def tracker(s: Settings, out: Path) -> Iterator[Callable[[Row, int], None]]:
    """A function that logs a step; to nowhere unless --log-with names a tracker."""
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
