"""The user's own source files that a running model is made of."""

from __future__ import annotations

import ast
import functools
import linecache
import sys
import traceback
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import FrameType, FunctionType

from desim.core.introspection.source import parsed
from desim.core.introspection.user_code import is_users
from desim.tracing.outputs import own_outputs

Files = tuple[tuple[str, str], ...]  # each path, with its text


def running_files(frame: FrameType) -> Files:
    """Those of the calls in progress inside the model, and those that they import."""
    paths = []
    for caller, _ in traceback.walk_stack(frame):
        if caller.f_code is own_outputs.__code__:
            break
        if is_users(namespace := caller.f_globals):
            paths.append(caller.f_code.co_filename)
            paths += (  # in a notebook, each cell is a file
                each.__code__.co_filename
                for each in namespace.values()
                if type(each) is FunctionType and each.__globals__ is namespace
            )
    return with_imports(paths)


def with_imports(paths: Iterable[str]) -> Files:
    """These files, and those of the user's that they import, at any depth."""
    found, left = {}, list(paths)
    while left:
        if (path := left.pop(0)) not in found:
            linecache.checkcache(path)
            found[path] = "".join(linecache.getlines(path))
            left += _imported(path, found[path])
    return tuple(found.items())


def _imported(path: str, text: str) -> Iterator[str]:
    for name in _module_names(text):
        beside = Path(path).parent / f"{name.replace('.', '/')}.py"
        namespace = getattr(sys.modules.get(name), "__dict__", {})
        if beside.is_file():  # it may be imported only after the run
            yield str(beside)
        elif namespace.get("__file__") and is_users(namespace):
            yield namespace["__file__"]


@functools.lru_cache(maxsize=256)
def _module_names(text: str) -> list[str]:
    names: list[str] = []
    for node in ast.walk(parsed(text) or ast.Pass()):
        if isinstance(node, ast.Import):
            names += (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = [node.module] if node.module else []
            names += module + [".".join([*module, each.name]) for each in node.names]
    return names
