"""What the source of a process's function tells of its loops."""

from __future__ import annotations

import ast
import functools
import linecache
from types import CodeType
from typing import Any, NamedTuple

import simpy

from desim.core.introspection.source import parsed

_COUNTERS = ("range", "count")
_YIELDS = (ast.Yield, ast.YieldFrom)


class LoopSyntax(NamedTuple):
    """A loop in a function.

    Attributes:
        visits: Its lines from the first that may visit a station to the last.
        made, counter: A variable that gets a new object in each turn, or the next number.
        has_gap: Whether a turn waits for a timeout before its visits, or after them.
        is_all: Whether its function visits no station outside it.
    """

    lines: range
    visits: range
    is_endless: bool = False
    made: str | None = None
    counter: str | None = None
    is_for: bool = False
    has_gap: bool = False
    is_all: bool = False


def loops_in(code: CodeType | None) -> list[LoopSyntax]:
    """The loops of a function, the outermost first; none if it has no source."""
    function = function_of(code)
    return [] if function is None else _loops(function)


def function_of(code: CodeType | None) -> ast.FunctionDef | None:
    """A function's syntax, if it has a source."""
    if code is None:
        return None
    functions = _functions("".join(linecache.getlines(code.co_filename)))
    return functions.get((code.co_name, code.co_firstlineno))


@functools.lru_cache(maxsize=64)
def _functions(source: str) -> dict[tuple[str, int], ast.FunctionDef]:
    return {
        (node.name, min([node.lineno, *(d.lineno for d in node.decorator_list)])): node
        for node in ast.walk(parsed(source) or ast.Module([], []))
        if isinstance(node, ast.FunctionDef)
    }


@functools.lru_cache(maxsize=1024)
def _loops(function: ast.FunctionDef) -> list[LoopSyntax]:
    loops = outermost(function)
    for loop in loops:
        loops += outermost(loop)
    visiting = [line for line in function.body if may_visit(line)]
    return [_read(loop)._replace(is_all=visiting == [loop]) for loop in loops]


@functools.lru_cache(maxsize=1024)
def only_loops(code: CodeType | None) -> bool:
    """Whether all of a function's visits are in one ``while`` loop."""
    lines = getattr(function_of(code), "body", [])
    return [type(line) for line in lines if may_visit(line)] == [ast.While]


def is_timeout(event: ast.expr) -> bool:
    """Whether an expression makes a timeout."""
    return called(event).lower() == "timeout"


def waits(*lines: ast.AST) -> list[ast.expr]:
    """What statements yield."""
    nodes = (node for line in lines for node in ast.walk(line))
    return [node.value for node in nodes if isinstance(node, _YIELDS) and node.value]


def outermost(node: ast.AST) -> list[ast.While | ast.For]:
    """The loops that are in no other."""
    found = []
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.While | ast.For):
            found.append(child)
        elif not isinstance(child, ast.FunctionDef | ast.expr):
            found += outermost(child)
    return found


def _read(loop: ast.While | ast.For) -> LoopSyntax:
    # A variable that changes between two visits of a turn is not the turn's identity.
    visits = [i for i, line in enumerate(loop.body) if may_visit(line)] or [0]
    around = loop.body[: visits[0]] + loop.body[visits[-1] + 1 :]
    made = next(filter(None, map(_made, around)), None)
    plain = (line for line in around if not isinstance(line, ast.For))
    counters = filter(None, map(_counted, [loop, *plain]))
    indices = {  # one that picks from a list may be the step of a route
        part.id
        for node in ast.walk(loop)
        if isinstance(node, ast.Subscript)
        for part in ast.walk(node.slice)
        if isinstance(part, ast.Name)
    }
    counter = next((name for name in counters if name not in indices), None)
    visiting = _lines(loop.body[visits[0]], loop.body[visits[-1]])
    lines, is_for = _lines(loop, loop), isinstance(loop, ast.For)
    has_gap = bool(waits(*around))
    return LoopSyntax(lines, visiting, is_endless(loop), made, counter, is_for, has_gap)


def _lines(first: ast.stmt, last: ast.stmt) -> range:
    return range(first.lineno, (last.end_lineno or last.lineno) + 1)


def is_poll(node: ast.AST) -> bool:
    """Whether it is a loop that only waits, for something that others have to change."""
    if not isinstance(node, ast.While) or not waits(node) or may_visit(node):
        return False
    tested = {last_name(part) for part in ast.walk(node.test)} - {""}
    parts = [part for line in node.body for part in ast.walk(line)]
    changed = {
        last_name(p) for p in parts if isinstance(getattr(p, "ctx", 0), ast.Store)
    }
    # A call such as `route.pop()` may change what is tested, too.
    calls = (p.func for p in parts if isinstance(p, ast.Call) and not is_timeout(p))
    changed |= {last_name(f.value) for f in calls if isinstance(f, ast.Attribute)}
    return bool(tested) and tested.isdisjoint({"now", *changed})


@functools.lru_cache(maxsize=4096)
def follows_poll(code: CodeType, line: int) -> bool:
    """Whether the last wait before this line of a function is in such a loop."""
    nodes = list(ast.walk(function_of(code) or ast.Pass()))
    earlier = [n.lineno for n in nodes if isinstance(n, _YIELDS) and n.lineno < line]
    polls = [_lines(n, n) for n in nodes if isinstance(n, ast.While) and is_poll(n)]
    return any(
        max(earlier, default=0) in lines and line not in lines for lines in polls
    )


def last_name(node: ast.AST) -> str:
    """``beds`` for ``beds``, ``ward.beds``, ``beds[i]`` or ``plan["beds"]``; else empty."""
    if isinstance(node, ast.Subscript):
        if isinstance(key := getattr(node.slice, "value", None), str):
            return key
        return last_name(node.value)
    return getattr(node, "attr", getattr(node, "id", ""))


def is_endless(loop: ast.While | ast.For) -> bool:
    """Whether only the end of the run, or of the day, stops it."""
    if _can_leave(loop):
        return False
    if isinstance(loop, ast.For):
        return called(loop.iter) in ("count", "cycle")
    reads_time = any(getattr(p, "attr", "") == "now" for p in ast.walk(loop.test))
    return reads_time or isinstance(loop.test, ast.Constant)


def _can_leave(node: ast.AST, exits: Any = ast.Break | ast.Return) -> bool:
    return any(
        isinstance(child, exits)
        or _can_leave(
            child, ast.Return if isinstance(child, ast.While | ast.For) else exits
        )
        for child in ast.iter_child_nodes(node)
    )


def may_visit(line: ast.stmt) -> bool:
    """Whether a statement waits for anything but a timeout."""
    return not all(map(is_timeout, waits(line)))


def _made(line: ast.stmt) -> str | None:
    match line:
        case ast.Assign([ast.Name(name)], value):
            kind = called(value)
            return name if kind[:1].isupper() and not hasattr(simpy, kind) else None
    return None


def _counted(line: ast.stmt) -> str | None:
    match line:
        case ast.AugAssign(ast.Name(name), ast.Add(), ast.Constant(1)):
            return name
        case ast.Assign([ast.Name(name)], ast.BinOp(ast.Name(old), _, ast.Constant(1))):
            return name if name == old else None
        case ast.For(ast.Name(name), values):
            return name if called(values) in _COUNTERS else None
    return None


def called(node: ast.AST | None) -> str:
    """The last name of what a call calls; empty for anything else."""
    function = node.func if isinstance(node, ast.Call) else None
    return getattr(function, "attr", getattr(function, "id", ""))
