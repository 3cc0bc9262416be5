"""Photos as a stored run of format 1 split them."""

from pathlib import Path

import numpy as np


def hold_out_the_first(looks: dict[Path, np.ndarray], most: int) -> tuple[list[Path], list[Path]]:
    """Train and test. Up to a fifth are held out, however many copies of each there are."""
    test = list(looks)[: max(1, min(most, len(looks) // 5))]
    held = np.array([looks[path] for path in test])
    return [path for path in looks if np.abs(held - looks[path]).mean(1).min() > 2], test
