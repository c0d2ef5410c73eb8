"""The results that a script never names, but only prints: ``print("Mean", mean(waits))``."""

from __future__ import annotations

import ast
import collections
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from desim.wrapping.outputs import MAX_CALLS, numbers_in
from desim.wrapping.syntax.name_uses import (
    dotted,
    last_part,
    reads_wall_clock,
    wall_clock_names,
)

PRINTED = "__desim_printed__"  # the builtin that each printed value goes through
MOST_WORDS = 8  # of a caption

_PRINTERS = {"print", "pprint", "info", "debug", "write", "write_text", "writerow"}
_PLACEHOLDER = re.compile(r"%[-+ #0-9.]*[a-zA-Z]|\{[^{}]*\}")

# A text, or an expression whose value is shown at that place in a line.
Piece = str | ast.expr


class PrintedNumbers:
    """The numbers that one run printed, by the names that ``route_printed`` gave them."""

    def __init__(self) -> None:
        self._values: dict[str, list[Any]] = collections.defaultdict(list)

    def add(self, name: str, value: Any) -> None:
        """Keep the numbers in a value, as they are now."""
        for key, numbers in numbers_in({name: value}).items():
            self._values[key].append(numbers)

    def outputs(self) -> dict[str, Any]:
        """Each number. One that was printed repeatedly is ``name[0]``, ... and ``name[:]``."""
        found = {}
        for name, values in self._values.items():
            if len(values) == 1:
                found[name] = values[0]
                continue
            if len(values) <= MAX_CALLS:
                found |= {f"{name}[{i}]": value for i, value in enumerate(values)}
            if not any(map(np.ndim, values)):
                found[f"{name}[:]"] = np.array(values)
        return found


def route_printed(tree: ast.Module, prefix: str) -> ast.Module:
    """Make each value that is printed outside a process pass through ``PRINTED``.

    It is named after the text before it, or else after the variables that it comes from.

    >>> line = ast.parse("print(f'Mean wait: {sum(w) / n:.2f}', max(w))")
    >>> print(ast.unparse(route_printed(line, "")).replace(PRINTED, "P"))
    print(f"Mean wait: {P('mean_wait', sum(w) / n):.2f}", P('mean_wait_max_w', max(w)))
    """
    timings = set(map(last_part, wall_clock_names(tree)))
    names: dict[ast.AST, str] = {}
    counts = collections.Counter[str]()
    for call, in_loop in _prints(tree, in_loop=False):
        for value, name in _captioned(_filled(call.args)):
            # Such a variable is an output already; in a loop only its last value is.
            is_known = isinstance(value, ast.Name) and not in_loop
            if not (is_known or reads_wall_clock(value, timings)):
                counts[name] += 1
                names[value] = prefix + name + f"_{counts[name]}" * (counts[name] > 1)

    class Rewrite(ast.NodeTransformer):
        def visit(self, node: Any) -> Any:
            if node not in names:
                return self.generic_visit(node)
            hook, name = ast.Name(PRINTED, ast.Load()), ast.Constant(names[node])
            return ast.copy_location(ast.Call(hook, [name, node], []), node)

    return ast.fix_missing_locations(Rewrite().visit(tree))


def _prints(node: ast.AST, *, in_loop: bool) -> Iterator[tuple[ast.Call, bool]]:
    """The calls that print, and whether each is in a loop."""
    if isinstance(node, ast.FunctionDef):
        own = (part for line in node.body for part in _without_functions(line))
        if any(isinstance(part, ast.Yield | ast.YieldFrom) for part in own):
            return
    if isinstance(node, ast.Call) and last_part(dotted(node.func)) in _PRINTERS:
        yield node, in_loop
        return
    in_loop |= isinstance(node, ast.For | ast.While)
    for child in ast.iter_child_nodes(node):
        yield from _prints(child, in_loop=in_loop)


def _without_functions(node: ast.AST) -> Iterator[ast.AST]:
    if not isinstance(node, ast.FunctionDef):
        yield node
        for child in ast.iter_child_nodes(node):
            yield from _without_functions(child)


def _filled(arguments: list[ast.expr]) -> list[Piece]:
    """The pieces of several arguments, of which the first may have places for the rest."""
    first = _text(arguments[0]) if arguments else None
    texts = _PLACEHOLDER.split(first) if first else []
    if len(texts) != len(arguments):
        return [piece for argument in arguments for piece in _pieces(argument)]
    pairs = zip(texts, arguments[1:], strict=False)
    return [piece for text, value in pairs for piece in (text, *_pieces(value))]


def _pieces(node: ast.expr) -> list[Piece]:
    match node:
        case ast.Constant(value):
            return [value] if isinstance(value, str) else []
        case ast.Starred():
            return []
        case ast.JoinedStr(parts) | ast.List(parts) | ast.Tuple(parts):
            return [piece for part in parts for piece in _pieces(part)]
        case ast.FormattedValue(value) | ast.Call(
            ast.Name("str" | "format"), [value, *_]
        ):
            return _pieces(value)
        case ast.Call(ast.Attribute(template, "format"), values, keywords):
            return _filled([template, *values, *(each.value for each in keywords)])
        case ast.BinOp(template, ast.Mod(), values) if _has_text(template):
            is_tuple = isinstance(values, ast.Tuple)
            return _filled([template, *(values.elts if is_tuple else [values])])  # type: ignore[attr-defined]
        case ast.BinOp(left, ast.Add(), right) if _has_text(left) or _has_text(right):
            return _pieces(left) + _pieces(right)
    return [node]


def _text(node: ast.expr) -> str | None:
    match node:
        case ast.Constant(str(text)) | ast.JoinedStr([ast.Constant(str(text))]):
            return text
    return None


def _has_text(node: ast.expr) -> bool:
    return _pieces(node) != [node] and not (
        isinstance(node, ast.Constant | ast.List | ast.Tuple) and _text(node) is None
    )


def _captioned(pieces: list[Piece]) -> Iterator[tuple[ast.expr, str]]:
    """Each value of a line, and its name. One with no caption borrows the one before."""
    caption, text = list[str](), ""
    for piece in pieces:
        if isinstance(piece, str):
            text += f" {piece}"
            continue
        if re.search(r"[^\W\d]{3}", text) or (_words(text) and not caption):
            words = caption = _words(text)
        else:
            words = caption + _words(ast.unparse(piece))
        words = words or _words(ast.unparse(piece))
        name, text = "_".join(words[:MOST_WORDS]), ""
        yield piece, name if name.isidentifier() else f"value_{name}"


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.lower())
