"""Keeping a library that opens files in compiled code, such as h5py, off the real ones.

Python reports nothing of such a library's files, so its calls are guarded instead. It
works in the scratch folder, where relative paths lead, and absolute paths among its
arguments are replaced by those of their copies.
"""

from __future__ import annotations

import ast
import functools
import os
import re
import sys
from collections.abc import Iterable
from typing import Any

from desim.core.introspection.user_code import OURS
from desim.wrapping.isolation.scratch_files import path_for_library
from desim.wrapping.syntax.sources import SourceFile, imported_names, is_own_file

GUARD = "__desim_guarded__"  # the builtin that holds `guarded`

# These libraries reach files only in ways that `scratch_files` redirects.
_REDIRECTED = {
    *(sys.stdlib_module_names - {"ctypes", "dbm", "shelve"}),
    *("simpy", "numpy", "scipy", "pandas", "polars", *OURS),
    *("matplotlib", "mpl_toolkits", "pylab", "seaborn", "plotly"),
}
_PANDAS_HDF = {"to_hdf", "read_hdf", "HDFStore"}
_QUOTED = re.compile(r"""(?<=['"])[^'"\n]+(?=['"])""")  # as a path is in SQL


def uses_other_libraries(files: Iterable[SourceFile]) -> bool:
    """Whether these files import a library whose calls must be guarded."""
    own, imported = set[str](), set[str]()
    for file in files:
        own.add(file.module.partition(".")[0])
        imported |= {n for n, dots in imported_names(file.tree) if not dots}
        attributes = (n for n in ast.walk(file.tree) if isinstance(n, ast.Attribute))
        if any(node.attr in _PANDAS_HDF for node in attributes):
            return True
    return bool({name.partition(".")[0] for name in imported} - own - _REDIRECTED)


def guard_calls(tree: ast.Module) -> ast.Module:
    """Make each ``f(x)`` a ``guarded(f)(x)``."""
    for node in list(ast.walk(tree)):
        if isinstance(node, ast.Call) and (node.args or node.keywords):
            guard = ast.Call(ast.Name(GUARD, ast.Load()), [node.func], [])
            node.func = ast.copy_location(guard, node.func)
    return ast.fix_missing_locations(tree)


def guarded(function: Any) -> Any:
    """A library's function, made to work on copies of files; any other as it is."""
    module = getattr(function, "__module__", None)
    if module is None:  # a method of a compiled class
        module = type(getattr(function, "__self__", None)).__module__
    if _is_library(module) or getattr(function, "__name__", None) in _PANDAS_HDF:
        return functools.partial(_call, function)
    return function


@functools.lru_cache(maxsize=1024)
def _is_library(module: str) -> bool:
    if module == "__main__" or module.partition(".")[0] in _REDIRECTED:
        return False
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return not (file.endswith(".py") and is_own_file(file))


def _call(function: Any, /, *args: Any, **kwargs: Any) -> Any:
    options = {name: _with_copies(value) for name, value in kwargs.items()}
    return function(*map(_with_copies, args), **options)


def _with_copies(value: Any) -> Any:
    """An argument in which each path, whole or in quotes, leads to a copy."""
    if not isinstance(value, str | bytes | os.PathLike):
        return value
    text = os.fsdecode(value)
    changed = _QUOTED.sub(lambda m: path_for_library(m[0]), path_for_library(text))
    if changed == text:
        return value
    kind: Any = os.fsencode if isinstance(value, bytes) else type(value)
    return kind(changed)
