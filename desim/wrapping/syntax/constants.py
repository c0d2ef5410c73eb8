"""The constants of one source file, found in its syntax tree and replaced there."""

from __future__ import annotations

import ast
import collections
from collections.abc import Collection, Container, Iterator
from typing import Any, NamedTuple

from desim.wrapping.syntax.name_uses import dotted, reads, writes

OVERRIDES = "__desim_parameters__"  # the global that holds the new values

_LITERAL = (
    *(ast.Constant, ast.Tuple, ast.List, ast.Dict, ast.Load),
    *(ast.UnaryOp, ast.unaryop, ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div),
    *(ast.FloorDiv, ast.Pow),
)


class Assignments(NamedTuple):
    """The names that a file assigns at its top level or in a class.

    Attributes:
        literal: Those set once to a literal, with their values.
        computed: Those set once to something computed.
        changed: Those that the file changes again, which are its variables.
    """

    literal: dict[str, Any]
    computed: set[str]
    changed: set[str]


def find_constants(tree: ast.Module, *, main: bool = True) -> Assignments:
    """Sort a file's assignments. Those under a ``__main__`` guard count if ``main``.

    >>> tuple(find_constants(ast.parse("DAY = 8 * 60; END = 5 * DAY; n = 0; n += 1")))
    ({'DAY': 480}, {'END'}, {'n'})
    """
    counts = collections.Counter(writes(tree))
    found = Assignments({}, set(), set())
    body = [statement for statement in tree.body if main or not _is_guard(statement)]
    for name, value in _assignments(body):
        if counts[name] > 1:
            found.changed.add(name)
        elif (known := literal_value(value)) is not None:
            found.literal[name] = known
        else:
            found.computed.add(name)
    return found


def local_constants(
    tree: ast.Module, ignored: Container[ast.AST] = ()
) -> dict[str, float]:
    """The numbers that a function sets once and then uses, unless only in ``ignored``.

    >>> local_constants(ast.parse("def main(): doors = 5; n = 0; n += 1; open(doors, n)"))
    {'main.doors': 5}
    """
    found = {}
    for prefix, function in _functions(tree.body):
        parts = list(ast.walk(function))
        stored = [
            p.id for p in parts if type(p) is ast.Name and type(p.ctx) is ast.Store
        ]
        stored += [p.arg for p in parts if isinstance(p, ast.arg)]
        stored += [n for p in parts if isinstance(p, ast.Global) for n in p.names]
        used = {name for line in function.body for name in reads(line, ignored)}
        for name, value in _assignments(function.body):
            number = literal_value(value)
            if (
                type(number) in (int, float)
                and stored.count(name) == 1
                and name in used
            ):
                found[prefix + name] = number
    return found


def override(tree: ast.Module, names: Collection[str]) -> ast.Module:
    """Make the assignments to ``names`` read from the ``OVERRIDES`` mapping."""
    bodies = [("", tree.body), *((p, f.body) for p, f in _functions(tree.body))]
    found = (pair for prefix, body in bodies for pair in _assignments(body, prefix))
    replaced = {id(value): name for name, value in found if name in names}

    class Rewrite(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> Any:
            if id(node) not in replaced:
                return self.generic_visit(node)
            new = ast.parse(f"{OVERRIDES}[{replaced[id(node)]!r}]", mode="eval").body
            for part in ast.walk(new):
                ast.copy_location(part, node)
            return new

    return ast.fix_missing_locations(Rewrite().visit(tree))


def literal_value(node: ast.expr) -> Any:
    """The value of literals and arithmetic on them; None for anything else."""
    if not all(isinstance(part, _LITERAL) for part in ast.walk(node)):
        return None
    try:
        value = eval(compile(ast.Expression(node), "<constant>", "eval"), {})
    except (ArithmeticError, TypeError):
        return None  # the script will say so itself when it runs
    return None if value in ([], {}, ()) else value


def _functions(
    body: list[Any], owner: str = ""
) -> Iterator[tuple[str, ast.FunctionDef]]:
    """The functions and methods, each with what goes before its variables' names."""
    for statement in body:
        if isinstance(statement, ast.FunctionDef):
            yield f"{owner}{statement.name}.", statement
        elif isinstance(statement, ast.ClassDef):
            yield from _functions(statement.body, f"{owner}{statement.name}.")


def _is_guard(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.If) and "__name__" in ast.dump(statement.test)


def _assignments(body: list[Any], owner: str = "") -> Iterator[tuple[str, Any]]:
    for statement in body:
        if isinstance(statement, ast.Assign) and len(statement.targets) == 1:
            yield from _pairs(statement.targets[0], statement.value, owner)
        elif isinstance(statement, ast.AnnAssign) and statement.value:
            yield from _pairs(statement.target, statement.value, owner)
        elif isinstance(statement, ast.For | ast.With):  # as for each replication
            inner = _assignments(statement.body, owner)
            yield from (p for p in inner if type(literal_value(p[1])) in (int, float))
        elif _is_guard(statement):
            yield from _assignments(statement.body, owner)
        elif isinstance(statement, ast.ClassDef) and not any(
            dotted(base).endswith(("Enum", "Flag")) for base in statement.bases
        ):
            yield from _assignments(statement.body, f"{owner}{statement.name}.")


def _pairs(target: ast.expr, value: ast.expr, owner: str) -> Iterator[tuple[str, Any]]:
    if isinstance(target, ast.Name) and not target.id.startswith("__"):
        yield owner + target.id, value
    elif isinstance(target, ast.Tuple) and isinstance(value, ast.Tuple):
        for left, right in zip(target.elts, value.elts, strict=False):
            yield from _pairs(left, right, owner)
