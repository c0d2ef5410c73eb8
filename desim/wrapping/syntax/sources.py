"""A script's source, and that of the user's own modules which it imports."""

from __future__ import annotations

import ast
import contextlib
import functools
import importlib.util
import os
import warnings
from pathlib import Path
from typing import NamedTuple

from desim.core.errors import OWN_CODE
from desim.core.introspection.user_code import is_installed
from desim.core.io.files import PathLike
from desim.wrapping.syntax.name_uses import dotted


class SourceFile(NamedTuple):
    """A parsed file. ``module`` is the name it is imported by; empty for the script."""

    path: str
    module: str
    tree: ast.Module


def read_script(path: PathLike) -> tuple[str, str]:
    """A script's full path and its text."""
    file = Path(path).resolve()
    if not file.is_file():
        raise FileNotFoundError(f"there is no script {path}")
    if file.suffix.lower() not in (".py", ".pyw", ""):
        hint = "; export it first" if file.suffix == ".ipynb" else ""
        raise ValueError(f"{path} is not a Python script{hint}")
    try:
        return str(file), importlib.util.decode_source(file.read_bytes())
    except (SyntaxError, UnicodeDecodeError):
        raise ValueError(f"cannot read {path} as text; save it as UTF-8") from None


def is_own_file(path: str) -> bool:
    """Whether a file or folder is the user's, and not part of a library."""
    return not (is_installed(path) or os.path.join(path, "").startswith(OWN_CODE))


def source_files(path: str, source: str) -> list[SourceFile]:
    """The script, and then the modules that it imports, directly or not."""
    files, folder = [SourceFile(path, "", _parsed(path, source))], Path(path).parent
    roots, seen = [folder, folder.parent], {path}
    for file in files:
        here = Path(file.path).parent
        roots += [root for root in _added_roots(file.tree, here) if root not in roots]
        for name, level in imported_names(file.tree):
            places = [Path(file.path).parents[level - 1]] if level else [*roots, here]
            found = _find(name, places)
            if found and found not in seen and is_own_file(found):
                seen.add(found)
                module = _absolute_name(name, level, file)
                with contextlib.suppress(SyntaxError, ValueError):  # the run will say
                    files.append(
                        SourceFile(found, module, _parsed(*read_script(found)))
                    )
    return files


@functools.lru_cache(maxsize=256)
def _parsed(path: str, source: str) -> ast.Module:
    with warnings.catch_warnings(action="ignore"):  # compiling it gives them again
        return ast.parse(source, path)


@functools.lru_cache(maxsize=256)
def imported_names(tree: ast.Module) -> list[tuple[str, int]]:
    """Each name that may be a module, with the number of dots before it."""
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            package, level = getattr(node, "module", None), getattr(node, "level", 0)
            for alias in node.names:
                parts = ".".join(filter(None, [package, alias.name])).split(".")
                found += [(".".join(parts[: i + 1]), level) for i in range(len(parts))]
    return list(dict.fromkeys(found))


@functools.lru_cache(maxsize=256)
def _added_roots(tree: ast.Module, folder: Path) -> list[Path]:
    """The folders that the text in a call like ``sys.path.append(...)`` may name."""
    roots = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and dotted(node.func).startswith("sys.path."):
            constants = [n for n in ast.walk(node) if isinstance(n, ast.Constant)]
            constants.sort(key=lambda n: (n.lineno, n.col_offset))
            texts = [n.value for n in constants if isinstance(n.value, str)]
            roots += [base.joinpath(*texts) for base in (folder, *folder.parents[:2])]
    return roots


def _find(name: str, folders: list[Path]) -> str | None:
    for folder in folders:
        stem = os.path.join(folder, *name.split("."))
        for file in (os.path.join(stem, "__init__.py"), f"{stem}.py"):
            if os.path.isfile(file):
                return os.path.realpath(file)
    return None


def _absolute_name(name: str, level: int, importer: SourceFile) -> str:
    if not level:
        return name
    package = importer.module.split(".")
    level -= importer.path.endswith("__init__.py")
    return ".".join(filter(None, [*package[: len(package) - level], name]))
