"""Runs command lines in forks of one process, which has imported the slow libraries and nothing of ours.

Each line of its input is a job, and each line of its output is that job's exit code.
"""

import atexit
import gc
import importlib
import json
import os
import runpy
import sys
import traceback
from pathlib import Path

os.environ["USE_HUB_KERNELS"] = "0"
sys.modules["kernels"] = None
for name in (
    "peft",
    "bitsandbytes",
    "torch._inductor.config",
    "networkx",
    "matplotlib.figure",
    "transformers.models.qwen2_5_vl.modeling_qwen2_5_vl",
):
    importlib.import_module(name)


def become(words, cwd, log, env, die_at):
    """As `python WORDS`. With `die_at`, it is killed as it is about to put that file in place for the second time."""
    os.chdir(cwd)
    os.environ.update(env)
    os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT), 1)
    os.dup2(1, 2)
    real, seen = Path.replace, []

    def replace(partial, path):
        seen.extend([path] * (path.name == die_at))
        return os._exit(9) if len(seen) == 2 else real(partial, path)

    Path.replace = replace
    if words[0] == "-m":
        sys.argv, sys.path[0] = words[1:], cwd
        runpy.run_module(words[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv, sys.path[0] = words, str(Path(words[0]).resolve().parent)
        runpy.run_path(words[0], run_name="__main__")
    sys.exit()


def exit_code(command):
    """As Python would end, but without taking the libraries apart, which is slow."""
    try:
        command()
    except SystemExit as stop:
        code = stop.code or 0
    except BaseException:
        code = traceback.format_exc()
    if isinstance(code, str):
        print(code, file=sys.stderr)
    atexit._run_exitfuncs()
    sys.stdout.flush()
    sys.stderr.flush()
    return 1 if isinstance(code, str) else code


gc.freeze()  # or each fork would walk through all that as it ends
for line in sys.stdin:
    if not (child := os.fork()):
        os._exit(exit_code(lambda: become(*json.loads(line))))
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
