"""What keeps released programs and stored runs working. Nothing here is needed to understand the method.

The rest of the product reaches this folder only through the functions in this file, which import what they need.
Importing it also lets each module offer the released names that have left it, so no module has to mention them.
"""

import sys
from dataclasses import asdict, dataclass, replace
from importlib.machinery import PathFinder
from operator import attrgetter
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

# Stored runs

# To change a default, raise records.FORMAT and note here what held before. Stored runs keep that.
# A new setting needs neither, if its default is what the code did without it.
EARLIER_DEFAULTS: dict[int, dict[str, Any]] = {
    2: dict(columns=(), boxes=True, filters=True, fast_lora=False, feature_gib=0)
}
EARLIER_DEFAULTS[1] = EARLIER_DEFAULTS[2] | dict(
    prompts="guided", plain=True, teacher="current", max_new_tokens=512, retention_n=400
)


def completed(config: dict[str, Any]) -> dict[str, Any]:
    """A stored run's config. A setting that it lacks has its default, unless that format did otherwise."""
    missing = asdict(resolve_name("settings:Settings")()) | EARLIER_DEFAULTS.get(config.get("format", 0), {})
    return {name: list(value) if isinstance(value, tuple) else value for name, value in missing.items()} | config


def policy_for(s: Any, *folders: Any) -> Any:
    """A policy that samples, and finds its stored samples, as the run's format did."""
    return resolve_name("legacy.sampling:policy_for")(s, *folders)


def may_have_misread(s: Any, out: Path | None = None) -> bool:
    """Whether a stored run's table may now give other examples, or none, because its release read it wrongly."""
    if s.data and s.format <= 2:
        return True
    if not (s.data and out and (config := out / "config.json").exists()):
        return False

    # So may that of a run from before the code had a key, if it is the reading that has changed and not the table.
    files = [path for source in s.data for path in (source, *source.rglob("*")) if path.is_file()]
    untouched = all(path.stat().st_mtime < config.stat().st_mtime for path in files)
    return untouched and b'"code_key"' not in config.read_bytes()


def read_anew(s: Any, out: Path) -> bool:
    """Whether a stored run goes on although its data has changed."""
    return may_have_misread(s, out) and resolve_name("legacy.run:start_again")(out)


def first_format(name: str) -> Any:
    """A function with which format 1 read tables and photos."""
    return resolve_name(f"legacy.examples:{name}")


def loss_by_method(method: str) -> Any:
    """The loss of a `Trainer` that was given none, if it is not cross-entropy."""
    return resolve_name("legacy.terms:LOSSES").get(method)


def method_defaults(s: Any) -> Any:
    """The defaults that went with a method's name, before its row had them."""
    if (s.preset, s.method) == ("paper", "redraft") and s.format > 2:
        return replace(s, filters=False, epochs=2)
    return replace(s, batch=32, lr=s.lr / 5) if s.method == "grpo" else s


def about_method(method: str) -> dict[str, Any]:
    """What metrics.json now says of a method, for a run that does not say it."""
    return resolve_name("legacy.methods:about")(method)


# Released names


@dataclass
class _Member:
    """A released method or property of a class, which is loaded from its new home when it is first used."""

    address: str  # MODULE:NAME

    def __get__(self, instance: Any, owner: Any) -> Any:
        return resolve_name(self.address).__get__(instance, owner)


def moved(module: str, homes: dict[str, str]) -> None:
    """Let `module` still offer names that live elsewhere. `homes` maps a module to its names, split by spaces.

    A name that is another in its new home is written OLD=NEW. A member of a class is written CLASS.NAME. If its
    home is "self", it is another attribute of the same object.
    """
    names = vars(sys.modules[module])
    addresses = {}
    for home, entries in homes.items():
        for entry in entries.split():
            old, _, new = entry.partition("=")
            owner, _, name = old.rpartition(".")
            address = f"{home}:{new or name}"
            if owner:
                setattr(names[owner], name, property(attrgetter(new)) if home == "self" else _Member(address))
            else:
                addresses[name] = address

    def find(name: str) -> Any:
        if name not in addresses:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return resolve_name(addresses[name])

    names["__getattr__"] = find


def keep_released_names(module: str) -> None:
    """Give a module the released names that have left it. Each is imported only when it is asked for."""
    if module in _MOVED:
        moved(module, _MOVED[module])


