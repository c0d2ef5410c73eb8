"""Making one turn of a function's loop a generator function of its own.

A truck or a machine often goes round one loop for the whole run, and so never leaves.
Its function is compiled again with the loop's body inside a nested function. The loop
and its condition stay as they were.
"""

from __future__ import annotations

import ast
import copy
import functools
from collections.abc import Iterable, Iterator
from types import CodeType
from typing import Any

from desim.core.introspection.source import function_tree

TURN = "_turn_"

_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef)
_LOOPS = (ast.While, ast.For)


@functools.lru_cache(maxsize=256)
def with_turns(code: CodeType) -> CodeType:
    """The same function, whose last loop calls the nested function ``TURN``."""
    function = copy.deepcopy(_definition(code))
    if function is None:
        raise ValueError(
            f"the source of {code.co_name} is not at hand, so its loop cannot be split; "
            "move one turn into a generator function, and name that"
        )
    if (loop := _last_loop(function)) is None:
        raise ValueError(
            f"{code.co_name} has no loop that yields at its top level; leave out turn=True"
        )
    declared = [
        n for n in _walk(function.body) if isinstance(n, ast.Global | ast.Nonlocal)
    ]
    foreign = {name for each in declared for name in each.names}
    body, loop.body = loop.body, []
    own = {each.arg for each in ast.walk(function.args) if isinstance(each, ast.arg)}
    assigned = _names(body, ast.Store) - foreign
    carried = assigned & (own | _names(function.body, ast.expr_context))
    before = function.body[: function.body.index(loop)]
    bound = own | _names([n for n in before if isinstance(n, ast.Assign)], ast.Store)
    bound |= _names([loop.target], ast.Store) if isinstance(loop, ast.For) else set()
    given = ", ".join(sorted(bound - assigned - foreign))
    turn = _parsed(f"def {TURN}({given}): pass", loop)[0]
    assert isinstance(turn, ast.FunctionDef)
    shared = [f"nonlocal {name}" for name in sorted(carried)]
    turn.body = _parsed("\n".join([*map(ast.unparse, declared), *shared]), loop)
    turn.body += map(_Exits(code.co_name).visit, body)
    loop.body = _parsed(
        f"_exit_ = yield from {TURN}({given})\n"
        "if _exit_ == 'break': break\n"
        "if _exit_ == 'return': return",
        loop,
    )
    opening = [*map(ast.unparse, declared), *(f"{n}: object" for n in carried - own)]
    rest = map(_NoDeclarations().visit, function.body)
    function.body = [*_parsed("\n".join(opening), loop), turn, *rest]
    return _compiled(function, code).replace(co_qualname=code.co_qualname)


def _definition(code: CodeType) -> ast.FunctionDef | None:
    tree = function_tree(code)
    return tree if isinstance(tree, ast.FunctionDef) else None


def _last_loop(function: ast.FunctionDef) -> ast.While | ast.For | None:
    loops = [node for node in function.body if isinstance(node, _LOOPS)]
    yields = ast.Yield | ast.YieldFrom
    waiting = [n for n in loops if any(isinstance(m, yields) for m in _walk(n.body))]
    return waiting[-1] if waiting else None


def _walk(
    nodes: Iterable[ast.AST], closed: tuple[type, ...] = _SCOPES
) -> Iterator[ast.AST]:
    """The nodes, and those within them, but not within the ``closed`` kinds."""
    for node in nodes:
        yield node
        if not isinstance(node, closed):
            yield from _walk(ast.iter_child_nodes(node), closed)


def _names(nodes: Iterable[ast.AST], use: type) -> set[str]:
    comprehensions = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
    closed = (*_SCOPES, *comprehensions) if use is ast.Store else ()
    found = (node for node in _walk(nodes, closed) if isinstance(node, ast.Name))
    return {node.id for node in found if isinstance(node.ctx, use)}


def _parsed(text: str, place: ast.AST) -> list[ast.stmt]:
    statements = ast.parse(text).body
    for node in _walk(statements, ()):
        ast.copy_location(node, place)
    return statements


def _compiled(function: ast.FunctionDef, like: CodeType) -> CodeType:
    """Compile a function among the free variables, and in the class, that it had."""
    free = ", ".join(name for name in like.co_freevars if name != "__class__")
    owner = ["", *like.co_qualname.split(".")][-2]
    is_method = owner.isidentifier()
    inner = f"class {owner}: pass" if is_method else "pass"
    outer: Any = _parsed(f"def _outer_({free}):\n  {inner}", function)[0]
    holder = outer.body[0] if is_method else outer
    holder.body = [function]
    module = ast.fix_missing_locations(ast.Module([outer], []))
    code = compile(module, like.co_filename, "exec", dont_inherit=True)
    for name in ["_outer_", *[owner] * is_method, function.name]:
        code = next(c for c in code.co_consts if getattr(c, "co_name", "") == name)
    return code


class _NoDeclarations(ast.NodeTransformer):
    """Takes out ``global`` and ``nonlocal``, which are moved to the top."""

    def visit(self, node: ast.AST) -> ast.stmt:
        if isinstance(node, ast.Global | ast.Nonlocal):
            return ast.copy_location(ast.Pass(), node)
        return node if isinstance(node, _SCOPES) else self.generic_visit(node)  # type: ignore[return-value]


class _Exits(_NoDeclarations):
    """Turns the ways out of a turn into results."""

    def __init__(self, name: str) -> None:
        self.name, self.depth = name, 0

    def visit(self, node: ast.AST) -> ast.stmt:
        if isinstance(node, ast.Return):
            if node.value is not None:
                raise ValueError(
                    f"{self.name} returns a value from its loop, in line {node.lineno}; "
                    "leave out turn=True"
                )
            return _parsed("return 'return'", node)[0]
        if isinstance(node, ast.Break | ast.Continue) and not self.depth:
            result = "'break'" if isinstance(node, ast.Break) else ""
            return _parsed(f"return {result}", node)[0]
        self.depth += isinstance(node, _LOOPS)
        found = super().visit(node)
        self.depth -= isinstance(node, _LOOPS)
        return found
