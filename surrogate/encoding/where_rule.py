"""A ``where`` function as data, so that a file can hold it and a solver can read it.

The function is called with symbolic numbers, which record the arithmetic that
is done to them. Each comparison is answered yes on one call and no on another, until
every path through the function is known.
"""

from __future__ import annotations

import json
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from desim.core.types import Array
from desim.optimize.space.coders import (
    NumberCoder,
    PermutationCoder,
    RealCoder,
    SubsetCoder,
)
from desim.optimize.space.coding import CodedSpace

MAX_PATHS = 5_000
MAX_TESTS = 500  # on one path
CHECKED_DESIGNS = 500

# A number, ["x", column] for a column of the design, or [operation, *terms].
Term = Any

_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod")
_BY_NUMPY = ("sqrt", "exp", "log")  # numpy calls an object's method of that name
_COMPARISONS = {"le": "gt", "gt": "le", "ge": "lt", "lt": "ge", "eq": "ne", "ne": "eq"}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in (*_ARITHMETIC, *_COMPARISONS)},
    **{name: getattr(math, name) for name in ("pow", "ceil", "floor", *_BY_NUMPY)},
}


class WhereRule:
    """A design is allowed if it passes all the tests of any one of ``paths``.

    >>> from desim import Real
    >>> space = CodedSpace({"a": Real(0, 9)}, lambda p: 2 * p["a"] <= 5)
    >>> WhereRule.record(space).paths
    [[['le', ['mul', 2.0, ['x', 0]], 5.0]]]
    """

    def __init__(self, paths: Sequence[Sequence[Term]]) -> None:
        self.paths = paths
        self._tests = [[_function(test) for test in path] for path in paths]

    def __call__(self, design: Array) -> bool:
        x = design.tolist()
        return any(all(test(x) for test in path) for path in self._tests)

    @classmethod
    def record(
        cls, space: CodedSpace, *, list_integers: bool = False
    ) -> WhereRule | None:
        """The space's ``where``, or None if it cannot be followed.

        With ``list_integers`` each value of an integer gets a path of its own, so the
        function may do anything with it.
        """
        try:
            rule = cls(_allowed_paths(space, list_integers))
            designs = _test_designs(space)
            if np.array_equal([rule(d) for d in designs], space.allows(designs)):
                return rule
        except Exception:  # whatever the user's code does with a symbolic value
            pass
        return None if list_integers else cls.record(space, list_integers=True)


def _function(term: Term) -> Callable[[list[float]], Any]:
    if not isinstance(term, list):
        return lambda x: term
    if term[0] == "x":
        return operator.itemgetter(term[1])
    operation, (first, *rest) = _OPERATIONS[term[0]], map(_function, term[1:])
    if not rest:
        return lambda x: operation(first(x))
    (second,) = rest
    return lambda x: operation(first(x), second(x))


def _test_designs(space: CodedSpace) -> Array:
    """Designs on both sides of the rule, even if it allows few."""
    rng = np.random.default_rng(0)
    unlimited = CodedSpace(space.variables)
    return np.vstack([each.draw(CHECKED_DESIGNS, rng) for each in (unlimited, space)])


def _allowed_paths(space: CodedSpace, list_integers: bool) -> list[list[Term]]:
    assert space.where is not None
    allowed: list[list[Term]] = []
    waiting: list[list[int]] = [[]]
    for _ in range(MAX_PATHS):
        path = _Path(waiting.pop(), waiting)
        if space.where(_Params(space, path, list_integers)):  # type: ignore[arg-type]
            allowed.append(path.tests)
        if not waiting:
            return allowed
    raise OverflowError("too many paths")


