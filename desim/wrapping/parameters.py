"""A script's constants, found in its source and replaced there."""

from __future__ import annotations

import ast
import collections
from collections.abc import Collection, Iterator
from typing import Any

OVERRIDES = "__desim_parameters__"  # the global that holds the new values

_LITERAL = (
    *(ast.Constant, ast.Tuple, ast.List, ast.Dict, ast.Load),
    *(ast.UnaryOp, ast.unaryop, ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div),
    *(ast.FloorDiv, ast.Pow),
)
_MUTATORS = {"append", "extend", "insert", "pop", "remove", "update", "clear"}


def find_constants(tree: ast.Module) -> tuple[dict[str, Any], set[str], set[str]]:
    """Sort the names that a script assigns at its top level or in a class.

    Returns those set once to a literal, with their values; those set once to something
    computed; and those that the script changes again, which are its variables.

    >>> find_constants(ast.parse("DAY = 8 * 60; END = 5 * DAY; n = 0; n += 1"))
    ({'DAY': 480}, {'END'}, {'n'})
    """
    writes = collections.Counter(_writes(tree))
    literal, computed, changed = {}, set(), set()
    for name, value in _assignments(tree.body):
        if writes[name] > 1:
            changed.add(name)
        elif (known := _literal(value)) is not None:
            literal[name] = known
        else:
            computed.add(name)
    return literal, computed, changed


def override(tree: ast.Module, names: Collection[str]) -> ast.Module:
    """Make the assignments to ``names`` read from the ``OVERRIDES`` mapping."""
    replaced = {id(v): name for name, v in _assignments(tree.body) if name in names}

    class Rewrite(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> Any:
            if id(node) in replaced:
                text = f"{OVERRIDES}[{replaced[id(node)]!r}]"
            elif isinstance(node, ast.Call) and _dotted(node.func) == "plt.show":
                text = "plt.close('all')"  # a window would stop every replication
            else:
                return self.generic_visit(node)
            new = ast.parse(text, mode="eval").body
            for part in ast.walk(new):
                ast.copy_location(part, node)
            return new

    return ast.fix_missing_locations(Rewrite().visit(tree))


def _assignments(body: list[ast.stmt], owner: str = "") -> Iterator[tuple[str, Any]]:
    for statement in body:
        if isinstance(statement, ast.Assign) and len(statement.targets) == 1:
            yield from _pairs(statement.targets[0], statement.value, owner)
        elif isinstance(statement, ast.AnnAssign) and statement.value:
            yield from _pairs(statement.target, statement.value, owner)
        elif isinstance(statement, ast.If) and "__name__" in ast.dump(statement.test):
            yield from _assignments(statement.body, owner)
        elif isinstance(statement, ast.ClassDef) and not any(
            _dotted(base).endswith(("Enum", "Flag")) for base in statement.bases
        ):
            yield from _assignments(statement.body, f"{owner}{statement.name}.")


def _pairs(target: ast.expr, value: ast.expr, owner: str) -> Iterator[tuple[str, Any]]:
    if isinstance(target, ast.Name) and not target.id.startswith("__"):
        yield owner + target.id, value
    elif isinstance(target, ast.Tuple) and isinstance(value, ast.Tuple):
        for left, right in zip(target.elts, value.elts, strict=False):
            yield from _pairs(left, right, owner)


def _writes(
    node: ast.AST, owner: str = "", shared: set[str] | None = None
) -> Iterator[str]:
    """Each module or class variable, once for each place that changes it.

    ``shared`` holds a function's global names, and is None outside functions.
    """
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.FunctionDef | ast.Lambda | ast.comprehension):
            found = [n for n in ast.walk(child) if isinstance(n, ast.Global)]
            yield from _writes(child, "", {name for n in found for name in n.names})
        elif isinstance(child, ast.ClassDef) and shared is None:
            yield from _writes(child, f"{owner}{child.name}.")
        else:
            stored = isinstance(getattr(child, "ctx", None), ast.Store)
            if isinstance(child, ast.Name):
                if stored and (shared is None or child.id in shared):
                    yield owner + child.id
            elif isinstance(child, ast.Attribute) and stored:
                yield _dotted(child)
            elif (isinstance(child, ast.Subscript) and stored) or (
                isinstance(child, ast.Attribute) and child.attr in _MUTATORS
            ):
                yield _dotted(child.value)
            yield from _writes(child, owner, shared)


def _dotted(node: ast.AST) -> str:
    if isinstance(node, ast.Attribute):
        return f"{_dotted(node.value)}.{node.attr}"
    if isinstance(node, ast.Subscript):
        return _dotted(node.value)
    return node.id if isinstance(node, ast.Name) else "?"


def _literal(node: ast.expr) -> Any:
    """The value of literals and arithmetic on them; None for anything else."""
    if not all(isinstance(part, _LITERAL) for part in ast.walk(node)):
        return None
    try:
        value = eval(compile(ast.Expression(node), "<constant>", "eval"), {})
    except (ArithmeticError, TypeError):
        return None  # the script will say so itself when it runs
    return None if value in ([], {}, ()) else value
