"""Which code a run rests on, so that an edit outdates only the runs that it can reach.

A file is a row of statements. A *definition* is a function, a class, a constant, an import, or a row of METHODS or
TASKS. It counts if a statement that counts mentions its name. Any other statement is an *effect*, and always counts.
So does a user's definition that calls something as it is read, such as `old = patch()`, unless that is known to be
harmless. Going by names errs on the safe side.
"""

import ast
import math
import sys
import sysconfig
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

from more_itertools import flatten

import keys
from settings import OPTIONAL, Settings, optional_folders
from tasks import TASKS

VERSION = "0.2.0"

# What only shows figures, or names runs, cannot change them.
_ONLOOKERS = keys.ours("minimal terminal runner/printing runner/code mini/*")
_CORE = keys.ours("train redraft signs objectives policy measure prior overlap data_gen tasks verifiers")
_CORE |= keys.ours("settings model_files records keys engine/* runner/* synth/* wording/*") - _ONLOOKERS
_OURS = _CORE | _ONLOOKERS | keys.ours(" ".join(f"{folder}/*" for folder in OPTIONAL))
_TABLES = ("METHODS", "TASKS")
_HANDING_OVER = ("train.main()", "guarded(train.main)")  # a script that does no more than this is as good as train.py
_HARMLESS = {*dir(math), *dir(str), *"int float tuple list set frozenset dict range len min max sum sorted".split()}
_HARMLESS |= {*"str round zip enumerate Path compile partial cache lru_cache dataclass no_grad tensor".split()}
_HARMLESS |= {"Method", "Task", "_replace"}


@dataclass(frozen=True, eq=False)
class Statement:
    path: Path
    meaning: str
    defines: Collection[str] = ()
    names: Collection[str] = ()  # that it mentions, of its own file
    borrowed: Collection[str] = ()  # that it mentions, perhaps of other files
    modules: Collection[str] = ()  # that it imports
    is_import: bool = False
    is_effect: bool = False


def keys_of(s: Settings, method: Any) -> dict[str, str]:
    """A key for each part of a run's code: what all methods share, its method, the user's, and optional folders."""
    theirs = users_files(s, method)
    known = [statement for path in sorted(_CORE) + theirs for statement in _statements(path)]
    effects = [statement for statement in known if statement.is_effect]
    tasks = list(s.task)
    if s.paths("retention"):  # any of these verifiers may judge a user's prior questions
        tasks += ["custom", "clock", "counting", "jigsaw"]

    of_tasks = _behind(_task_functions(s), [f"TASKS[{task}]" for task in tasks], known)
    of_method = _behind([method.collect, method.loss], [f"METHODS[{s.method}]"], known)
    always = _reached([statement for statement in effects if statement.path in _CORE], known)
    shared = _reached(effects + of_tasks, known)
    whole = _reached(effects + of_tasks + of_method, known)

    typed = [_instructions(code) for code in _codes(s, method) if not Path(code.co_filename).is_file()]  # in a notebook
    found = {
        "shared": _key(shared),
        "method": _key(statement for statement in whole if statement not in shared),
        "script": keys.digest(_key(statement for statement in whole if statement.path not in _CORE), typed),
    }

    # An optional folder counts whole, with what it needs of the core.
    imported = {module.split(".")[0] for statement in whole if statement not in always for module in statement.modules}
    used = {*optional_folders(s), *imported}
    for folder in (folder for folder in OPTIONAL if folder in used):
        own = [statement for path in sorted(keys.ours(f"{folder}/*")) for statement in _statements(path)]
        found[folder] = _key(_reached(own, [statement for statement in known if statement.path in _CORE] + own))
    return found


def _key(statements: Iterable[Statement]) -> str:
    """An import means the same wherever it stands, and however often."""
    statements = list(statements)
    imports = sorted({statement.meaning for statement in statements if statement.is_import})
    return keys.digest(imports, [statement.meaning for statement in statements if not statement.is_import])


# What is reached


def _reached(start: Sequence[Statement], known: Sequence[Statement]) -> dict[Statement, None]:
    """These statements, and whatever they mention, in the order of their files."""
    defining: dict[str, list[Statement]] = {}
    for statement in known:
        for name in statement.defines:
            defining.setdefault(name, []).append(statement)

    found = set()
    waiting = list(start)
    while waiting:
        statement = waiting.pop()
        if statement in found:
            continue
        found.add(statement)
        for other in flatten(defining.get(name, ()) for name in statement.names):
            if other.path == statement.path:
                waiting.append(other)
        for other in flatten(defining.get(name, ()) for name in statement.borrowed):
            is_in_view = other.path in _OURS or statement.path not in _OURS  # our code knows nothing of the user's
            if other.path != statement.path and is_in_view:
                waiting.append(other)
    return dict.fromkeys(statement for statement in known if statement in found)


def _behind(functions: Iterable[Any], rows: Collection[str], known: Sequence[Statement]) -> list[Statement]:
    """The statements that define these rows, and these functions: a row may also be added in a loop."""
    places = {(Path(code.co_filename).resolve(), code.co_qualname.split(".")[0]) for code in _codes_of(functions)}
    return [one for one in known if any(name in rows or (one.path, name) in places for name in one.defines)]


def _task_functions(s: Settings) -> list[Any]:
    return [part for task in s.task for part in vars(TASKS[task]).values()]


def _codes(s: Settings, method: Any) -> list[Any]:
    return list(_codes_of([method.collect, method.loss, *_task_functions(s)]))


