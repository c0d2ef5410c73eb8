"""What can be read off the code of a part, whichever of its lines ran."""

from __future__ import annotations

import ast
import copy
import functools
import os
from collections.abc import Iterable, Iterator
from types import CodeType

from desim.core.introspection.source import code_digest, function_tree
from desim.substitution.effects.moving_state import Moving
from desim.substitution.interception.diversion import as_written
from desim.substitution.recording.itinerary import Findings

_DECIDING = {"timeout", "Timeout", "min", "max", "minimum", "maximum", "clip"}

# Some names, and those that get their values from them.
Flow = tuple[set[str], set[str]]


def note_code(findings: Findings, codes: Iterable[CodeType], moving: Moving) -> None:
    """Add the functions that a part can call to its findings."""
    written = frozenset(map(as_written, codes))
    for code in written:
        if code.co_name.isidentifier() and os.path.isfile(code.co_filename):
            findings.code.add(f"{code.co_qualname} {code_digest(code)}")
    reacts, ages = dependence(written, moving)
    findings.reacts |= reacts
    findings.ages |= ages


@functools.lru_cache(maxsize=32)
def dependence(codes: frozenset[CodeType], moving: Moving) -> tuple[bool, bool]:
    """Whether some functions may do in a busier run what no record shows; and in a longer.

    The first holds if a time or a count reaches a condition or a delay. The second holds
    if the clock itself does, not as a duration, or a count that only rises. ``moving`` has
    those that a run showed. This is a taint analysis by name, so it errs towards yes.
    """
    named = [c for c in codes if c.co_name.isidentifier() and c.co_name[-2:] != "__"]
    if any("now" in code.co_names and not function_tree(code) for code in named):
        return True, True
    trees = copy.deepcopy([*filter(None, map(function_tree, named))])
    nodes = [node for tree in trees for node in ast.walk(tree)]
    counters = {name for node in nodes for name in _counters(node)}
    reacts = _decides(nodes, {"now", *counters, *moving.changing, *moving.rising})
    clocks = {"now", *moving.serial}
    times = _tainted(nodes, clocks)
    rising = (counters & _only_raised(nodes)) | moving.rising
    for node in nodes:
        match node:
            case ast.BinOp(a, ast.Sub(), b) if _names(a) & times and _names(b) & times:
                node.left = node.right = ast.Constant(0)
            case ast.Compare(_, [ast.Is() | ast.IsNot()]):  # whether a time is set yet
                node.left = ast.Constant(0)
    return reacts, _decides(nodes, clocks | rising)


def _tainted(nodes: list[ast.AST], sources: set[str]) -> set[str]:
    functions = {n.name: n for n in nodes if isinstance(n, ast.FunctionDef)}
    flows = [flow for node in nodes for flow in _flows(node, functions)]
    found = set(sources)
    while more := {n for used, made in flows if used & found for n in made} - found:
        found |= more
    return found


def _decides(nodes: list[ast.AST], sources: set[str]) -> bool:
    tainted = _tainted(nodes, sources)
    return any(_names(each) & tainted for node in nodes for each in _deciding(node))


def _only_raised(nodes: list[ast.AST]) -> set[str]:
    """The names that are added to, and never taken from."""
    raised, lowered = set[str](), set[str]()
    for node in nodes:
        if isinstance(node, ast.AugAssign):
            names, operation = _targets(node.target), node.op
        elif isinstance(node, ast.Assign) and isinstance(node.value, ast.BinOp):
            names = _targets(node.targets[0]) & _names(node.value)
            operation = node.value.op
        else:
            continue
        (raised if isinstance(operation, ast.Add) else lowered).update(names)
    return raised - lowered


def _names(node: ast.AST) -> set[str]:
    found = (getattr(n, "id", getattr(n, "attr", "")) for n in ast.walk(node))
    return set(filter(None, found))


def _targets(node: ast.AST) -> set[str]:
    """The last name of what is assigned or called: ``c`` of ``a.b.c[i]``."""
    if isinstance(node, ast.Subscript | ast.Starred):
        return _targets(node.value)
    if isinstance(node, ast.Tuple | ast.List):
        return {name for each in node.elts for name in _targets(each)}
    return {getattr(node, "id", getattr(node, "attr", ""))} - {""}


def _counters(node: ast.AST) -> set[str]:
    if isinstance(node, ast.Global | ast.Nonlocal):
        return set(node.names)
    if isinstance(node, ast.AugAssign) and not isinstance(node.target, ast.Name):
        return _targets(node.target)
    if isinstance(node, ast.Assign):  # as in self.count = self.count + 1
        shared = (each for each in node.targets if not isinstance(each, ast.Name))
        return {name for each in shared for name in _targets(each)} & _names(node.value)
    return set()


def _flows(node: ast.AST, functions: dict[str, ast.FunctionDef]) -> Iterator[Flow]:
    if isinstance(node, ast.Assign):
        yield _names(node.value), {n for each in node.targets for n in _targets(each)}
    elif isinstance(node, ast.AugAssign | ast.AnnAssign | ast.NamedExpr) and node.value:
        yield _names(node.value), _targets(node.target)
    elif isinstance(node, ast.FunctionDef):
        results = (each for each in ast.walk(node) if isinstance(each, ast.Return))
        yield {name for each in results for name in _names(each)}, {node.name}
    elif isinstance(node, ast.Call):
        for name in _targets(node.func) & functions.keys():
            arguments = functions[name].args
            own = [
                each.arg for each in arguments.args if each.arg not in ("self", "cls")
            ]
            pairs = zip(node.args, own, strict=False)
            yield from ((_names(value), {target}) for value, target in pairs)
            yield from (
                (_names(each.value), {each.arg or ""}) for each in node.keywords
            )


def _deciding(node: ast.AST) -> list[ast.expr]:
    """The expressions in a node that may decide where an entity goes, or for how long."""
    if isinstance(node, ast.If | ast.While | ast.IfExp):
        return [node.test]
    if isinstance(node, ast.For):
        return [node.iter]
    if isinstance(node, ast.Match):
        return [node.subject]
    if isinstance(node, ast.Call) and _targets(node.func) & _DECIDING:
        return [*node.args, *(each.value for each in node.keywords)]
    return []
