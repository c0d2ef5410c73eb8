"""Finding a variable that gives a station its capacity, and that the code computes with.

Inside a function such a variable cannot be set from outside. Changing the station alone
would leave results like ``busy / doctors`` wrong.
"""

from __future__ import annotations

import ast
import contextlib
import functools
import linecache
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, cast

from simpy.resources.base import BaseResource

from desim.core.introspection.source import function_tree, parsed
from desim.core.introspection.user_code import is_users
from desim.core.model import Model
from desim.tracing.patching import Patches
from desim.tracing.pilot import MOST_EVENTS, MOST_STATIONS, pilot_run
from desim.tracing.recording.entities.loop_syntax import called, last_name
from desim.tracing.recording.recorder import RecordingOptions

_ARITHMETIC = ("sum", "min", "max", "mean", "divmod", "divide", "float", "pow")
_VARIABLE = (ast.Name, ast.Attribute, ast.Subscript, ast.Constant, ast.Load)
_FORMULA = (ast.BinOp, ast.operator)


class _Computed(int):
    """A capacity, with the place where the code computes with it."""

    place: str


@functools.lru_cache(maxsize=64)
def computed_capacities(model: Model) -> list[tuple[str, int, str]]:
    """In each Environment, each such station, its capacity, and the line that computes."""
    patches, made = Patches(), iter(range(MOST_STATIONS))

    def marking(inner: Callable[..., None]) -> Callable[..., None]:
        def __init__(resource: Any, env: Any, capacity: Any) -> None:
            is_checked = type(capacity) is int and next(made, None) is not None
            if is_checked and (place := _computed_at(capacity, sys._getframe())):
                capacity = _Computed(capacity)
                capacity.place = place
            inner(resource, env, capacity)

        return __init__

    patches.wrap(BaseResource, "__init__", marking)
    try:
        records = pilot_run(model, 0, RecordingOptions(log=False), MOST_EVENTS)
    except Exception:  # a real run will report it
        return []
    finally:
        patches.undo()
    stations = (item for record in records for item in record.stations.items())
    found = ((name, station.capacity) for name, station in stations)
    return [(name, int(n), n.place) for name, n in found if type(n) is _Computed]


def _computed_at(capacity: int, frame: FrameType | None) -> str | None:
    """Follow a capacity up the stack, for as long as it is passed as a variable."""
    while frame and not is_users(frame.f_globals):
        frame = frame.f_back
    while frame and is_users(frame.f_globals):
        code = frame.f_code
        file = parsed("".join(linecache.getlines(code.co_filename)))
        function = function_tree(code) or file
        passed = list(_passed(capacity, frame, function)) if function else []
        if file and (repeat := _repeated(capacity, frame, file)):
            return f"{ast.unparse(repeat)!r} in line {repeat.lineno}"
        for variable in passed:
            uses, elsewhere = _operands(function), _operands(file)
            if (
                getattr(variable, "id", None) in frame.f_locals
            ):  # it may go on in `self`
                elsewhere = (o for o in elsewhere if ast.unparse(o).startswith("self."))
            for operand in (*uses, *elsewhere):
                if last_name(operand) == last_name(variable):
                    return f"{ast.unparse(operand)!r} in line {operand.lineno}"
        arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        if not any(last_name(variable) in arguments for variable in passed):
            break
        frame = frame.f_back
    return None


def _passed(capacity: int, frame: FrameType, tree: ast.AST) -> Iterator[ast.expr]:
    """The variables with this value among the arguments of the call in progress."""
    return filter(last_name, _arguments(capacity, frame, tree, _VARIABLE))


def _repeated(capacity: int, frame: FrameType, file: ast.AST) -> ast.expr | None:
    """Where an argument like ``len(staff)`` is written again, or a ``2`` divides a time."""
    for argument in _arguments(capacity, frame, file, _VARIABLE + _FORMULA):
        if isinstance(argument, ast.Constant) and capacity > 1:
            for node in ast.walk(file):
                parts = _divisors(node)
                if any(map(last_name, parts)) and any(
                    _is_alike(argument, p) for p in parts
                ):
                    return cast(ast.expr, node)
        elif isinstance(argument, ast.BinOp | ast.Call):
            copies = (n.value for n in ast.walk(file) if isinstance(n, ast.Assign))
            for operand in (*_operands(file), *copies):
                if operand is not argument and _is_alike(argument, operand):
                    return operand
    return None


def _arguments(
    capacity: int, frame: FrameType, tree: ast.AST, kinds: tuple[type, ...]
) -> Iterator[ast.expr]:
    """Those of the call in progress that have this value, and only such nodes."""
    line, _, column, _ = list(frame.f_code.co_positions())[frame.f_lasti // 2]
    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
    for call in (c for c in calls if (c.lineno, c.col_offset) == (line, column)):
        for node in [*call.args, *(each.value for each in call.keywords)]:
            parts = (p for p in ast.walk(node) if called(p) not in ("len", "sum"))
            if all(isinstance(part, kinds) for part in parts):
                with contextlib.suppress(Exception):
                    value = eval(ast.unparse(node), frame.f_globals, frame.f_locals)
                    yield from [node] * (type(value) is int and value == capacity)


def _divisors(node: ast.AST) -> list[ast.expr]:
    """``b`` and ``c`` of ``a / b / c`` or ``a / (b * c)``."""
    match node:
        case ast.BinOp(left, ast.Div(), ast.BinOp(first, ast.Mult(), second)):
            return [*_divisors(left), first, second]
        case ast.BinOp(left, ast.Div(), right):
            return [*_divisors(left), right]
    return []


def _is_alike(one: ast.expr, other: ast.expr) -> bool:
    return ast.dump(one) == ast.dump(other)


def _operands(tree: ast.AST | None) -> Iterator[ast.expr]:
    for node in ast.walk(tree) if tree else ():
        if isinstance(node, ast.BinOp):
            is_text = isinstance(getattr(node.left, "value", None), str)
            yield from () if is_text else (node.left, node.right)
        elif isinstance(node, ast.Compare):
            yield from (node.left, *node.comparators)
        elif isinstance(node, ast.Call) and last_name(node.func) in _ARITHMETIC:
            for argument in node.args:
                yield from getattr(argument, "elts", [argument])
