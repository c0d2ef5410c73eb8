"""Following a number through a model's source: its copies, arguments and returns.

Attributes, keys, globals and functions are matched by their last names, in every file.
So the flow that is found may be wider than the true one.
"""

from __future__ import annotations

import ast
import collections
import functools
import os
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator

from desim.core.introspection.source import parsed
from desim.tracing.parameters.model_files import Files
from desim.tracing.recording.entities.loop_syntax import called, last_name

Parts = Callable[[ast.AST], Iterable[ast.AST]]

_ONE_ITEM = ("get", "pop", "popleft", "append")


class DataFlow:
    """Where the values of some files' expressions come from, and where they go.

    A variable is a name. A local one, or what a function returns, is a pair. A formula
    such as ``len(staff)`` counts as one too, so that it is found if it is written again.

    Attributes:
        files, parents: The path of each node's file, and the node that holds it.
        copies: For each expression, the variables that get its value as it is.
    """

    def __init__(self, files: Files) -> None:
        self.files: dict[ast.AST, str] = {}
        self.parents: dict[ast.AST, ast.AST] = {}
        self.copies = collections.defaultdict[ast.AST, list[Hashable]](list)
        self._values = collections.defaultdict[Hashable, list[ast.AST]](list)
        self._reads = collections.defaultdict[Hashable, list[ast.AST]](list)
        self._callees = collections.defaultdict[str, list[ast.AST]](list)
        self._locals: dict[ast.AST, set[str]] = {}
        for path, text in files:
            for node in ast.walk(parsed(text) or ast.Pass()):
                self.files[node] = path
                self.parents.update(dict.fromkeys(ast.iter_child_nodes(node), node))
                if isinstance(node, ast.FunctionDef):
                    self._locals[node] = _locals(node)
                if isinstance(node, ast.FunctionDef | ast.ClassDef):
                    self._callees[node.name].append(node)
        for node in self.files:
            for variable, value in self._assignments(node):
                self.copies[value].append(variable)
                self._values[variable].append(value)
            if self._is_read(node) and (variable := self.variable(node)):
                self._reads[variable].append(node)
            if called(node) in self._callees:
                self._reads[(ast.Return, called(node))].append(node)

    def variable(self, node: ast.AST) -> Hashable:
        """The variable that an expression reads or sets; empty if it is none."""
        match node:
            case ast.Name(name):
                scopes = (
                    s for s in self.above(node) if name in self._locals.get(s, ())
                )
                return next(((scope, name) for scope in scopes), name)
            case ast.Subscript(holder) if last_name(node) == last_name(holder):
                return self.variable(holder)
            case ast.Call(ast.Attribute(_, "get"), [ast.Constant(str(key)), *_]):
                return key
            case ast.Call(ast.Attribute(holder, method)) if method in _ONE_ITEM:
                return self.variable(holder)
        if isinstance(node, ast.BinOp) or called(node) in (
            "len",
            "sum",
            *self._callees,
        ):
            return ast.unparse(node)
        return node.name if isinstance(node, ast.alias) else last_name(node)

    def origins(self, node: ast.AST, parts: Parts = lambda n: [n]) -> list[ast.AST]:
        """An expression, and those whose values reach it; also as one of its ``parts``."""
        found = list(parts(node))
        for each in found:
            values = self._values.get(self.variable(each), [])
            values = values + self._values.get((ast.Return, called(each)), [])
            found += (p for value in values for p in parts(value) if p not in found)
        return found

    def is_lost(self, node: ast.AST) -> bool:
        """Whether a value comes by a way that is not followed, such as in a tuple."""
        if isinstance(node, ast.Yield | ast.Starred) or called(node) == "getattr":
            return True
        variable = self.variable(node)
        if not isinstance(variable, tuple) or variable in self._values:
            return False
        function, name = variable
        is_called = (ast.Return, function.name) in self._reads
        return is_called or name not in _parameters(function)

    def reads(self, variables: Iterable[Hashable]) -> list[ast.AST]:
        """The expressions that read these variables."""
        return [
            n for each in dict.fromkeys(variables) for n in self._reads.get(each, ())
        ]

    def onward(
        self, nodes: Iterable[ast.AST], but: Collection[ast.AST] = ()
    ) -> list[ast.AST]:
        """Some expressions, and those that their values reach; none through ``but``."""
        found, seen = [node for node in nodes if node not in but], set[Hashable]()
        for each in found:
            variables = [v for v in self.copies.get(each, ()) if v not in seen]
            seen.update(variables)
            found += (node for node in self.reads(variables) if node not in but)
        return found

    def above(self, node: ast.AST) -> Iterator[ast.AST]:
        """The nodes that hold this one, from the nearest."""
        while node in self.parents:
            yield (node := self.parents[node])

    def calls(self, path: str, line: int | None) -> list[ast.Call]:
        """Those that begin in a line."""
        nodes = (node for node, file in self.files.items() if file == path)
        return [n for n in nodes if isinstance(n, ast.Call) and n.lineno == line]

    def place(self, node: ast.AST) -> str:
        """An expression and its line, in words."""
        line, file = getattr(node, "lineno", 0), os.path.basename(self.files[node])
        return f"{ast.unparse(node)!r} in line {line} of {file}"

    def _is_read(self, node: ast.AST) -> bool:
        """Whether a node's whole value is used, and not only one of its items."""
        parent = self.parents.get(node)
        is_part = (
            isinstance(parent, ast.Subscript) or getattr(parent, "func", 0) is node
        )
        is_load = isinstance(getattr(node, "ctx", ast.Load()), ast.Load)
        return is_load and not is_part and getattr(parent, "attr", "") not in _ONE_ITEM

    def _assignments(self, node: ast.AST) -> Iterator[tuple[Hashable, ast.AST]]:
        """The variables that a node sets, each with the expression that it gets."""
        match node:
            case ast.Assign(targets, value):
                for target in targets:
                    yield from self._paired(target, value)
            case ast.AnnAssign(target, _, ast.expr() as value) | (
                ast.NamedExpr(target, value) | ast.For(target, value)
            ):
                yield from self._paired(target, value)
            case ast.Dict(keys, values):
                for key, value in zip(keys, values, strict=True):
                    if isinstance(key, ast.Constant) and isinstance(key.value, str):
                        yield key.value, value
            case ast.alias(_, str(name)):
                yield name, node
            case ast.FunctionDef(_, arguments):
                last = [(node, each.arg) for each in reversed(arguments.args)]
                yield from zip(last, reversed(arguments.defaults), strict=False)
            case ast.Return(ast.expr() as value):
                own = next(s for s in self.above(node) if hasattr(s, "returns"))
                yield (ast.Return, getattr(own, "name", None)), value
            case ast.Call(_, arguments, keywords):
                for callee in self._callees.get(called(node), ()):
                    names = _parameters(callee)
                    yield from zip(names.values(), arguments, strict=False)
                    yield from (
                        (names[k.arg], k.value) for k in keywords if k.arg in names
                    )

    def _paired(
        self, target: ast.AST, value: ast.AST
    ) -> Iterator[tuple[Hashable, ast.AST]]:
        if isinstance(target, ast.Tuple):
            values = value.elts if isinstance(value, ast.Tuple) else []
            for pair in zip(target.elts, values, strict=False):
                yield from self._paired(*pair)
        elif variable := self.variable(target):
            yield variable, value


