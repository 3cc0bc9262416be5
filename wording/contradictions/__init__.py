"""Does the reasoning contradict the answer? A task's check reads the usual claims, and says no when in doubt."""

from importlib import import_module


def contradicts(task: str, reasoning: str, answer: str) -> bool:
    """Only the check of the task in use is loaded."""
    check = getattr(import_module(f"{__name__}.{task}"), f"{task}_contradicts")
    return check(reasoning, answer)
