"""The lines in which a worker's loop polls for a job, or awaits a signal."""

from __future__ import annotations

import ast
import copy
import enum
import functools
from collections.abc import Iterator
from types import CodeType
from typing import Any

from desim.tracing.recording.entities.loop_syntax import (
    called,
    function_of,
    functions_beside,
    is_endless,
    is_timeout,
    may_visit,
    outermost,
    waits,
)

Position = tuple[int, ...]  # a line of each frame, through each ``yield from``
MAX_DEPTH = 4  # of those frames


class IdleLine(enum.Enum):
    """What a line of a loop waits for, though it makes no request."""

    SIGNAL = "an event that an object keeps"
    BETWEEN_JOBS = "the time to look again for the job of its next turn"
    WITHIN_JOB = "the time to look again for something else that it needs"
    IF_EMPTY = "the time to look again, if there is no job; or else something unknown"
    BATCH_IF_EMPTY = "the same, while it collects a batch"
    WORK_OR_IF_EMPTY = "the same, unless it has just taken a job: then the work on that"


def idle_lines(code: CodeType | None) -> dict[Position, IdleLine]:
    """The idle lines of a function, and of those in its file that it yields from."""
    function = function_of(code)
    return {} if code is None or function is None else _idle_lines(function, code)


@functools.lru_cache(maxsize=1024)
def _idle_lines(function: ast.FunctionDef, code: CodeType) -> dict[Position, IdleLine]:
    helpers: dict[str, ast.FunctionDef | None] = {}  # None if several have the name
    for (name, _), each in functions_beside(code).items():
        helpers[name] = None if name in helpers else each
    found: dict[Position, IdleLine] = {}
    for loop in outermost(ast.Module(_Inliner(helpers, ()).body_of(function), [])):
        if is_endless(loop):
            found |= {_at(e): IdleLine.SIGNAL for e in waits(loop) if _is_kept_event(e)}
            for inner in (n for n in ast.walk(loop) if isinstance(n, ast.While)):
                found |= _pauses(inner) if inner is not loop else {}
            found |= _pauses(loop)
            in_batches = (_at(event) for event in waits(*_batch_loops(loop)))
            found |= {
                at: IdleLine.BATCH_IF_EMPTY
                for at in in_batches
                if found.get(at) is IdleLine.IF_EMPTY
            }
        found |= _polls(loop)
    return found


class _Inliner(ast.NodeTransformer):
    """Copies a function's body, with each helper's in place of its ``yield from``.

    Each node gets its position as ``at``.
    """

    def __init__(
        self, helpers: dict[str, ast.FunctionDef | None], callers: Position
    ) -> None:
        self._helpers, self._callers = helpers, callers

    def body_of(self, function: ast.FunctionDef) -> list[ast.stmt]:
        module = ast.Module(copy.deepcopy(function.body), [])
        for node in ast.walk(module):
            vars(node)["at"] = (*self._callers, getattr(node, "lineno", 0))
        self.generic_visit(module)
        return module.body

    def visit(self, node: ast.AST) -> Any:
        if not isinstance(node, ast.Expr | ast.Assign | ast.Return):
            return node if isinstance(node, ast.expr) else self.generic_visit(node)
        lines: list[ast.stmt] = [node]
        if self._callers and isinstance(node, ast.Return):  # it ends no caller's loop
            lines = [ast.Expr(node.value or ast.Constant(None)), ast.Continue()]
        if isinstance(node.value, ast.YieldFrom) and len(self._callers) < MAX_DEPTH - 1:
            helper = self._helpers.get(called(node.value.value))
            if helper is not None:
                lines[:1] = _Inliner(self._helpers, _at(node.value)).body_of(helper)
        return lines


def _polls(loop: ast.While | ast.For) -> dict[Position, IdleLine]:
    """The waits under a test that names a Store or a Container which the loop gets from."""
    gets: list[Any] = [event for event in waits(loop) if called(event) == "get"]
    stores = {f"{ast.unparse(getattr(get.func, 'value', get))}." for get in gets}
    found: dict[Position, IdleLine] = {}
    for test, branch in _branches(loop):
        if any(store in ast.unparse(test.test) for store in stores):
            is_first = test in loop.body and all(_at(get) > _at(test) for get in gets)
            kind = IdleLine.BETWEEN_JOBS if is_first else IdleLine.WITHIN_JOB
            found |= {_at(event): kind for event in waits(*branch)}
    return found


def _pauses(loop: ast.While | ast.For) -> dict[Position, IdleLine]:
    """The timeouts that a loop may repeat without taking a job, whatever it tests."""
    fetches = list(filter(_may_fetch, waits(loop)))
    if not fetches:
        return {}
    first = min(map(_at, fetches))
    found = {
        _at(event): IdleLine.IF_EMPTY
        for test, branch in _branches(loop)
        if _at(test) < first
        for event in waits(*branch)
    }
    tests = [line for line in loop.body if any(map(_may_fetch, waits(line)))]
    can_skip = all(isinstance(t, ast.If) and not waits(*t.orelse) for t in tests)
    if can_skip and any(called(event) == "get" for event in fetches):
        has_work = any(map(is_timeout, waits(*tests)))
        others = (line for line in loop.body if line not in tests)
        for at in map(_at, filter(is_timeout, waits(*others))):
            may_work = at > first and not has_work
            found[at] = IdleLine.WORK_OR_IF_EMPTY if may_work else IdleLine.IF_EMPTY
    return found


def _batch_loops(loop: ast.stmt) -> Iterator[ast.stmt]:
    """The loops in a loop that fetch several things, and not just try until one comes."""
    for node in ast.walk(loop):
        if isinstance(node, ast.For | ast.While) and node is not loop:
            is_retry = isinstance(getattr(node, "test", None), ast.Constant)
            if not is_retry and any(map(_may_fetch, waits(node))):
                yield node


def _branches(loop: ast.stmt) -> Iterator[tuple[ast.If | ast.While, list[ast.stmt]]]:
    """Each test in a loop, with its branch that only waits, in place of fetching a job."""
    for node in ast.walk(loop):
        if isinstance(node, ast.If | ast.While) and node is not loop:
            for branch, other in [(node.body, node.orelse), (node.orelse, node.body)]:
                tries_again = isinstance(node, ast.While) or any(
                    isinstance(line, ast.Continue) for line in branch
                )
                fetches = any(map(_may_fetch, waits(*other)))
                if (tries_again or fetches) and not any(map(may_visit, branch)):
                    yield node, branch


def _may_fetch(event: ast.expr) -> bool:
    return not (is_timeout(event) or called(event) == "put" or _is_kept_event(event))


def _is_kept_event(event: ast.expr) -> bool:
    if isinstance(event, ast.BinOp):
        return _is_kept_event(event.left) or _is_kept_event(event.right)
    return isinstance(event, ast.Attribute | ast.Subscript) or called(event) == "event"


def _at(node: ast.AST) -> Position:
    return vars(node)["at"]
