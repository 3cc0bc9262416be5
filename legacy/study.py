"""The command that trains the miniature, for programs that take it from mini.study."""

import sys
from pathlib import Path

TRAIN = [sys.executable, str(Path(__file__).parents[1] / "train.py"), "--model", "mini"]
