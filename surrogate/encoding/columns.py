"""Rows of named numbers as a standardised matrix, with the range seen in training."""

from __future__ import annotations

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.core.types import Array
from surrogate.encoding.domain import OutOfRange
from surrogate.encoding.parameters import CODE, Row
from surrogate.encoding.subsets import item_columns, out_of_order, ranked

MAX_COLUMNS = 10_000

FormsOf = Callable[[str, Array], Sequence[str]]

_FORMS: dict[str, Callable[[Array, Any], Array]] = {
    "plain": lambda x, unit: x,
    "log": lambda x, unit: np.log(np.maximum(x, 1e-3 * unit)),
    "reciprocal": lambda x, unit: 1 / np.maximum(x, 0.25 * unit),
    "asinh": lambda x, unit: np.arcsinh(x / unit),
    "present": lambda x, unit: 1.0 * ~np.isnan(x),
}


@dataclasses.dataclass(frozen=True)
class Columns:
    """How to turn rows into features. Every field is JSON data.

    Attributes:
        names: The names that training saw. The next four lists follow them.
        low, high: The range seen.
        slack: How far beyond that range still counts as inside.
        optional: Whether some rows lacked the name.
        features: Each one's column, form, unit, mean and standard deviation.
        two_levels: The columns that took only their lowest and their highest value.
    """

    names: list[str]
    low: list[float]
    high: list[float]
    slack: list[float]
    optional: list[bool]
    features: list[tuple[int, str, float, float, float]]
    two_levels: list[int] = dataclasses.field(default_factory=list)

    @classmethod
    def fit(cls, rows: Sequence[Row], forms_of: FormsOf, *, margin: float) -> Columns:
        """Learn from training rows. ``margin`` is the slack as a share of a range."""
        names = sorted({name for row in rows for name in row})
        if len(names) > MAX_COLUMNS:
            raise ValueError(
                f"the models have {len(names)} different features; the limit is "
                f"{MAX_COLUMNS}. Describe them with fewer, in as_graph()"
            )
        raw = _matrix(rows, {name: j for j, name in enumerate(names)}, OutOfRange())
        for own in item_columns(names).values():
            raw[:, own] = ranked(raw[:, own])
        low, high, slack, optional, features = [], [], [], [], []
        two_levels, codes = [], collections.Counter(_functions(names))
        for j, name in enumerate(names):
            values = raw[~np.isnan(raw[:, j]), j]
            rounding = 1e-9 * np.abs(values).max()
            varies = np.ptp(values) > rounding
            low.append(float(values.min()))
            high.append(float(values.max()))
            slack.append(float(margin * np.ptp(values) + rounding))
            optional.append(len(values) < len(rows))
            if varies and len(np.unique(values)) == 2:
                two_levels.append(j)
            if codes.get(name.rpartition(CODE)[0]) == 1:  # then its name says as much
                optional[-1] = True
                continue
            for form in forms_of(name, values) if varies else ():
                unit = values.min() if form != "asinh" else _typical(values)
                shaped = _FORMS[form](values, unit)
                features.append((j, form, unit, shaped.mean(), shaped.std()))
            if optional[-1]:
                features.append((j, "present", 1.0, len(values) / len(rows), 0.5))
        return cls(names, low, high, slack, optional, features, two_levels)

    @property
    def varying(self) -> list[str]:
        """The names that some feature depends on."""
        return [
            self.names[j] for j in sorted({feature[0] for feature in self.features})
        ]

    def encode(self, rows: Sequence[Row]) -> tuple[Array, OutOfRange]:
        """The features, of shape (rows, features), and the rows that are out of range."""
        out_of_range = OutOfRange()
        raw = _matrix(rows, self._position, out_of_range)
        for name, (own, ranks) in self._subsets.items():
            for i in np.flatnonzero(out_of_order(raw[:, own], ranks)):
                reason = f"the items of {name} were always in another order"
                out_of_range.add(int(i), reason, undetectable=True)
            raw[:, own] = np.where(np.isnan(raw[:, own]), np.nan, ranks)
        self._check(raw, out_of_range)
        features = np.zeros((len(rows), len(self.features)))
        for form, (places, columns, unit, mean, sd) in self._by_form.items():
            features[:, places] = (_FORMS[form](raw[:, columns], unit) - mean) / sd
        return np.where(np.isnan(features), 0.0, features), out_of_range

    def _check(self, raw: Array, out_of_range: OutOfRange) -> None:
        low, high, slack, optional = self._limits
        outside = (raw < low - slack) | (raw > high + slack)
        outside |= np.isnan(raw) & (optional == 0)
        constant, two = high - low <= slack, self.two_levels
        inner = (raw[:, two] > (low + slack)[two]) & (raw[:, two] < (high - slack)[two])
        outside[:, two] |= inner
        for i in np.flatnonzero(outside.any(axis=1)):
            j = np.argmax(outside[i] * (1 + (constant | np.isnan(raw[i]))))
            name, value = self.names[j], raw[i, j]
            if np.isnan(value):
                out_of_range.add(int(i), f"it lacks {name}", undetectable=True)
            elif constant[j]:
                reason = f"{name} is {value:.6g}, but it was always {low[j]:.6g}"
                out_of_range.add(int(i), reason, undetectable=True)
            else:
                form = "only {:.4g} and {:.4g}" if j in two else "{:.4g} to {:.4g}"
                seen = form.format(low[j], high[j])
                out_of_range.add(
                    int(i), f"{name} is {value:.4g}, and training saw {seen}"
                )

    @functools.cached_property
    def _position(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.names)}

    @functools.cached_property
    def _subsets(self) -> dict[str, tuple[list[int], Array]]:
        """The columns and ranks of the lists whose items kept one order."""
        low, high = self._limits[:2]
        return {
            name: (own, low[own])
            for name, own in item_columns(self.names).items()
            if (low[own] == high[own]).all()
        }

    @functools.cached_property
    def _limits(self) -> Array:
        return np.array([self.low, self.high, self.slack, self.optional], dtype=float)

    @functools.cached_property
    def _by_form(self) -> dict[str, list[NDArray[Any]]]:
        groups: dict[str, list[tuple[float, ...]]] = {}
        for place, (column, form, *numbers) in enumerate(self.features):
            groups.setdefault(form, []).append((place, column, *numbers))
        return {
            form: [np.array(part) for part in zip(*members, strict=True)]
            for form, members in groups.items()
        }


