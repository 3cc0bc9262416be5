"""Keys for content and for code. Equal keys mean that a stored result still holds."""

import ast
import hashlib
import json
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from PIL.Image import Image

from terminal import UserError

ROOT = Path(__file__).resolve().parent
_LIBRARIES = ("torch", "transformers", "peft", "bitsandbytes", "accelerate", "pillow")
_ORIENTATION = 274  # the EXIF tag


def versions() -> dict[str, str]:
    return {name: version(name) for name in _LIBRARIES}


# Content


def digest(*things: Any) -> str:
    """A key for plain values. A path or an image stands for its content, and a dataclass for its fields."""
    return hashlib.sha256(json.dumps(things, default=_content, sort_keys=True).encode()).hexdigest()[:24]


def _content(thing: Any) -> Any:
    if isinstance(thing, Path):
        return sha256(thing)
    if isinstance(thing, Image):
        shown_by = thing.getpalette(), thing.info.get("transparency"), thing.getexif().get(_ORIENTATION)
        more = [str(value) for value in shown_by if value is not None]
        return thing.mode, thing.size, hashlib.sha256(thing.tobytes()).hexdigest(), *more
    return {field.name: getattr(thing, field.name) for field in fields(thing) if field.compare}


def sha256(path: Path) -> str:
    """The file is read again only when it has changed."""
    stat = path.stat()
    return _sha256(path.absolute(), stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)


@cache
def _sha256(path: Path, *state: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


# Code


def ours(patterns: str) -> set[Path]:
    return {path for pattern in patterns.split() for path in ROOT.glob(f"{pattern}.py")}


# What only shows figures, or starts runs, cannot change them.
_ONLOOKERS = ours("minimal terminal runner/printing analysis/* bench/* extras/* mini/*")
_MAKERS = ours(
    "train redraft signs prior overlap objectives measure policy data_gen tasks verifiers settings records keys"
)
_MAKERS |= ours("checks/**/* engine/**/* runner/**/* sources/**/* synth/**/* wording/**/*") - _ONLOOKERS
_as_loaded = {path: path.read_bytes() for path in _MAKERS}

_scripts = [getattr(sys.modules["__main__"], "__file__", "")]  # the last is the one that starts the runs


@contextmanager
def started_by(script: Path) -> Iterator[None]:
    """For a sweep, which plans the runs that its --script will start."""
    _scripts.append(str(script))
    try:
        yield
    finally:
        _scripts.pop()


def code_key(functions: Sequence[Callable], files: Iterable[Path] = _MAKERS) -> str:
    """A key for these files of ours, and for the user's code behind the script and the `functions`."""
    found = set(files)
    from_a_prompt = []
    for function in functions:
        while isinstance(function, partial):
            function = function.func
        if code := getattr(function, "__code__", None):
            _add_with_imports(Path(code.co_filename), found)
            if not Path(code.co_filename).is_file():  # it was typed into a notebook
                from_a_prompt.append(_instructions(code))
    if functions:
        _add_with_imports(Path(_scripts[-1]), found)

    # Python does not notice an edit to a module that it has loaded, so the key would be of code that never ran.
    loaded = {getattr(module, "__dict__", {}).get("__file__") for module in list(sys.modules.values())}
    meanings = []
    for path in found:
        source = path.read_bytes()
        meanings.append(_meaning(source))
        if str(path) in loaded and _meaning(_as_loaded.setdefault(path, source)) != meanings[-1]:
            raise UserError(f"{path} was edited after Python had loaded it. Start again.")
    return digest(sorted(meanings), from_a_prompt)


def _add_with_imports(path: Path, found: set[Path]) -> None:
    """A file of the user's, and those of theirs that it imports, even within a function."""
    path = path.resolve()
    installed = "site-packages" in path.parts or "dist-packages" in path.parts
    installed |= path.is_relative_to(Path(sysconfig.get_path("stdlib")).resolve())
    if path.suffix != ".py" or not path.is_file() or installed or path in found | _MAKERS | _ONLOOKERS:
        return
    found.add(path)
    for name in _imported(ast.parse(path.read_bytes())):
        for folder in (path.parent, path.parent.parent, *map(Path, sys.path)):
            _add_with_imports(folder / f"{name}.py", found)
            _add_with_imports(folder / name / "__init__.py", found)


def _imported(tree: ast.AST) -> Iterator[str]:
    """Each module that may be meant, and each package above it, as a path."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                parts = f"{getattr(node, 'module', None) or ''}.{alias.name}".strip(".").split(".")
                yield from ("/".join(parts[: i + 1]) for i in range(len(parts)))


@cache
def _meaning(source: bytes) -> str:
    """A key for a file's syntax tree, which has no comments or layout. Its docstrings are left out too."""

    def plain(node: Any) -> Any:
        if isinstance(node, list):
            return [plain(item) for item in node if not _is_docstring(item)]
        if not isinstance(node, ast.AST):
            return repr(node)
        parts = {name: plain(part) for name, part in ast.iter_fields(node)}
        return type(node).__name__, {name: part for name, part in parts.items() if part}  # new Pythons add empty ones

    return digest(plain(ast.parse(source)))


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _instructions(code: Any) -> Any:
    constants = [_instructions(value) if hasattr(value, "co_code") else repr(value) for value in code.co_consts]
    return code.co_code.hex(), code.co_names, constants
