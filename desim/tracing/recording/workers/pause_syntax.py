"""What the source of a worker's loop says of one of its timeouts: work, or a pause."""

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
    is_endless,
    is_poll,
    is_timeout,
    may_visit,
    outermost,
    waits,
)

# The function and the line of each frame, from the worker's own to the one that waits.
Frames = tuple[tuple[CodeType, int], ...]
Position = tuple[int, ...]  # those lines alone


class Pause(enum.Enum):
    """What a timeout waits for, if it is no work."""

    BETWEEN_JOBS = "the time to look again for the job of its next turn"
    WITHIN_JOB = "the time to look again for something else that it needs"
    IF_EMPTY = "the time to look again, if there is no job; or else something unknown"
    BATCH_IF_EMPTY = "the same, while it collects a batch"
    WORK_OR_IF_EMPTY = "the same, unless it has just taken a job: then the work on that"
    OTHER = "the time to look again for something unknown, such as room for its job"

    @property
    def names_its_store(self) -> bool:
        """Whether the test before it is of a Store or Container that the loop gets from."""
        return self in (Pause.BETWEEN_JOBS, Pause.WITHIN_JOB)

    @property
    def keeps_job(self) -> bool:
        """Whether the worker goes on afterwards with what it has taken."""
        return self in (Pause.WITHIN_JOB, Pause.BATCH_IF_EMPTY)


@functools.lru_cache(maxsize=4096)
def pause_at(frames: Frames) -> Pause | None:
    """The kind of pause that a timeout is; None for work, or if there is no source."""
    found: dict[Position, Pause] = {}
    body = _Inliner(frames, ()).body()
    for poll in (n for line in body for n in ast.walk(line) if is_poll(n)):
        found |= {_at(event): Pause.OTHER for event in waits(poll)}
    for loop in outermost(ast.Module(body, [])):
        if is_endless(loop):
            for inner in (n for n in ast.walk(loop) if isinstance(n, ast.While)):
                found |= _pauses(inner) if inner is not loop else {}
            found |= _pauses(loop)
            in_batches = (_at(event) for event in waits(*_batch_loops(loop)))
            found |= {
                at: Pause.BATCH_IF_EMPTY
                for at in in_batches
                if found.get(at) is Pause.IF_EMPTY
            }
        found |= _polls(loop)
    return found.get(tuple(line for _, line in frames))


class _Inliner(ast.NodeTransformer):
    """Copies the first frame's function, with the next one's in place of the wait for it.

    Each node gets its position as ``at``.
    """

    def __init__(self, frames: Frames, callers: Position) -> None:
        self._frames, self._callers = frames, callers

    def body(self) -> list[ast.stmt]:
        function = function_of(self._frames[0][0]) if self._frames else None
        module = ast.Module(copy.deepcopy(function.body) if function else [], [])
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
        (_, line), *inner = self._frames
        if inner and node.lineno <= line <= (node.end_lineno or node.lineno):
            lines[:1] = (
                _Inliner(tuple(inner), (*self._callers, line)).body() or lines[:1]
            )
        return lines


def _polls(loop: ast.While | ast.For) -> dict[Position, Pause]:
    """The waits under a test that names a Store or a Container which the loop gets from."""
    gets: list[Any] = [event for event in waits(loop) if called(event) == "get"]
    stores = {f"{ast.unparse(getattr(get.func, 'value', get))}." for get in gets}
    found: dict[Position, Pause] = {}
    for test, branch in _branches(loop):
        if any(store in ast.unparse(test.test) for store in stores):
            is_first = test in loop.body and all(_at(get) > _at(test) for get in gets)
            kind = Pause.BETWEEN_JOBS if is_first else Pause.WITHIN_JOB
            found |= {_at(event): kind for event in waits(*branch)}
    return found


def _pauses(loop: ast.While | ast.For) -> dict[Position, Pause]:
    """The timeouts that a loop may repeat without taking a job, whatever it tests."""
    fetches = list(filter(_may_fetch, waits(loop)))
    if not fetches:
        return {}
    first = min(map(_at, fetches))
    found = {
        _at(event): Pause.IF_EMPTY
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
            found[at] = Pause.WORK_OR_IF_EMPTY if may_work else Pause.IF_EMPTY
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
