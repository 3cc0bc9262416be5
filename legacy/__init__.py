"""What keeps released programs and stored runs working. Nothing here is needed to understand the method."""

import importlib
import sys
from typing import Any


def moved(module: str, homes: dict[str, str]) -> None:
    """Let `module` still offer names that live elsewhere. `homes` maps a module to its names, split by spaces.

    A name that is another in its new home is written OLD=NEW.
    """
    entries = [(home, name.split("=")) for home, names in homes.items() for name in names.split()]
    home_of = {name[0]: (home, name[-1]) for home, name in entries}

    def find(name: str) -> Any:
        if name not in home_of:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, new_name = home_of[name]
        return getattr(importlib.import_module(home), new_name)

    vars(sys.modules[module])["__getattr__"] = find


def keep_released_names(module: str) -> None:
    """The last line of a script whose released names have moved. Each is imported only when it is asked for."""
    if module in _MOVED:
        moved(module, _MOVED[module])


_MOVED = {
    "analysis.summary": {
        "runner.files": "write_rollouts write_changes",
        "runner.printing": "show_yield no_targets show_results",
        "runner.trackers": "tracker",
    },
    "data_gen": {
        "sources.drawn": "synthesize",
        "sources.photos": "open_photo random_crop split_photos",
    },
    "analysis.arms": {
        "analysis.results": "result for_reading",
        "analysis.tables": "no_formula write_csv",
    },
    "analysis.figures": {
        "analysis.tradeoff": "arrows",
    },
    "analysis.__main__": {
        "analysis.inside": "look_inside",
    },
    "analysis.report": {
        "settings": "METHODS=METHOD_NAMES",
    },
    "mini.study": {
        "legacy.study": "TRAIN",
    },
    "measure": {
        "engine.scores": "Strata",
    },
    "objectives": {
        "engine.memory": "SLICE",
        "engine.training": "safetensors NON_FINITE",
        "legacy.terms": "Term cross_entropy opsd grpo divergence backward OBJECTIVES",
    },
    "policy": {
        "engine.memory": "SLICE OUT_OF_MEMORY batches",
        "engine.model": "NON_FINITE not_too_thin",
    },
    "redraft": {
        "wording.filters": "BACKSTAGE FILLER words four_word_runs",
    },
    "tasks": {
        "synth": "QUADRANTS",
        "synth.jigsaw": "jigsaw_in_words=in_words",
        "wording.chat": "inert Response Sampler",
        "wording.templates": "PROMPTS BUNDLED FIELD FIELDS question",
    },
    "train": {
        "legacy.run": "Run",
        "runner.folder": "resolve",
    },
    "verifiers": {
        "wording.spelling": "BOX MAX_BOX STYLE UNITS TENS NUMBERS SPELT",
    },
}
