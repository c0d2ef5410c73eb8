"""The user's ``cost`` and ``where``, which are Python functions, as linear rows."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from desim.core.types import Array
from desim.optimize.space.coders import PermutationCoder
from desim.optimize.space.coding import CodedSpace
from surrogate.encoding.where_rule import Term, WhereRule
from surrogate.search.milp.formulation import Formulation
from surrogate.search.milp.program import Affine

MAX_LEVELS = 300  # of a whole number whose cost is not linear
MAX_PATHS = 500
_CLEARANCE = 1e-7  # kept from a bound on real numbers, for the solver's tolerance


@dataclasses.dataclass(frozen=True)
class SeparableCost:
    """A constant, a slope for each column, and for some a table of their values."""

    constant: float
    slopes: Array
    tables: Mapping[int, Array]
    low: Array

    @classmethod
    def probe(
        cls, space: CodedSpace, costs: Callable[[Array], Array], designs: Array
    ) -> SeparableCost | None:
        """Change one column at a time. None unless that explains all of ``designs``."""
        base, slopes, tables = designs[0], np.zeros(space.width), {}
        try:
            for j in _single_columns(space):
                count = space.high[j] - space.low[j] + 1
                count = int(count) if space.discrete[j] and count <= MAX_LEVELS else 2
                line = np.tile(base, (count, 1))
                line[:, j] = np.linspace(space.low[j], space.high[j], count)
                values = costs(space.snap(line))
                if _close(values, np.linspace(values[0], values[-1], count)):
                    span = space.high[j] - space.low[j]
                    slopes[j] = (values[-1] - values[0]) / span
                else:
                    tables[j] = values - values[0]
        except Exception:  # the cost may be undefined where ``where`` does not hold
            return None
        cost, truth = cls(0.0, slopes, tables, space.low), costs(designs)
        cost = dataclasses.replace(cost, constant=truth[0] - cost(designs[:1])[0])
        return cost if _close(cost(designs), truth) else None

    def __call__(self, designs: Array) -> Array:
        total = self.constant + designs @ self.slopes
        for j, table in self.tables.items():
            total += table[(designs[:, j] - self.low[j]).astype(int)]
        return total

    def explains(self, costs: Callable[[Array], Array], design: Array) -> bool:
        """Whether it is right about one more design."""
        return bool(np.isclose(self(design[None]), costs(design[None]), rtol=1e-7)[0])

    def row(self, form: Formulation) -> Affine:
        """The cost in a program."""
        total = form.codes.mapped(self.slopes, self.constant)
        for j, table in self.tables.items():
            total += form.levels(j).mapped(table)
        return total


def _single_columns(space: CodedSpace) -> Iterator[int]:
    for name, coder in space.coders.items():
        if not isinstance(coder, PermutationCoder):
            yield from (j for j in np.r_[space.columns[name]].tolist() if space.free[j])


def _close(a: Array, b: Array) -> bool:
    with np.errstate(invalid="ignore"):
        return bool(np.isfinite(a).all() and abs(a - b).max() <= 1e-9 * abs(b).max())


def impose_where(form: Formulation) -> None:
    """Add the linear tests of ``where``. Others are left out, which only allows more."""
    space, program = form.space, form.program
    paths = [] if space.where is None else _linear_paths(space)
    if not paths or not all(paths):
        return
    chosen = program.binaries(len(paths))
    program.require(chosen.mapped(np.ones(len(paths))), low=1, high=1)
    for i, path in enumerate(paths):
        table = np.array(path)
        rows = form.codes.mapped(table[:, :-1], table[:, -1])
        most = np.maximum(table[:, :-1] * space.low, table[:, :-1] * space.high)
        most = np.maximum(most.sum(axis=1) + table[:, -1], 0)
        program.require(rows + chosen[i].mapped(most[:, None]), high=most)


def _linear_paths(space: CodedSpace) -> list[list[Array]]:
    """For each way to pass, rows (weights, constant) whose values must be at most 0."""
    paths: list[list[Array]] = []
    for list_integers in (False, True):  # a whole number times a real one needs a list
        rule = WhereRule.record(space, list_integers=list_integers)
        if rule is None or len(rule.paths) > MAX_PATHS:
            break
        tests = [[_rows(test, space) for test in path] for path in rule.paths]
        paths = [[row for rows in path for row in rows] for path in tests]
        if all(map(all, tests)):
            break
    return paths


def _rows(test: Term, space: CodedSpace) -> list[Array]:
    """A comparison as rows that are at most 0; none if it is not linear."""
    name, row = test[0], _linear(["sub", *test[1:]], space.width)
    if row is None or name == "ne":
        return []
    row = -row if name in ("ge", "gt") else row
    size = float(np.abs(row[:-1]) @ (space.high - space.low)) or 1.0
    if name == "eq":
        return [row / size, -row / size]
    if row[:-1][space.continuous].any():
        row[-1] += _CLEARANCE * size
    elif name in ("lt", "gt"):
        row[-1] += _CLEARANCE * size if (row % 1).any() else 1
    return [row / np.abs(row[:-1]).max() if row[:-1].any() else row]


def _linear(term: Term, width: int) -> Array | None:
    """A term's weight for each column and then its constant, or None."""
    if not isinstance(term, list):
        return np.append(np.zeros(width), term)
    if term[0] == "x":
        return np.eye(1, width + 1, term[1])[0]
    if len(term) != 3:
        return None
    a, b = _linear(term[1], width), _linear(term[2], width)
    if a is None or b is None:
        return None
    if term[0] in ("add", "sub"):
        return a + b if term[0] == "add" else a - b
    if term[0] == "mul" and not a[:-1].any():
        return a[-1] * b
    if term[0] in ("mul", "truediv") and not b[:-1].any():
        return a * b[-1] if term[0] == "mul" else a / b[-1]
    return None


def columns_read(space: CodedSpace, design: Array) -> list[int]:
    """The columns that ``where`` looks at for a design: no other can change its result."""
    assert space.where is not None
    watched = _Watched(space.params(design))
    try:
        space.where(watched)  # type: ignore[arg-type]
    except Exception:  # it insists on a real dict
        watched.read.update(space.variables)
    columns = (j for name in sorted(watched.read) for j in np.r_[space.columns[name]])
    return [j for j in columns if space.free[j]]


class _Watched(Mapping[str, Any]):
    def __init__(self, params: Mapping[str, Any]) -> None:
        self.params, self.read = params, set[str]()

    def __getitem__(self, name: str) -> Any:
        value = self.params[name]
        self.read.add(name)
        return value

    def __iter__(self) -> Iterator[str]:
        return iter(self.params)

    def __len__(self) -> int:
        return len(self.params)
