"""The methods of formats 1 and 2, whose runs do not record their names or the settings that they ignore."""

from typing import Any

METHOD_NAMES = {"redraft": "ReDraft", "sft": "SFT", "rs": "Rejection sampling", "opsd": "OPSD", "grpo": "GRPO"}
_ONLY_FOR = dict.fromkeys(("attempts", "blends", "strict", "filters", "reviser", "reviser_model"), "redraft")
_ONLY_FOR |= dict(prompts="redraft opsd", rounds="redraft rs", yield_only="redraft rs", teacher="opsd", group="grpo")


def applies(name: str, method: str) -> bool:
    return method not in METHOD_NAMES or method in _ONLY_FOR.get(name, method).split()


def about(method: str) -> dict[str, Any]:
    ignored = [name for name in _ONLY_FOR if not applies(name, method)]
    return {"method_name": METHOD_NAMES.get(method, method), "ignored_settings": ignored}


def never_contradicts(reasoning: str, answer: str) -> bool:
    """Counting and jigsaw have no check for contradictions, and a check says no when in doubt."""
    return False
