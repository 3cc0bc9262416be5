"""The installed `redraft` command. The scripts live in one private folder, since other packages own their names."""

import runpy
import sys
from pathlib import Path

SCRIPTS = {
    "train": "train",
    "sweep": "extras.sweep",
    "ask": "extras.ask",
    "data": "data_gen",
    "analyze": "analysis",
    "export": "extras.export",
    "bench": "bench",
}


def main() -> None:
    if len(sys.argv) < 2 or sys.argv[1] not in SCRIPTS:
        print(f"usage: redraft {{{','.join(SCRIPTS)}}} ...\nEach command has its own --help.")
        sys.exit(0 if sys.argv[1:] in (["-h"], ["--help"]) else 2)
    sys.path.insert(0, str(Path(__file__).parents[1]))
    sys.argv[:2] = [f"redraft {(name := sys.argv[1])}"]
    runpy.run_module(SCRIPTS[name], run_name="__main__")