class _Path:
    """One call of the function: it repeats some branches, and queues the others."""

    def __init__(self, branches: list[int], waiting: list[list[int]]) -> None:
        self.branches, self.waiting = branches, waiting
        self.tests: list[Term] = []
        self._taken: dict[str, int] = {}

    def fork(self, question: Term, ways: int, test: Callable[[int], Term]) -> int:
        """Take one of some ways, and the same one whenever the question comes again."""
        key, depth = json.dumps(question), len(self._taken)
        if key not in self._taken:
            if depth > MAX_TESTS or ways > MAX_PATHS:
                raise OverflowError("too many paths")
            if depth == len(self.branches):
                self.waiting += [[*self.branches, way] for way in range(1, ways)]
                self.branches.append(0)
            self._taken[key] = self.branches[depth]
            self.tests.append(test(self.branches[depth]))
        return self._taken[key]

    def compare(self, name: str, *terms: Term) -> bool:
        both = [name, *terms], [_COMPARISONS[name], *terms]
        return not self.fork(both[0], 2, both.__getitem__)

    def one_of(self, term: Term, values: Sequence[int]) -> int:
        return values[self.fork(term, len(values), lambda k: ["eq", term, values[k]])]


class _Number:
    """A symbolic number, which holds the term that it equals."""

    def __init__(self, term: Term, path: _Path) -> None:
        self.term, self.path = term, path

    def __neg__(self) -> _Number:
        return _Number(["sub", 0.0, self.term], self.path)

    def __abs__(self) -> _Number:
        return self if self.path.compare("ge", self.term, 0.0) else -self

    def __bool__(self) -> bool:
        return self.path.compare("ne", self.term, 0.0)

    __hash__ = None  # type: ignore[assignment]


def _method(name: str, *, reflected: bool = False) -> Callable[..., Any]:
    def method(self: _Number, *others: Any) -> Any:
        if others and isinstance(others[0], np.ndarray):
            return NotImplemented  # numpy then calls this for each element
        terms = [self.term]
        terms += [o.term if isinstance(o, _Number) else float(o) for o in others]
        if name in _COMPARISONS:
            return self.path.compare(name, *terms)
        return _Number([name, *terms[:: -1 if reflected else 1]], self.path)

    return method


for _name in _OPERATIONS:
    setattr(_Number, _name if _name in _BY_NUMPY else f"__{_name}__", _method(_name))
for _name in (*_ARITHMETIC, "pow"):
    setattr(_Number, f"__r{_name}__", _method(_name, reflected=True))


class _Subset:
    """A symbolic subset. Its size and single members take few paths to tell."""

    def __init__(self, items: Sequence[Any], first: int, path: _Path) -> None:
        self.items, self.first, self.path = items, first, path

    def __contains__(self, item: Any) -> bool:
        if item not in self.items:
            return False
        term = ["x", self.first + self.items.index(item)]
        return bool(self.path.one_of(term, (0, 1)))

    def __iter__(self) -> Iterator[Any]:
        return (item for item in self.items if item in self)

    def __len__(self) -> int:
        total: Term = 0.0
        for i in range(len(self.items)):
            total = ["add", total, ["x", self.first + i]]
        return self.path.one_of(total, range(len(self.items) + 1))

    def __eq__(self, other: object) -> bool:
        return tuple(iter(self)) == other


class _Params(Mapping[str, Any]):
    """The symbolic variables. Only those that are read add paths."""

    def __init__(self, space: CodedSpace, path: _Path, list_integers: bool) -> None:
        self.space, self.path = space, path
        self.followed: type[NumberCoder] = RealCoder if list_integers else NumberCoder

    def __getitem__(self, name: str) -> Any:
        coder, first = self.space.coders[name], self.space.columns[name].start
        terms = [["x", first + i] for i in range(coder.width)]
        if isinstance(coder, SubsetCoder):
            return _Subset(coder.items, first, self.path)
        if isinstance(coder, self.followed):
            numbers = [_Number(term, self.path) for term in terms]
            return numbers[0] if coder.size is None else np.array(numbers)
        code: list[int] = []
        for term, (low, high) in zip(terms, coder.limits.T.tolist(), strict=True):
            values: Sequence[int] = range(int(low), int(high) + 1)
            if isinstance(coder, PermutationCoder):
                values = [each for each in values if each not in code]
            code.append(self.path.one_of(term, values))
        return coder.decode(np.array(code, dtype=float))

    def __iter__(self) -> Iterator[str]:
        return iter(self.space.coders)

    def __len__(self) -> int:
        return len(self.space.coders)