def _matrix(
    rows: Sequence[Row], position: dict[str, int], out_of_range: OutOfRange
) -> Array:
    """The rows' values, with NaN where a name is absent."""
    raw = np.full((len(rows), len(position)), np.nan)
    layouts: dict[tuple[str, ...], list[int]] = {}
    for i, row in enumerate(rows):
        layouts.setdefault(tuple(row), []).append(i)
    for names, members in layouts.items():
        known = [k for k, name in enumerate(names) if name in position]
        values = np.array([[*rows[i].values()] for i in members], dtype=float)
        raw[np.ix_(members, [position[names[k]] for k in known])] = values[:, known]
        if new := [name for name in names if _is_new(name, position)]:
            for i in members:
                out_of_range.add(i, f"training never saw {new[0]}", undetectable=True)
    return raw


def _is_new(name: str, position: dict[str, int]) -> bool:
    if name in position:
        return False
    # A file of format 1 knows its functions without their code.
    return CODE not in name or name.rpartition(CODE)[0] in _functions(position)


def _functions(names: Iterable[str]) -> list[str]:
    """For each column that stands for some code, the column of that function's name."""
    return [name.rpartition(CODE)[0] for name in names if CODE in name]


def _typical(values: Array) -> float:
    return float(np.median(np.abs(values[values != 0])))