_UNCHECKED = "counting_contradicts=never_contradicts jigsaw_contradicts=never_contradicts"
_MOVED = {
    "analysis.__main__": {"analysis.inside": "look_inside"},
    "analysis.arms": {"analysis.results": "result for_reading", "analysis.tables": "no_formula write_csv"},
    "analysis.figures": {"analysis.tradeoff": "arrows"},
    "analysis.report": {"legacy.methods": "METHODS=METHOD_NAMES"},
    "analysis.summary": {
        "runner.files": "write_rollouts write_changes",
        "runner.printing": "show_yield no_targets show_results",
        "runner.trackers": "tracker",
        "terminal": "interval counts",
    },
    "data_gen": {"sources": "synthesize", "sources.photos": "open_photo random_crop split_photos"},
    "engine.card": {"settings": "is_there=has_gpu why_unseen"},
    "engine.memory": {"terminal": "OUT_OF_MEMORY ran_out must_fit"},
    "engine.model": {"legacy.encoding": "Model.encode Model.see"},
    "loading": {"legacy.encoding": "LANGUAGE VISION"},
    "measure": {"engine.scores": "Strata"},
    "mini.study": {"legacy.study": "TRAIN"},
    "objectives": {
        "engine.memory": "SLICE",
        "engine.training": "safetensors NON_FINITE",
        "legacy.terms": "Term cross_entropy opsd grpo divergence backward OBJECTIVES LOSSES",
    },
    "policy": {
        "engine.memory": "SLICE batches",
        "engine.model": "NON_FINITE not_too_thin",
        "terminal": "OUT_OF_MEMORY",
    },
    "redraft": {"wording.filters": "BACKSTAGE FILLER words four_word_runs"},
    "runner.run": {
        "self": """Run.data=dataset.splits Run.train=dataset.train Run.test=dataset.test Run.keys=dataset.keys
            Run.questions=dataset.questions Run.opening=dataset.opening Run.snapshots=measures.snapshots
            Run.stage_ends=measures.stage_ends Part.part=number Part.collected=rollouts""",
        "legacy.run": "Run.tasks_of Run.examples Run.stored Run.to_train_on Run.evaluate Run.part Run.collected",
    },
    "settings": {"legacy.methods": "METHOD_NAMES applies"},
    "sources.drawn": {"sources": "synthesize", "sources.photos": "cut_photos"},
    "sources.examples": {
        "legacy.examples": "rows_of computed_reference complete naming",
        "sources.image_cells": "find images_of",
    },
    "sources.public": {"sources.coco": "coco=counts PLURALS", "sources.downloads": "download MAX_DOWNLOAD"},
    "sources.retention": {
        "sources.benchmarks": "LETTER PHRASE BENCHMARKS from_benchmark benchmark paper_suite own_suite",
        "sources.scorers": "SCORERS short letter option anls relaxed yes_no text",
    },
    "sources.text": {"wording.files": "MARKS MAX_FILE read_text"},
    "synth.clock": {"legacy.generators": "example=clock_example"},
    "synth.counting": {"legacy.generators": "example=counting_example"},
    "synth.jigsaw": {"legacy.generators": "example=jigsaw_example", "synth.colours": "HUES"},
    "synth.probe": {"legacy.generators": "example=probe_example"},
    "tasks": {
        "synth": "QUADRANTS",
        "synth.jigsaw": "jigsaw_in_words=in_words",
        "wording.chat": "inert Sampler",
        "wording.contradictions": "clock_contradicts counting_contradicts jigsaw_contradicts",
        "wording.templates": "PROMPTS BUNDLED FIELD FIELDS question",
    },
    "train": {"legacy.run": "Run", "runner.folder": "resolve"},
    "verifiers": {"wording.spelling": "STYLE UNITS TENS NUMBERS SPELT"},
    "wording.cells": {"sources.layouts": "read_reply"},
    "wording.contradictions": {"wording.contradictions.clock": "clock_contradicts", "legacy.methods": _UNCHECKED},
    "wording.contradictions.counting": {"legacy.methods": _UNCHECKED},
    "wording.contradictions.jigsaw": {"legacy.methods": _UNCHECKED},
    "wording.spelling": {"verifiers": "last_box"},
}


def _is_ours(spec: Any) -> bool:
    """Another package may have a module that is also called train or policy."""
    return bool(spec and spec.origin) and Path(spec.origin).resolve().is_relative_to(
        Path(__file__).resolve().parents[1]
    )


class _Finder:
    """Python asks this about every import. Ours are found as usual, and get their released names once they have run."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        spec: Any = name in _MOVED and PathFinder.find_spec(name, path)
        if not _is_ours(spec):
            return None

        def exec_module(module: Any, usual: Any = spec.loader.exec_module) -> None:
            usual(module)
            keep_released_names(name)

        spec.loader.exec_module = exec_module
        return spec


sys.meta_path.insert(0, _Finder())
for _name in _MOVED.keys() & sys.modules.keys():  # those whose import has led here
    if _is_ours(sys.modules[_name].__spec__):
        keep_released_names(_name)
