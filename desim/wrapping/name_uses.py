"""Which variables a source file writes and reads, from its syntax tree."""

from __future__ import annotations

import ast
from collections.abc import Iterator

_MUTATORS = {"append", "extend", "insert", "pop", "remove", "update", "clear"}
_FORMATTERS = {"print", "format", "str", "repr", "round", "int", "float"}
_CLOCKS = {"time", "time_ns", "perf_counter", "process_time", "monotonic", "now"}
_CLOCKS |= {"perf_counter_ns", "default_timer", "timer"}


def dotted(node: ast.AST) -> str:
    """The variable that an expression like ``a.b[0].c`` reaches, as ``"a.b.c"``."""
    if isinstance(node, ast.Attribute):
        return f"{dotted(node.value)}.{node.attr}"
    if isinstance(node, ast.Subscript):
        return dotted(node.value)
    return node.id if isinstance(node, ast.Name) else "?"


def last_part(name: str) -> str:
    """What follows the last dot of a name."""
    return name.rpartition(".")[2]


def writes(
    node: ast.AST, owner: str = "", shared: set[str] | None = None
) -> Iterator[str]:
    """Each module or class variable, once for each place that changes it.

    ``shared`` holds a function's global names, and is None outside functions.
    """
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.FunctionDef | ast.Lambda | ast.comprehension):
            yield from writes(child, "", _declared_global(child))
        elif isinstance(child, ast.ClassDef) and shared is None:
            yield from writes(child, f"{owner}{child.name}.")
        else:
            stored = isinstance(getattr(child, "ctx", None), ast.Store)
            if isinstance(child, ast.Name):
                if stored and (shared is None or child.id in shared):
                    yield owner + child.id
            elif isinstance(child, ast.Attribute) and stored:
                yield dotted(child)
            elif (isinstance(child, ast.Subscript) and stored) or (
                isinstance(child, ast.Attribute) and child.attr in _MUTATORS
            ):
                yield dotted(child.value)
            yield from writes(child, owner, shared)


def reads(
    node: ast.AST, local: frozenset[str] = frozenset(), printed: bool = False
) -> Iterator[str]:
    """Each global that is read, and each attribute as ``".name"``, unless only to print.

    >>> sorted(reads(ast.parse("def f(a): print(B, g(C)); return a.d")))
    ['.d', 'C', 'g']
    """
    if isinstance(node, ast.Call):
        called = last_part(dotted(node.func))
        printed = called == "print" or (printed and called in _FORMATTERS)
    elif isinstance(node, ast.Yield | ast.NamedExpr | ast.IfExp | ast.comprehension):
        printed = False
    elif isinstance(node, ast.FunctionDef):
        for part in [node.args, *node.decorator_list]:
            yield from reads(part, local)
        inner = (local | set(_bound(node))) - _declared_global(node)
        for statement in node.body:
            yield from reads(statement, frozenset(inner))
        return
    elif isinstance(node, ast.AugAssign) and isinstance(node.target, ast.Attribute):
        yield f".{node.target.attr}"
    elif isinstance(node, ast.alias) and node.asname:
        yield f".{node.name}"
    elif not printed and isinstance(getattr(node, "ctx", None), ast.Load):
        if isinstance(node, ast.Name) and node.id not in local:
            yield node.id
        elif isinstance(node, ast.Attribute):
            yield f".{node.attr}"
    for child in ast.iter_child_nodes(node):
        yield from reads(child, local, printed)


def wall_clock_names(tree: ast.Module) -> set[str]:
    """The variables and attributes whose value comes from the computer's clock.

    >>> sorted(wall_clock_names(ast.parse("t = time.time(); took = 2 * t; n = env.now")))
    ['t', 'took']
    """
    names: set[str] = set()
    assignments = [node for node in ast.walk(tree) if isinstance(node, ast.Assign)]
    for node in sorted(assignments, key=lambda each: each.lineno):
        parts = list(ast.walk(node.value))
        calls = [p for p in parts if isinstance(p, ast.Call) and not p.args]
        used = {last_part(dotted(part)) for part in parts}
        is_timing = any(last_part(dotted(call.func)) in _CLOCKS for call in calls)
        if is_timing or (used & names and not isinstance(node.value, ast.Dict)):
            plain = (t for t in node.targets if not isinstance(t, ast.Subscript))
            names |= {last_part(dotted(target)) for target in plain}
    return names - {"?"}


def _declared_global(function: ast.AST) -> set[str]:
    found = [node for node in ast.walk(function) if isinstance(node, ast.Global)]
    return {name for node in found for name in node.names}


def _bound(scope: ast.AST) -> Iterator[str]:
    """A function's arguments and the variables that its own body assigns."""
    inner = (ast.FunctionDef, ast.Lambda, ast.ClassDef, ast.comprehension)
    for node in ast.iter_child_nodes(scope):
        if isinstance(node, ast.arg):
            yield node.arg
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif not isinstance(node, inner):
            yield from _bound(node)
