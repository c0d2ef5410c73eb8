"""Values that code only hands on, to an argument or an attribute that nothing reads."""

from __future__ import annotations

import ast
import collections
from collections.abc import Iterator, Sequence

from desim.wrapping.syntax.name_uses import ANY_NAME, dotted, reads


def unused_values(trees: Sequence[ast.Module]) -> set[ast.AST]:
    """The expressions in these files whose value is never used, as far as is certain.

    >>> tree = ast.parse("def f(a, b): return b\\nf(A, B)")
    >>> [node.id for node in unused_values([tree])]
    ['A']
    """
    read = {name for tree in trees for name in reads(tree)}
    if not read.isdisjoint(ANY_NAME):
        return set()
    nodes = [node for tree in trees for node in ast.walk(tree)]
    passed, unused = list(_arguments(nodes)), set(_stored_in_vain(nodes, read))
    while True:
        used = {
            function: {name for line in function.body for name in reads(line, unused)}
            for function in {function for _, function, _ in passed}
        }
        more = {value for value, function, name in passed if name not in used[function]}
        if more <= unused:
            return unused
        unused |= more


def _stored_in_vain(nodes: list[ast.AST], read: set[str]) -> Iterator[ast.AST]:
    """Each ``x`` of ``self.a = x`` where no ``.a`` is read. A base class might read it."""
    plain = (n for n in nodes if isinstance(n, ast.ClassDef) and _is_plain(n))
    for node in (inner for kind in plain for inner in ast.walk(kind)):
        if isinstance(node, ast.Assign) and _is_variable(node.value):
            target, *others = node.targets
            is_own = (
                isinstance(target, ast.Attribute) and dotted(target.value) == "self"
            )
            if is_own and not others and dotted(target)[len("self") :] not in read:
                yield node.value


def _arguments(nodes: list[ast.AST]) -> Iterator[tuple[ast.AST, ast.FunctionDef, str]]:
    """Each variable that is passed to a function of these files, and the name it gets."""
    defined = collections.defaultdict(list)
    for node in nodes:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined[node.name].append(node)
    for call in nodes:
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Name):
            found = defined[call.func.id]
            if len(found) == 1 and (function := _called(found[0])):
                yield from _bound(call, function, is_method=function is not found[0])


def _called(definition: ast.FunctionDef | ast.ClassDef) -> ast.FunctionDef | None:
    if isinstance(definition, ast.FunctionDef):
        return None if definition.decorator_list else definition
    methods = (node for node in definition.body if isinstance(node, ast.FunctionDef))
    made = next((method for method in methods if method.name == "__init__"), None)
    return made if _is_plain(definition) else None


def _bound(
    call: ast.Call, function: ast.FunctionDef, *, is_method: bool
) -> Iterator[tuple[ast.AST, ast.FunctionDef, str]]:
    if any(isinstance(value, ast.Starred) for value in call.args):
        return
    names = [each.arg for each in [*function.args.posonlyargs, *function.args.args]]
    pairs = list(zip(call.args, names[is_method:], strict=False))
    pairs += [(each.value, each.arg) for each in call.keywords if each.arg in names]
    yield from ((value, function, name) for value, name in pairs if _is_variable(value))


def _is_plain(kind: ast.ClassDef) -> bool:
    return not kind.decorator_list and set(map(dotted, kind.bases)) <= {"object"}


def _is_variable(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) or (
        isinstance(node, ast.Attribute) and _is_variable(node.value)
    )
