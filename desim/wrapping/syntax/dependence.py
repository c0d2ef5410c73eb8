"""The variables of a file that depend on a value which one of its lines has used."""

from __future__ import annotations

import ast
import functools
from typing import NamedTuple

from desim.core.introspection.source import parsed
from desim.tracing.recording.entities.loop_syntax import last_name

_ADDERS = ("append", "extend", "add", "insert", "update")


class Dependents(NamedTuple):
    """Variables by their last names, and the lines of the statements that read them."""

    names: frozenset[str] = frozenset()
    lines: frozenset[int] = frozenset()
    returns: frozenset[int] = frozenset()  # those of the lines that return a value


@functools.lru_cache(maxsize=256)
def statement_at(source: str, line: int) -> ast.stmt | None:
    """The innermost statement that has this line."""
    found = [s for s in _statements(parsed(source)) if line in _lines(s)]
    return found[-1] if found else None


@functools.lru_cache(maxsize=256)
def dependents(source: str, line: int) -> Dependents:
    """What the statement at a line sets, and what is later computed from that.

    Of a loop, only what its turns add up counts.

    >>> sorted(dependents("a = f()\\nb = a + 1\\nc = 2\\na = 3", 1).names)
    ['b']
    """
    first = statement_at(source, line)
    if first is None:
        return Dependents()
    everything = _statements(parsed(source))
    names, lines = _set_by(first, only_sums=isinstance(first, ast.For)), {line}
    if isinstance(first, ast.Return):
        lines.update(_lines(first))
    for statement in (s for s in everything if s.lineno > _lines(first)[-1]):
        tested = getattr(statement, "test", None) or getattr(statement, "iter", None)
        if not tested and hasattr(statement, "body"):
            continue
        read = {last_name(n) for n in ast.walk(tested or statement) if _is_read(n)}
        if read & names or statement.lineno in lines:
            names |= _set_by(statement, only_sums=False)
            lines.update(_lines(statement))
        elif isinstance(statement, ast.Assign):
            names -= {
                each.id for each in statement.targets if isinstance(each, ast.Name)
            }
    returns = {s.lineno for s in everything if isinstance(s, ast.Return)} & lines
    return Dependents(frozenset(names), frozenset(lines), frozenset(returns))


def _statements(tree: ast.AST | None) -> list[ast.stmt]:
    nodes = ast.walk(tree) if tree else ()
    found = [node for node in nodes if isinstance(node, ast.stmt)]
    return sorted(found, key=lambda statement: statement.lineno)


def _lines(statement: ast.stmt) -> range:
    return range(statement.lineno, (statement.end_lineno or statement.lineno) + 1)


def _set_by(statement: ast.stmt, *, only_sums: bool) -> set[str]:
    targets: list[ast.expr] = []
    for node in ast.walk(statement):
        if isinstance(node, ast.Assign) and not only_sums:
            targets += (
                t for each in node.targets for t in getattr(each, "elts", [each])
            )
        elif isinstance(node, ast.AugAssign):
            targets.append(node.target)
        elif isinstance(node, ast.Attribute) and node.attr in _ADDERS:
            targets.append(node.value)
    return set(map(last_name, targets)) - {""}


def _is_read(node: ast.AST) -> bool:
    return isinstance(getattr(node, "ctx", None), ast.Load)
