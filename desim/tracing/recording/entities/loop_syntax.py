"""What the source of a process's function tells of its loops."""

from __future__ import annotations

import ast
import enum
import functools
import linecache
from collections.abc import Iterator, Sequence
from types import CodeType
from typing import Any, NamedTuple

import simpy

from desim.core.introspection.source import parsed

_COUNTERS = ("range", "count")
_YIELDS = (ast.Yield, ast.YieldFrom)


class LoopSyntax(NamedTuple):
    """A function's outermost loop. ``made`` and ``counter`` are names of variables.

    ``visits`` are those of its ``lines`` from the first that may visit a station to the last.
    """

    lines: range
    visits: range
    is_endless: bool
    made: str | None
    counter: str | None
    is_for: bool = False


class IdleLine(enum.Enum):
    """What a line of a loop waits for, though it makes no request."""

    SIGNAL = "an event that an object keeps"
    BETWEEN_JOBS = "the time to look again for the job of its next turn"
    WITHIN_JOB = "the time to look again for something else that it needs"
    IF_EMPTY = "the time to look again, if there is no job; or else something unknown"
    WORK_OR_IF_EMPTY = "the same, unless it has just taken a job: then the work on that"


def loops_in(code: CodeType | None) -> list[LoopSyntax]:
    """The outermost loops of a function; none if it has no source."""
    function = _function(code)
    return [] if function is None else _loops(function)


def idle_lines(code: CodeType | None) -> dict[int, IdleLine]:
    """The lines of a function's loops that poll a Store or a Container, or await a signal."""
    function = _function(code)
    return {} if function is None else _idle_lines(function)


def _function(code: CodeType | None) -> ast.FunctionDef | None:
    if code is None:
        return None
    source = "".join(linecache.getlines(code.co_filename))
    return _functions(source).get((code.co_name, code.co_firstlineno))


@functools.lru_cache(maxsize=64)
def _functions(source: str) -> dict[tuple[str, int], ast.FunctionDef]:
    """A file's functions, by their names and first lines."""
    return {
        (node.name, min([node.lineno, *(d.lineno for d in node.decorator_list)])): node
        for node in ast.walk(parsed(source) or ast.Module([], []))
        if isinstance(node, ast.FunctionDef)
    }


@functools.lru_cache(maxsize=1024)
def _loops(function: ast.FunctionDef) -> list[LoopSyntax]:
    return [_read(loop) for loop in _outermost(function)]


@functools.lru_cache(maxsize=1024)
def _idle_lines(function: ast.FunctionDef) -> dict[int, IdleLine]:
    found: dict[int, IdleLine] = {}
    for loop in _outermost(function):
        waits = _waits(loop)
        if _is_endless(loop):
            found |= {e.lineno: IdleLine.SIGNAL for e in waits if _is_kept_event(e)}
            found |= _pauses(loop)
        gets: list[Any] = [event for event in waits if _called(event) == "get"]
        stores = {f"{ast.unparse(getattr(g.func, 'value', g))}." for g in gets}
        for test, branch in _branches(loop):
            if any(store in ast.unparse(test.test) for store in stores):
                is_first = test in loop.body and all(
                    g.lineno > test.lineno for g in gets
                )
                kind = IdleLine.BETWEEN_JOBS if is_first else IdleLine.WITHIN_JOB
                found |= {event.lineno: kind for event in _waits_in(branch)}
    return found


def _pauses(loop: ast.While | ast.For) -> dict[int, IdleLine]:
    """The timeouts that a loop may repeat without taking a job, whatever it tests."""
    fetches = [event for event in _waits(loop) if _may_fetch(event)]
    if not fetches:
        return {}
    first = min(event.lineno for event in fetches)
    found = {
        event.lineno: IdleLine.IF_EMPTY
        for test, branch in _branches(loop)
        if test.lineno < first
        for event in _waits_in(branch)
    }
    tests = [line for line in loop.body if any(map(_may_fetch, _waits(line)))]
    can_skip = all(isinstance(t, ast.If) and not _waits_in(t.orelse) for t in tests)
    if can_skip and any(_called(event) == "get" for event in fetches):
        has_work = any(map(_is_timeout, _waits_in(tests)))
        for event in _waits_in([line for line in loop.body if line not in tests]):
            may_work = event.lineno > first and not has_work
            if _is_timeout(event):
                kind = IdleLine.WORK_OR_IF_EMPTY if may_work else IdleLine.IF_EMPTY
                found[event.lineno] = kind
    return found