@functools.lru_cache(maxsize=16)
def data_flow(files: Files) -> DataFlow:
    """That of these files, which is worked out once."""
    return DataFlow(files)


def _locals(function: ast.FunctionDef) -> set[str]:
    bound, outer, nodes = set(), set(), list(ast.iter_child_nodes(function))
    for node in nodes:
        if not isinstance(node, ast.FunctionDef | ast.ClassDef):
            nodes += ast.iter_child_nodes(node)
        match node:
            case ast.arg(name) | ast.Name(name, ast.Store()):
                bound.add(name)
            case ast.Global(names) | ast.Nonlocal(names):
                outer.update(names)
    return bound - outer


def _parameters(callee: ast.AST) -> dict[str | None, Hashable]:
    """The variables that a call sets: a function's arguments, or a class's fields."""
    if isinstance(callee, ast.FunctionDef):
        given = callee.args.posonlyargs + callee.args.args + callee.args.kwonlyargs
        return {a.arg: (callee, a.arg) for a in given if a.arg not in ("self", "cls")}
    fields: dict[str | None, Hashable] = {}
    for member in ast.iter_child_nodes(callee):
        if isinstance(member, ast.FunctionDef) and member.name == "__init__":
            return _parameters(member)
        if isinstance(member, ast.AnnAssign):
            fields[last_name(member.target)] = last_name(member.target)
    return fields
