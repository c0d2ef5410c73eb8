"""Which variables a source file writes and reads, from its syntax tree."""

from __future__ import annotations

import ast
import re
from collections.abc import Container, Iterator, Sequence
from typing import Any

# With these, code can read any global, or any variable at all, without naming it.
ANY_GLOBAL = {"globals", "locals", "vars", "eval", "exec"}
ANY_NAME = ANY_GLOBAL | {"getattr", "asdict", ".asdict", ".__dict__"}

_MUTATORS = {"append", "extend", "insert", "pop", "remove", "update", "clear"}
_FORMATTERS = {"print", "format", "str", "repr", "round", "int", "float"}
_CHARTS = ("plt.", "sns.")
_CLOCK = re.compile(
    r"(time\.)?(time|perf_counter|process_time|monotonic)(_ns)?|(timeit\.)?default_timer"
    r"|(datetime\.)+(utc)?now"
)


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
            yield from writes(child, "", _declared(child, ast.Global))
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
    node: ast.AST,
    ignored: Container[ast.AST] = (),
    local: frozenset[str] = frozenset(),
    printed: bool = False,
) -> Iterator[str]:
    """Each global that is read, and each attribute as ``".name"``, unless only to show.

    >>> sorted(reads(ast.parse("def f(a): print(B, g(C)); return a.d")))
    ['.d', 'C', 'g']
    """
    if node in ignored:
        return
    if isinstance(node, ast.Call):
        called = dotted(node.func)
        shows = called == "print" or called.startswith(_CHARTS)
        printed = shows or (printed and last_part(called) in _FORMATTERS)
    elif isinstance(node, ast.Yield | ast.NamedExpr | ast.IfExp | ast.comprehension):
        printed = False
    elif isinstance(node, ast.FunctionDef):
        for part in [node.args, *node.decorator_list]:
            yield from reads(part, ignored, local)
        inner = (local | set(_bound(node))) - _declared(node, ast.Global, ast.Nonlocal)
        for statement in node.body:
            yield from reads(statement, ignored, frozenset(inner))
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
        yield from reads(child, ignored, local, printed)


def live_reads(
    trees: Sequence[ast.Module], ignored: Container[ast.AST] = ()
) -> list[set[str]]:
    """The ``reads`` of each file, without those in functions that no running code names.

    >>> live_reads([ast.parse("def f(): A\\ndef g(): B\\ng()")]) == [{"g", "B"}]
    True
    """
    found: list[set[str]] = [set() for _ in trees]
    waiting = [
        (own, node)
        for own, tree in zip(found, trees, strict=True)
        for node in tree.body
    ]
    while True:
        named = set[str]().union(*found)
        live = [(own, node) for own, node in waiting if _may_run(node, named)]
        if not live:
            return found
        for own, node in live:
            own.update(reads(node, ignored))
        waiting = [(own, node) for own, node in waiting if not _may_run(node, named)]


def _may_run(statement: ast.stmt, named: set[str]) -> bool:
    if not isinstance(statement, ast.FunctionDef) or statement.decorator_list:
        return True
    return not named.isdisjoint({statement.name, f".{statement.name}", *ANY_NAME})


def wall_clock_names(scope: ast.AST, prefix: str = "") -> set[str]:
    """The variables that come from the computer's clock. A function's is ``"f.name"``.

    >>> sorted(wall_clock_names(ast.parse("t = time.time(); took = 2 * t; n = env.now")))
    ['t', 'took']
    """
    own, inner = set[str](), set[str]()
    for node in _statements(scope):
        if isinstance(node, ast.FunctionDef):
            inner |= wall_clock_names(node, f"{node.name}.")
        elif (
            isinstance(node, ast.Assign)
            and not isinstance(node.value, ast.Dict)
            and reads_wall_clock(node.value, own)
        ):
            own |= {t.id for t in node.targets if isinstance(t, ast.Name)}
    return {prefix + name for name in own} | inner


def reads_wall_clock(node: ast.AST, timings: set[str]) -> bool:
    """Whether an expression asks the computer's clock, or reads one of ``timings``."""
    parts = list(ast.walk(node))
    calls = {dotted(part.func) for part in parts if isinstance(part, ast.Call)}
    is_clock = any(map(_CLOCK.fullmatch, calls))
    return is_clock or not timings.isdisjoint(map(dotted, parts))


def _statements(scope: ast.AST) -> Iterator[ast.AST]:
    """The statements of a scope in order, without the bodies of its functions."""
    for node in ast.iter_child_nodes(scope):
        if isinstance(node, ast.stmt):
            yield node
            if not isinstance(node, ast.FunctionDef):
                yield from _statements(node)


def _declared(function: ast.AST, *kinds: Any) -> set[str]:
    found: list[Any] = [node for node in ast.walk(function) if isinstance(node, kinds)]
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