def _branches(loop: ast.stmt) -> Iterator[tuple[ast.If | ast.While, list[ast.stmt]]]:
    """Each test in a loop, with its branch that only waits, in place of fetching a job."""
    for node in ast.walk(loop):
        if isinstance(node, ast.If | ast.While) and node is not loop:
            for branch, other in [(node.body, node.orelse), (node.orelse, node.body)]:
                tries_again = isinstance(node, ast.While) or any(
                    isinstance(line, ast.Continue) for line in branch
                )
                fetches = any(map(_may_fetch, _waits_in(other)))
                if (tries_again or fetches) and not any(map(_may_visit, branch)):
                    yield node, branch


def _is_timeout(event: ast.expr) -> bool:
    return _called(event).lower() == "timeout"


def _may_fetch(event: ast.expr) -> bool:
    return not (_is_timeout(event) or _called(event) == "put" or _is_kept_event(event))


def _waits_in(lines: Sequence[ast.stmt]) -> list[ast.expr]:
    return [event for line in lines for event in _waits(line)]


def _is_kept_event(event: ast.expr) -> bool:
    if isinstance(event, ast.BinOp):
        return _is_kept_event(event.left) or _is_kept_event(event.right)
    return isinstance(event, ast.Attribute | ast.Subscript) or _called(event) == "event"


def _waits(line: ast.stmt) -> list[ast.expr]:
    """What a statement yields."""
    return [n.value for n in ast.walk(line) if isinstance(n, _YIELDS) and n.value]


def _outermost(node: ast.AST) -> list[ast.While | ast.For]:
    found = []
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.While | ast.For):
            found.append(child)
        elif not isinstance(child, ast.FunctionDef | ast.expr):
            found += _outermost(child)
    return found


def _read(loop: ast.While | ast.For) -> LoopSyntax:
    # A variable that changes between two visits of a turn is not the turn's identity.
    visits = [i for i, line in enumerate(loop.body) if _may_visit(line)] or [0]
    lines = loop.body[: visits[0]] + loop.body[visits[-1] + 1 :]
    made = next(filter(None, map(_made, lines)), None)
    plain = (line for line in lines if not isinstance(line, ast.For))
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
    is_endless, is_for = _is_endless(loop), isinstance(loop, ast.For)
    return LoopSyntax(_lines(loop, loop), visiting, is_endless, made, counter, is_for)


def _lines(first: ast.stmt, last: ast.stmt) -> range:
    return range(first.lineno, (last.end_lineno or last.lineno) + 1)


def _is_endless(loop: ast.While | ast.For) -> bool:
    """Whether only the end of the run, or of the day, stops it."""
    if _can_leave(loop):
        return False
    if isinstance(loop, ast.For):
        return _called(loop.iter) in ("count", "cycle")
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


def _may_visit(line: ast.stmt) -> bool:
    return not all(map(_is_timeout, _waits(line)))


def _made(line: ast.stmt) -> str | None:
    match line:
        case ast.Assign([ast.Name(name)], value):
            kind = _called(value)
            return name if kind[:1].isupper() and not hasattr(simpy, kind) else None
    return None


def _counted(line: ast.stmt) -> str | None:
    match line:
        case ast.AugAssign(ast.Name(name), ast.Add(), ast.Constant(1)):
            return name
        case ast.Assign([ast.Name(name)], ast.BinOp(ast.Name(old), _, ast.Constant(1))):
            return name if name == old else None
        case ast.For(ast.Name(name), values):
            return name if _called(values) in _COUNTERS else None
    return None


def _called(node: ast.expr | None) -> str:
    """The last name of what a call calls; empty for anything else."""
    function = node.func if isinstance(node, ast.Call) else None
    return getattr(function, "attr", getattr(function, "id", ""))
