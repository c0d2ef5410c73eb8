"""What else a model does with the length of a timeout, which a factor does not reach.

After ``yield env.timeout(minutes)``, a line like ``busy += minutes`` still has the
length that was drawn.
"""

from __future__ import annotations

import ast
import functools
import linecache
from collections.abc import Iterator
from types import CodeType
from typing import NamedTuple

from desim.core.introspection.source import parsed
from desim.tracing.recording.entities.loop_syntax import (
    called,
    function_of,
    is_timeout,
    last_name,
)

_KEEPERS = ("append", "extend", "add", "insert", "update", "record")
_MESSAGES = ("print", "debug", "info", "warning")


class DelayUse(NamedTuple):
    """A line that uses it, in words. One that ``counts_down`` decides a later timeout."""

    place: str
    counts_down: bool


@functools.lru_cache(maxsize=1024)
def delay_use(code: CodeType, line: int) -> DelayUse | None:
    """The first other use of the variable that is the length of this line's timeout."""
    function = function_of(code)
    lengths = [length for at, length in _lengths(function) if at == line]
    if function is None or not lengths or not (name := last_name(lengths[0])):
        return None
    is_local = (
        isinstance(lengths[0], ast.Name)
        and name in code.co_varnames[code.co_argcount :]
    )
    file = parsed("".join(linecache.getlines(code.co_filename)))
    nodes = list(ast.walk(function if is_local or file is None else file))
    scaled = {last_name(length) for _, length in _lengths(function)} - {""}
    for node in nodes:
        match node:  # the time that has passed is scaled, and so are other timeouts
            case ast.AugAssign(target, ast.Sub(), value) if last_name(target) == name:
                if last_name(value) not in scaled and "now" in code.co_names:
                    return DelayUse(f"{name!r} in line {node.lineno}", True)
    for node in nodes:
        if isinstance(node, ast.stmt | ast.expr) and _keeps(node, name):
            return DelayUse(f"{name!r} in line {node.lineno}", False)
    return None


def _lengths(function: ast.AST | None) -> Iterator[tuple[int, ast.expr]]:
    for node in ast.walk(function) if function else ():
        if isinstance(node, ast.Call) and is_timeout(node) and node.args:
            yield node.lineno, node.args[0]


def _keeps(node: ast.AST, name: str) -> bool:
    """Whether a node adds a variable to a sum or a record, or computes with it."""
    match node:
        case ast.Assign([target], value) | ast.AugAssign(target, _, value):
            is_passed = isinstance(node, ast.Assign) and called(value) == "process"
            return last_name(target) != name and not is_passed and _reads(value, name)
        case ast.Return(value) if value is not None:
            return last_name(value) != name and _reads(value, name)
        case ast.Call() if called(node).startswith(_KEEPERS):
            return _reads(node, name)
    return False


def _reads(node: ast.AST, name: str) -> bool:
    if isinstance(node, ast.JoinedStr):
        return False
    if isinstance(node, ast.Call) and (is_timeout(node) or called(node) in _MESSAGES):
        return False
    children = ast.iter_child_nodes(node)
    return last_name(node) == name or any(_reads(child, name) for child in children)
