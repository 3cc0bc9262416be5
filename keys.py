"""Keys for content and for code. Equal keys mean that a stored result still holds."""

import ast
import hashlib
import json
import sys
from dataclasses import fields
from functools import cache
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


def code_key(patterns: str) -> str:
    """A key for all that these files of ours do."""
    return digest(sorted(meaning(source(path)) for path in ours(patterns)))


_as_loaded = {path: path.read_bytes() for path in ours("* checks/* engine/* runner/* sources/* synth/* wording/*")}


def source(path: Path) -> ast.Module:
    """Python does not notice an edit to a module that it has loaded, so a key would be of code that never ran."""
    now = _parsed(path.read_bytes())
    then = _parsed(_as_loaded.setdefault(path, path.read_bytes()))
    if then is not now and meaning(then) != meaning(now):
        if any(getattr(module, "__dict__", {}).get("__file__") == str(path) for module in list(sys.modules.values())):
            raise UserError(f"{path} was edited after Python had loaded it. Start again.")
    return now


_parsed = cache(ast.parse)


@cache
def meaning(tree: ast.AST) -> str:
    """A key for a syntax tree, which has no comments or layout. Its docstrings are left out too."""

    def plain(node: Any) -> Any:
        if isinstance(node, list):
            return [plain(item) for item in node if not is_docstring(item)]
        if not isinstance(node, ast.AST):
            return repr(node)
        parts = {name: plain(part) for name, part in ast.iter_fields(node)}
        return type(node).__name__, {name: part for name, part in parts.items() if part}  # new Pythons add empty ones

    return digest(plain(tree))


def is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
