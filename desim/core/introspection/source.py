"""Digests of the user's source code that ignore comments, docstrings and layout.

They are the same in every version of Python, which a digest of bytecode is not.
"""

from __future__ import annotations

import ast
import functools
import hashlib
import linecache
import os
import types
import warnings
from collections.abc import Iterator
from typing import Any

from desim.core.introspection.user_code import code_text

_Function = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda


def text_digest(text: str) -> str:
    """A digest of any text."""
    data = text.encode(errors="backslashreplace")
    return hashlib.blake2b(data, digest_size=16).hexdigest()


def parsed(source: str | bytes) -> ast.Module | None:
    """The syntax tree of some source, or None if it is not valid Python."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source)
    except (SyntaxError, ValueError, RecursionError):
        return None


def syntax_digest(tree: ast.AST | list[ast.stmt]) -> str:
    """A digest of a tree.

    >>> syntax_digest(parsed("x=(1)  # one")) == syntax_digest(parsed("x = 1"))
    True
    """
    return text_digest(ascii(_syntax(tree)))


def code_digest(code: types.CodeType, blanks: tuple[Any, ...] = ()) -> str:
    """A digest of a function's whole code: of its source, or else of its bytecode.

    A literal that is among ``blanks`` counts only by its position there.
    """
    return _code_digest(code, code.co_filename, tuple(map(repr, blanks)))


def function_tree(code: types.CodeType) -> ast.AST | None:
    """A function's source, unless it has none, or its file no longer holds that code."""
    return _function_tree(code, code.co_filename)


@functools.lru_cache(maxsize=4096)
def _code_digest(code: types.CodeType, file: str, blanks: tuple[str, ...]) -> str:
    tree = _function_tree(code, file)
    if tree is not None:
        return text_digest(ascii(_syntax(tree, blanks)))
    constants = [
        [blanks.index(repr(each))] if repr(each) in blanks else each
        for each in code.co_consts
    ]
    return text_digest(code_text(code.replace(co_consts=tuple(constants))))


@functools.lru_cache(maxsize=4096)
def _function_tree(code: types.CodeType, file: str) -> ast.AST | None:
    linecache.checkcache(file)
    functions, compiled = _functions_in("".join(linecache.getlines(file)))
    if os.path.isfile(file):  # unlike a notebook's cell, it may have been edited since
        same = compiled.get(code_text(code), [])
        if not same:
            return None
        code = min(same, key=lambda c: abs(c.co_firstlineno - code.co_firstlineno))
    # Of several lambdas on a line, it is the innermost that holds all the instructions.
    places = [(p[0], p[2]) for p in code.co_positions() if p[2] != p[3] and p[0]]
    found = [
        node
        for node in functions.get(code.co_firstlineno, [])
        if getattr(node, "name", "<lambda>") == code.co_name
        and (not isinstance(node, ast.Lambda) or _holds(node, places))
    ]
    return found[-1] if found and (places or len(found) == 1) else None


@functools.lru_cache(maxsize=64)
def _functions_in(
    source: str,
) -> tuple[dict[int, list[_Function]], dict[str, list[types.CodeType]]]:
    """A file's functions by their first lines, and its code objects by ``code_text``."""
    functions: dict[int, list[_Function]] = {}
    compiled: dict[str, list[types.CodeType]] = {}
    tree = parsed(source) or ast.Module([], [])
    for node in ast.walk(tree):
        if isinstance(node, _Function):
            first = [*getattr(node, "decorator_list", []), node][0]
            functions.setdefault(first.lineno, []).append(node)
    try:
        with warnings.catch_warnings(action="ignore"):
            whole = compile(tree, "", "exec", dont_inherit=True)
    except SyntaxError:  # a cell may have `await` at its top level
        return functions, compiled
    for code in _code_inside(whole):
        compiled.setdefault(code_text(code), []).append(code)
    return functions, compiled


def _code_inside(code: types.CodeType) -> Iterator[types.CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield constant
            yield from _code_inside(constant)


def _holds(node: ast.Lambda, places: list[tuple[Any, Any]]) -> bool:
    start, end = (node.lineno, node.col_offset), (node.end_lineno, node.end_col_offset)
    return all(start <= place < end for place in places)


def _syntax(node: Any, blanks: tuple[str, ...] = ()) -> Any:
    """A tree without docstrings, or the empty fields that newer Pythons add."""
    if isinstance(node, list):
        return [_syntax(item, blanks) for item in node if not _is_docstring(item)]
    if not isinstance(node, ast.AST):
        return node
    if isinstance(node, ast.Constant) and repr(node.value) in blanks:
        return blanks.index(repr(node.value))
    fields = [(k, v) for k, v in ast.iter_fields(node) if v is not None and v != []]
    return type(node).__name__, [
        (name, _syntax(value, blanks)) for name, value in fields
    ]


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
