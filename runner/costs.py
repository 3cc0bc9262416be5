"""The time that each stage of a run took, and the most memory that it needed, over all its sittings."""

import json
import platform
import sys
import time
from pathlib import Path

import torch

import records
from records import Row

_SAVE_EVERY = 60  # seconds


class Costs:
    def __init__(self, path: Path, device: str) -> None:
        self.path = path
        self.device = device
        self.last = self.saved = time.monotonic()
        try:
            self.seconds, self.peak = json.loads(path.read_bytes())
        except (OSError, ValueError):
            self.seconds = {}
            self.peak = 0

    def lap(self, stage: str, save: bool = True) -> None:
        """The time since the last lap went into `stage`."""
        now = time.monotonic()
        self.seconds[stage] = self.seconds.get(stage, 0) + now - self.last
        self.last = now
        if save or (self.path.exists() and now - self.saved > _SAVE_EVERY):
            self.peak = max(self.peak, _peak_bytes(self.device))
            records.write_json(self.path, [self.seconds, self.peak])
            self.saved = now

    def report(self) -> Row:
        """The `machine` of metrics.json. It names no path, host or user."""
        peak = max(self.peak, _peak_bytes(self.device))
        on_card = self.device == "cuda"
        return {
            "card": torch.cuda.get_device_name() if on_card else None,
            "card_gib": round(torch.cuda.mem_get_info()[1] / 2**30, 1) if on_card else None,
            "system": f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
            "peak_memory_gib": round(peak / 2**30, 2) if peak else None,
            "seconds": {stage: round(seconds, 1) for stage, seconds in self.seconds.items()},
        }


def _peak_bytes(device: str) -> int:
    """On a GPU, what PyTorch has reserved. Elsewhere, the size of the whole process, which Windows does not tell."""
    if device == "cuda":
        return torch.cuda.max_memory_reserved()
    if sys.platform == "win32":
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