def _codes_of(functions: Iterable[Callable]) -> Iterator[Any]:
    for function in functions:
        while isinstance(function, partial):
            yield from _codes_of([*function.args, *function.keywords.values()])
            function = function.func
        if hasattr(function, "__code__"):
            yield function.__code__


def _instructions(code: Any) -> Any:
    constants = [_instructions(value) if hasattr(value, "co_code") else repr(value) for value in code.co_consts]
    return code.co_code.hex(), code.co_names, constants


# A file as statements


def _statements(path: Path) -> list[Statement]:
    return _statements_in(keys.source(path), path)


@cache
def _statements_in(tree: ast.Module, path: Path) -> list[Statement]:
    has_star = any(isinstance(node, ast.alias) and node.name == "*" for node in ast.walk(tree))
    found = []
    for node, defines in flatten(map(_definitions, tree.body)):
        parts = list(ast.walk(node))
        rows = {row for part in parts if (row := _row(part))}
        names = {part.id for part in parts if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Load)} | rows
        borrowed = {name for part in parts if (name := _borrowed(part))} | (names if has_star else rows)
        is_import = isinstance(node, ast.Import | ast.ImportFrom)
        is_effect = not defines or (path not in _OURS and not rows & {*defines} and not _HARMLESS >= _called(node))
        modules = list(_imported(node))
        found.append(Statement(path, keys.meaning(node), defines, names, borrowed, modules, is_import, is_effect))
    return found


def _definitions(node: ast.stmt) -> Iterator[tuple[ast.AST, list[str]]]:
    """The statement with the names that it defines. Each name of an import, and each row of a table, stands alone."""
    match node:
        case _ if keys.is_docstring(node) or (isinstance(node, ast.Expr) and ast.unparse(node) in _HANDING_OVER):
            return
        case ast.If(ast.Compare(ast.Name("__name__")), body, []):
            yield from flatten(map(_definitions, body))
        case ast.FunctionDef(name) | ast.ClassDef(name):
            yield node, [name]
        case ast.Import(aliases):
            yield from ((ast.Import([alias]), [alias.asname or alias.name.split(".")[0]]) for alias in aliases)
        case ast.ImportFrom(module, aliases, level):
            yield from ((ast.ImportFrom(module, [alias], level), [alias.asname or alias.name]) for alias in aliases)
        case ast.Assign([ast.Name(table)], ast.Dict(names, rows)) if table in _TABLES and all(names):
            yield from ((row, [f"{table}[{getattr(name, 'value', '')}]"]) for name, row in zip(names, rows))
        case ast.Assign([target]) if row := _row(target):
            yield node, [row]
        case ast.Assign([target]) | ast.AnnAssign(target):
            parts = target.elts if isinstance(target, ast.Tuple) else [target]
            defined = [part.id for part in parts if isinstance(part, ast.Name)]
            yield node, defined if len(defined) == len(parts) else []
        case _:
            yield node, []


def _called(node: ast.AST) -> set[str]:
    """What a definition calls as it is read: its decorators, or whatever its value calls."""
    parts = getattr(node, "decorator_list", None)
    if parts is None:
        parts = [part for part in ast.walk(node) if isinstance(part, ast.Call)]
    return {ast.unparse(getattr(part, "func", part)).rpartition(".")[2] for part in parts}


def _row(node: ast.AST) -> str | None:
    match node:
        case ast.Subscript(ast.Name(table) | ast.Attribute(_, table), ast.Constant(str(name))) if table in _TABLES:
            return f"{table}[{name}]"
    return None


def _borrowed(node: ast.AST) -> str | None:
    match node:
        case ast.Attribute(_, name) | ast.alias(name) | ast.Call(ast.Name("getattr"), [_, ast.Constant(str(name)), *_]):
            return name
    return None


def _imported(tree: ast.AST) -> Iterator[str]:
    """Each module that may be meant, and each package above it."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                parts = f"{getattr(node, 'module', None) or ''}.{alias.name}".strip(".").split(".")
                yield from (".".join(parts[: i + 1]) for i in range(len(parts)))


# The user's files

_scripts = [getattr(sys.modules["__main__"], "__file__", "")]  # the last is the one that starts the runs


@contextmanager
def started_by(script: Path) -> Iterator[None]:
    """For a sweep, which plans the runs that its --script will start."""
    _scripts.append(str(script))
    try:
        yield
    finally:
        _scripts.pop()


def script() -> Path | None:
    """The user's own, if one has started the run."""
    path = Path(_scripts[-1]).resolve()
    return path if _is_the_users(path) else None


def users_files(s: Settings, method: Any) -> list[Path]:
    """The script, the files of the method and the tasks, and those of the user's that they import."""
    found: dict[Path, None] = {}
    waiting = [*(Path(code.co_filename) for code in _codes(s, method)), Path(_scripts[-1])]
    while waiting:
        path = waiting.pop().resolve()
        if path not in found and _is_the_users(path):
            found[path] = None
            for name in _imported(keys.source(path)):
                for folder in (path.parent, path.parent.parent, *map(Path, sys.path)):
                    place = folder.joinpath(*name.split("."))
                    waiting += filter(Path.is_file, [place.with_suffix(".py"), place / "__init__.py"])
    return list(found)


def _is_the_users(path: Path) -> bool:
    installed = "site-packages" in path.parts or "dist-packages" in path.parts
    installed |= path.is_relative_to(Path(sysconfig.get_path("stdlib")).resolve())
    return path.suffix == ".py" and path.is_file() and not installed and path not in _OURS
