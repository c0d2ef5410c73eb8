"""What else a model does with the length of a timeout, which a factor does not reach.

After ``yield env.timeout(minutes)``, a line like ``busy += minutes`` still has the
length that was drawn.
"""

from __future__ import annotations

import ast
import functools
from collections.abc import Collection, Hashable, Iterator
from types import CodeType, FrameType
from typing import NamedTuple

from desim.tracing.parameters.data_flow import DataFlow, data_flow
from desim.tracing.parameters.model_files import running_files
from desim.tracing.recording.entities.loop_syntax import called, is_timeout

_UNITS = (24, 60, 1000, 3600)
_ROUNDERS = ("max", "min", "abs", "round", "int", "float", "ceil", "floor")
_HARMLESS = ("print", "debug", "info", "warning", "format", "str", "len", "isinstance")


class DelayUse(NamedTuple):
    """A line that uses it, in words. One that ``counts_down`` decides a later timeout."""

    place: str
    counts_down: bool


def delay_use(frame: FrameType) -> DelayUse | None:
    """The first other use of the length of the timeout that this frame makes."""
    return _use(data_flow(running_files(frame)), frame.f_code, frame.f_lineno)


def delay_fields(frame: FrameType) -> set[str]:
    """The attributes, keys and globals that hold that length, and may be outputs."""
    flow = data_flow(running_files(frame))
    variables = map(flow.variable, _origins(flow, frame.f_code, frame.f_lineno))
    return {each for each in variables if isinstance(each, str)}


@functools.lru_cache(maxsize=256)
def _origins(flow: DataFlow, code: CodeType, line: int) -> list[ast.AST]:
    lengths = (n for call in flow.calls(code.co_filename, line) for n in _length(call))
    return [node for length in lengths for node in flow.origins(length, _terms)]


@functools.lru_cache(maxsize=256)
def _use(flow: DataFlow, code: CodeType, line: int) -> DelayUse | None:
    origins = _origins(flow, code, line)
    variables = dict.fromkeys(filter(None, map(flow.variable, origins)))
    timed = {flow.variable(n) for node in flow.files for n in _length(node)} - {""}
    for node in flow.files if "now" in code.co_names else ():
        match node:  # the time that has passed is scaled, and so are other timeouts
            case ast.AugAssign(target, ast.Sub(), value):
                if (
                    flow.variable(target) in variables
                    and flow.variable(value) not in timed
                ):
                    return DelayUse(flow.place(target), True)
    for node in flow.onward(flow.reads(variables), but=origins):
        if _is_kept(node, flow, variables):
            return DelayUse(flow.place(node), False)
    for node in filter(flow.is_lost, origins):
        return DelayUse(f"whatever gave {flow.place(node)}", False)
    return None


def _length(node: ast.AST) -> list[ast.expr]:
    """The argument of a timeout; none for any other node."""
    if not (isinstance(node, ast.Call) and is_timeout(node)):
        return []
    return [*node.args, *(each.value for each in node.keywords)][:1]


def _terms(node: ast.AST) -> Iterator[ast.AST]:
    """A time, and the times that it is made of, as in ``max(0, walk + 60 * hours)``."""
    yield node
    terms: list[ast.expr] = []
    match node:
        case ast.BinOp(left, ast.Add(), right) | ast.IfExp(_, left, right):
            terms = [left, right]
        case ast.BinOp(left, ast.Mult() | ast.Div(), right):
            if any(getattr(each, "value", 0) in _UNITS for each in (left, right)):
                terms = [left, right]
        case ast.NamedExpr(target):
            terms = [target]
        case ast.Call(_, arguments) if called(node) in _ROUNDERS:
            terms = arguments
    for term in terms:
        yield from _terms(term)


def _is_kept(node: ast.AST, flow: DataFlow, lengths: Collection[Hashable]) -> bool:
    """Whether a value that is read may reach a result, other than by a copy."""
    copies = flow.copies.get(node, ())
    if copies and all(type(v) is tuple or v in lengths for v in copies):
        return False  # a local variable, an argument or a return, which is followed
    if _is_test_for_zero(flow.parents[node]):
        return False
    for holder in flow.above(node):
        if isinstance(holder, ast.JoinedStr | ast.While | ast.Assert) or _length(
            holder
        ):
            return False
        if called(holder) in _HARMLESS:
            return False
        if isinstance(holder, ast.stmt):
            break
    stored = (n for n in ast.walk(holder) if type(getattr(n, "ctx", 0)) is ast.Store)
    return not any(flow.variable(target) in lengths for target in stored)


def _is_test_for_zero(holder: ast.AST) -> bool:
    match holder:
        case (
            ast.If()
            | ast.UnaryOp(ast.Not())
            | ast.Compare(_, _, [ast.Constant(0 | None)])
        ):
            return True
    return False
