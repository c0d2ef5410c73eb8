"""Watching the numbers in a model's code during a run, and changing some of them."""

from __future__ import annotations

import ast
import contextlib
import math
import numbers
import os
import re
import threading
from collections.abc import Collection, Iterator, Mapping, ValuesView
from typing import Any, NamedTuple

import numpy as np

from desim.tracing.recording.entities.loop_syntax import called, last_name

PROBE = "__desim_probe__"  # the name of what each expression's value goes through
FEW = 12  # distinct values of an expression, or numbers in a table, that are kept
LITERAL, CALL, READ = "literal", "call", "read"

_NOW = threading.local()
_SEEDING = re.compile(r"(?i:seed)|default_rng|\bRandom(State)?\b")
_TABLES: tuple[type, ...] = (list, tuple, dict, type({}.values()))


class Term(NamedTuple):
    """A literal, a call or a variable that is read, in the user's source.

    Attributes:
        is_quantity: False for a 1 that is no factor, divisor or item, as in ``n += 1``.
        counts_users: Whether it is compared with the number of a Resource's users.
    """

    file: str
    line: int
    column: int
    text: str
    kind: str
    is_quantity: bool
    counts_users: bool

    def __str__(self) -> str:
        return f"{self.text!r} in line {self.line} of {self.file}"


_TERMS: dict[str, Term] = {}  # by the key that routed code passes

Changes = Mapping[Term, Collection[float] | None]  # those values, or all
SHORTER: Collection[float] = ()  # the change that leaves out the last item of a list


class Stop(BaseException):
    """Ends a trial, past any ``except Exception`` in the model."""


