"""Finding a variable that gives a station its capacity, and that the code computes with.

Inside a function such a variable cannot be set from outside. Changing the station alone
would leave results like ``busy / doctors`` wrong.
"""

from __future__ import annotations

import ast
import functools
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from types import FrameType
from typing import Any, NamedTuple

from simpy.resources.base import BaseResource

from desim.core.introspection.user_code import is_users
from desim.core.model import Model
from desim.tracing.parameters.data_flow import DataFlow, data_flow
from desim.tracing.parameters.model_files import running_files, with_imports
from desim.tracing.patching import Patches
from desim.tracing.pilot import MOST_EVENTS, MOST_STATIONS, pilot_run
from desim.tracing.recording.entities.loop_syntax import called, last_name
from desim.tracing.recording.recorder import RecordingOptions

_ARITHMETIC = ("sum", "min", "max", "mean", "divmod", "divide", "float", "pow")


class CapacityUse(NamedTuple):
    """A line that computes with a capacity, in words.

    If the number ``is_repeated``, it is written out again, and no one change reaches both.
    """

    place: str
    is_repeated: bool


class _Computed(int):
    use: CapacityUse


@functools.lru_cache(maxsize=64)
def computed_capacities(model: Model) -> list[tuple[str, int, CapacityUse]]:
    """In each Environment, each such station, its capacity, and the line that computes."""
    patches, made = Patches(), iter(range(MOST_STATIONS))

    def marking(inner: Callable[..., None]) -> Callable[..., None]:
        def __init__(resource: Any, env: Any, capacity: Any) -> None:
            is_checked = type(capacity) is int and next(made, None) is not None
            if is_checked and (use := _use_in_call(sys._getframe())):
                capacity = _Computed(capacity)
                capacity.use = use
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
    return [(name, int(n), n.use) for name, n in found if type(n) is _Computed]


def is_used_elsewhere(name: str, path: str) -> bool:
    """Whether a file's constant is computed with where setting it has no effect.

    That is at import, or in a module that has its own copy of a plain name.
    """
    flow = data_flow(with_imports([path]))
    reads = [
        node
        for node in flow.reads([name.rpartition(".")[2]])
        if _runs_at_import(node, flow) or (flow.files[node] != path and "." not in name)
    ]
    return _first_operand(flow.onward(reads), flow) is not None


def _runs_at_import(node: ast.AST, flow: DataFlow) -> bool:
    kinds = set(map(type, flow.above(node)))
    is_top_level = kinds.isdisjoint((ast.FunctionDef, ast.Lambda, ast.If, ast.Expr))
    return is_top_level or ast.arguments in kinds


def _use_in_call(frame: FrameType) -> CapacityUse | None:
    """That of the capacity which the user's code is now giving to a station."""
    callers = (caller for caller, _ in traceback.walk_stack(frame))
    caller = next((each for each in callers if is_users(each.f_globals)), None)
    if caller is None:
        return None
    line, _, column, _ = list(caller.f_code.co_positions())[caller.f_lasti // 2]
    return _use(
        data_flow(running_files(caller)), caller.f_code.co_filename, line, column
    )


@functools.lru_cache(maxsize=256)
def _use(flow: DataFlow, path: str, line: int, column: int) -> CapacityUse | None:
    calls = (call for call in flow.calls(path, line) if call.col_offset == column)
    origins = [
        node for call in calls for a in _capacity(call) for node in flow.origins(a)
    ]
    formulas = (node for node in origins if isinstance(node, ast.BinOp | ast.Call))
    again = flow.onward(flow.reads(map(flow.variable, formulas)), but=origins)
    if node := _first_operand(again, flow):
        return CapacityUse(flow.place(node), True)
    reads = flow.onward(flow.reads(map(flow.variable, origins)))
    node = _first_operand(reads, flow) or next(_divisions(origins[:1], flow), None)
    return CapacityUse(flow.place(node), False) if node else None


def _capacity(call: ast.Call) -> list[ast.expr]:
    """The argument of that name, or else the one after the Environment; or none."""
    named = [each.value for each in call.keywords if each.arg == "capacity"]
    return named or [a for a in call.args if last_name(a) != "self"][1:2]


def _first_operand(nodes: Iterable[ast.AST], flow: DataFlow) -> ast.AST | None:
    """The first of these expressions that is computed with, or compared."""
    for node in nodes:
        holder = flow.parents[node]
        if isinstance(holder, ast.List | ast.Tuple):
            holder = flow.parents[holder]
        is_text = isinstance(getattr(getattr(holder, "left", 0), "value", 0), str)
        is_operation = isinstance(holder, ast.BinOp | ast.Compare | ast.AugAssign)
        if (is_operation and not is_text) or called(holder) in _ARITHMETIC:
            return node
    return None


def _divisions(capacities: list[ast.AST], flow: DataFlow) -> Iterator[ast.AST]:
    """Where a capacity that is written as ``2`` seems to divide a time."""
    numbers = {n.value for n in capacities if isinstance(n, ast.Constant)} - {1}
    for node in flow.files if numbers else ():
        parts = _divisors(node)
        written = {part.value for part in parts if isinstance(part, ast.Constant)}
        if numbers & written and any(map(last_name, parts)):
            yield node


def _divisors(node: ast.AST) -> list[ast.expr]:
    """``b`` and ``c`` of ``a / b / c`` or ``a / (b * c)``."""
    match node:
        case ast.BinOp(left, ast.Div(), ast.BinOp(first, ast.Mult(), second)):
            return [*_divisors(left), first, second]
        case ast.BinOp(left, ast.Div(), right):
            return [*_divisors(left), right]
    return []
