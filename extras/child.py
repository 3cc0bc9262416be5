"""Scripts run as child processes, each with a log, that end when their parent does: even when it is killed outright.

A child is this file, run as `python child.py SCRIPT FLAG...`.
"""

import os
import runpy
import subprocess
import sys
import threading
from pathlib import Path


def start(argv: list[str], log: Path) -> subprocess.Popen:
    command = [sys.executable, "-P", "-u", __file__, *argv]
    env = os.environ | {"PYTHONIOENCODING": "utf-8"}
    with log.open("wb") as file:
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=file, stderr=file, env=env)


def end(process: subprocess.Popen) -> None:
    """Close a child's input, which ends it if it still runs, and wait for it."""
    process.communicate()


def _end_with_parent() -> None:
    """The parent holds our standard input open, and the system closes it however the parent ends."""
    lifeline = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def watch() -> None:
        os.read(lifeline, 1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


if __name__ == "__main__":
    _end_with_parent()
    del sys.argv[0]
    sys.path[:0] = [str(Path(sys.argv[0]).parent), str(Path(__file__).parents[1])]  # its own folder, and the project
    runpy.run_path(sys.argv[0], run_name="__main__")