class NumberProbe:
    """Notes the values of each term, and changes those in ``changes``.

    Attributes:
        values: The first distinct numbers that each expression has given.
        tables: The expressions that gave several numbers at once.
        collections: Those that gave a list or a dict.
        calls: How many values have passed.
    """

    def __init__(self, changes: Changes, most_calls: float = math.inf) -> None:
        self.values: dict[Term, set[float]] = {}
        self.tables: set[Term] = set()
        self.collections: set[Term] = set()
        self.calls, self.most_calls = 0, most_calls
        self._changes = {each: (changes[each], i) for i, each in enumerate(changes)}
        self._done: set[str] = set()  # unchanged, and enough has been seen of them

    def __call__(self, key: str, value: Any) -> Any:
        """The value to use in place of the one that was computed."""
        self.calls += 1
        if self.calls > self.most_calls:  # a changed number may make a loop endless
            raise Stop
        if key in self._done:
            return value
        change = self._changes.get(term := _TERMS[key])
        if type(value) in _TABLES:
            self.collections.add(term)
            if change and change[0] is SHORTER:
                return type(value)(list(getattr(value, "items", value.__iter__)())[:-1])
        found = [value] if type(value) in (int, float) else _numbers_in(value)
        if not found:
            return value
        if len(seen := self.values.setdefault(term, set())) <= FEW:
            seen.update(found)
            if found[0] is not value:
                self.tables.add(term)
        if change:
            return _changed(value, *change)
        if len(seen) > FEW or term.kind == LITERAL:
            self._done.add(key)
        return value

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Have the code that runs in this block use the probe."""
        outer, _NOW.probe = active_probe(), self
        try:
            yield
        finally:
            _NOW.probe = outer


def active_probe() -> NumberProbe | None:
    """That of the trial which this thread is running, if any."""
    return getattr(_NOW, "probe", None)


def probed(key: str, value: Any) -> Any:
    """What routed code calls. Another thread, or a later run, gets the value as it is."""
    probe = getattr(_NOW, "probe", None)
    return value if probe is None else probe(key, value)


def route_numbers(tree: ast.Module, path: str) -> ast.Module:
    """Make each expression that may be a number pass its value through ``PROBE``."""
    file, found = os.path.basename(path), []
    for holder, field, index, node in _slots(tree):
        if kind := _kind(node, holder):
            term = Term(
                *(file, node.lineno, node.col_offset, ast.unparse(node)[:60], kind),
                kind != LITERAL or _is_quantity(node, holder),
                isinstance(holder, ast.Compare) and _counts_users(holder, node),
            )
            _TERMS[key := repr(tuple(term))] = term
            found.append((holder, field, index, node, key))
    for holder, field, index, node, key in found:
        call = ast.Call(ast.Name(PROBE, ast.Load()), [ast.Constant(key), node], [])
        ast.copy_location(call, node)
        if index is None:
            setattr(holder, field, call)
        else:
            getattr(holder, field)[index] = call
    return ast.fix_missing_locations(tree)


def _slots(holder: ast.AST) -> Iterator[tuple[ast.AST, str, int | None, Any]]:
    """Each node with its place, but for seeds, indices, exponents, digits and the like."""
    names = [called(holder), getattr(holder, "arg", None) or ""]
    if _SEEDING.search(
        " ".join([*names, *map(last_name, getattr(holder, "targets", ()))])
    ):
        return
    for field, value in ast.iter_fields(holder):
        is_power = isinstance(getattr(holder, "op", None), ast.Pow) and field == "right"
        if (is_power and type(value) is ast.Constant) or field in (
            "slice",
            "pattern",
            "annotation",
            "returns",
        ):
            continue
        children = enumerate(value) if isinstance(value, list) else [(None, value)]
        for index, node in children:
            is_digits = called(holder) == "round" and field == "args" and index
            if isinstance(node, ast.AST) and not is_digits:
                yield holder, field, index, node
                yield from _slots(node)


def _kind(node: ast.AST, holder: ast.AST) -> str | None:
    is_owner = isinstance(holder, ast.Attribute | ast.Subscript | ast.Expr)
    if isinstance(node, ast.Constant):
        return LITERAL if type(node.value) in (int, float) else None
    if is_owner or getattr(holder, "func", None) is node:
        return None
    if isinstance(
        node, ast.Call
    ):  # a class makes no number; desim's own calls add none
        name = called(node)
        return None if name[:1].isupper() or name.startswith("__") else CALL
    return (
        READ
        if isinstance(getattr(node, "ctx", None), ast.Load)
        and (isinstance(node, ast.Name | ast.Attribute | ast.Subscript))
        else None
    )


def _is_quantity(literal: Any, holder: ast.AST) -> bool:
    if literal.value != 1:
        return True
    if isinstance(holder, ast.List | ast.Tuple):  # of scenarios, such as [10, 5, 1]
        return len(holder.elts) > 1 and all(
            type(e) is ast.Constant for e in holder.elts
        )
    operator = getattr(holder, "op", None)
    is_divisor = getattr(holder, "left", None) is not literal
    return isinstance(operator, ast.Mult) or (
        isinstance(operator, ast.Div) and is_divisor
    )


def _counts_users(test: ast.Compare, node: ast.AST) -> bool:
    sides = (side for side in (test.left, *test.comparators) if side is not node)
    parts = [part for side in sides for part in ast.walk(side)]
    functions = [part.func for part in parts if isinstance(part, ast.Call)]
    return any(
        getattr(part, "attr", "") in ("count", "users") and part not in functions
        for part in parts
    )


def _is_number(value: Any) -> bool:
    return (
        issubclass(type(value), int | float | np.number)
        and (
            isinstance(value, numbers.Real)
            and type(value).__module__ in ("builtins", "numpy")
        )
        and type(value) is not bool
    )


def _numbers_in(value: Any) -> list[Any]:
    """A number itself, the first of an array, or those of a small list or dict."""
    kind = type(value)
    if kind is np.ndarray and value.dtype.kind in "iuf":
        return list(value.flat[: FEW + 1])
    if kind in _TABLES and len(value) <= FEW:
        return list(filter(_is_number, value.values() if kind is dict else value))
    return [value] if _is_number(value) else []


def _changed(value: Any, only: Collection[float] | None, rank: int) -> Any:
    """Other numbers. Each place has its own step, so that two changes do not cancel."""
    if type(value) is np.ndarray:
        step = 1 + rank % 7 if value.dtype.kind in "iu" else -value * _share(rank)
        return value + step * (True if only is None else np.isin(value, list(only)))
    if type(value) is dict:
        return dict(zip(value, _changed(value.values(), only, rank), strict=True))
    if type(value) in _TABLES:
        items = [_changed(v, only, rank) if _is_number(v) else v for v in value]
        return items if isinstance(value, ValuesView) else type(value)(items)
    if only is not None and value not in only:
        return value
    if isinstance(value, int | np.integer):
        return value + 1 + rank % 7
    return value * (1 - _share(rank))


def _share(rank: int) -> float:
    return 0.2 + rank % 11 / 50
