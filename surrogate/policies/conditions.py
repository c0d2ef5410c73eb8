"""Reading a policy's observed conditions from keywords or from a table."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from desim.core.errors import unknown_name, warn
from desim.core.types import Array
from desim.optimize.space.coders import ChoiceCoder, Coder, IntegerCoder, NumberCoder
from desim.optimize.space.coding import CodedSpace
from surrogate.policies.local_search import centred

if TYPE_CHECKING:
    import pandas as pd

_EDGE = 1 + 1e-9


class Conditions:
    """Reads and checks values of the observed variables."""

    def __init__(self, space: CodedSpace) -> None:
        self.space, self.extrapolate = space, False
        self._sizes = [
            (name, coder.size)
            for name, coder in space.coders.items()
            if isinstance(coder, NumberCoder)
        ]
        self._all_numbers = len(self._sizes) == len(space.coders) and space.free.all()
        self._some_whole = bool(space.discrete.any())
        self._middle = (space.low + space.high) / 2
        self._half = (space.high - space.low) / 2

    def read(self, values: Mapping[str, Any]) -> tuple[Array, Array]:
        """One case, and its features."""
        if self._all_numbers and len(values) == len(self._sizes):
            try:
                case = self._numbers(values)
                features = (case - self._middle) / self._half
                listed = features.tolist()  # on few numbers, Python outruns numpy
                if max(map(abs, listed)) <= _EDGE and not math.isnan(sum(listed)):
                    return case, features
            except (LookupError, TypeError, ValueError):
                pass  # the slow way below says what is wrong
        coders = self.space.coders
        for name in values.keys() - coders.keys():
            raise unknown_name("condition", name, coders)
        if missing := [name for name in coders if name not in values]:
            raise ValueError(f"the conditions lack {', '.join(map(repr, missing))}")
        case = np.concatenate([code_of(k, v, values[k]) for k, v in coders.items()])
        self._check_range(case[None])
        return case, centred(self.space, case)

    def read_table(self, table: pd.DataFrame) -> tuple[Array, Array]:
        """One case for each row, and their features. Other columns are left alone."""
        found = {k: _columns(table, k, v) for k, v in self.space.coders.items()}
        if missing := [name for name, columns in found.items() if not columns]:
            raise ValueError(
                f"the conditions lack {', '.join(map(repr, missing))}; "
                f"the columns are {', '.join(map(repr, table.columns[:30])) or 'none'}"
            )
        cases = np.hstack(
            [_codes(found[name], each) for name, each in self.space.coders.items()]
        )
        self._check_range(cases)
        return cases, centred(self.space, cases) if len(cases) else cases

    def _numbers(self, values: Mapping[str, Any]) -> Array:
        flat = []
        for name, size in self._sizes:
            value = values[name]
            if size is None:
                flat.append(value)
            elif len(value) == size:
                flat.extend(value.tolist() if type(value) is np.ndarray else value)
            else:
                raise ValueError
        case = np.array(flat)
        if case.ndim > 1 or (
            self._some_whole and (case % 1)[self.space.discrete].any()
        ):
            raise ValueError
        return case

    def _check_range(self, cases: Array) -> None:
        outside = np.abs(cases - self._middle) > self._half * _EDGE
        if not outside.any():
            return
        from surrogate.encoding.domain import ExtrapolationWarning

        space, parts = self.space, []
        for name, columns in space.columns.items():
            for row, i in np.argwhere(outside[:, columns])[:1].tolist():
                j = columns.start + i
                label = f"{name}[{i}]" if columns.stop - columns.start > 1 else name
                ends = f"{space.low[j]:g} to {space.high[j]:g}"
                parts.append(f"{label} is {cases[row, j]:g}, and it learned {ends}")
        count = outside.any(axis=1).sum()
        rows = f" in {count} of {len(cases)} rows" if len(cases) > 1 else ""
        message = f"the policy is outside its training range{rows}: {'; '.join(parts)}"
        if not self.extrapolate:
            raise ValueError(
                f"{message}. Fit it on a wider range, or set policy.extrapolate = True"
            )
        warn(message, ExtrapolationWarning)


def code_of(name: str, coder: Coder, value: Any) -> Array:
    """A value's code. Unlike with ``Coder.encode``, it may lie beyond the bounds."""
    if not isinstance(coder, NumberCoder):
        try:
            return coder.encode(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name!r}: {error}") from None
    try:
        code = np.array(value, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        code = np.array([math.nan])
    whole = isinstance(coder, IntegerCoder)
    fits = code.shape == (coder.width,) and np.isfinite(code).all()
    if not fits or (whole and (code % 1).any()):
        kind = "whole" if whole else "finite"
        wanted = f"{coder.size} {kind} numbers" if coder.size else f"a {kind} number"
        raise ValueError(f"{name!r} is {value!r:.80}; give {wanted}")
    return code


def _columns(table: pd.DataFrame, name: str, coder: Coder) -> list[pd.Series]:
    """A variable's column, or for an array its columns ``name[0]``, ``name[1]``..."""
    from desim.tables.read import match_column

    if (column := match_column(table.columns, name)) is not None:
        if list(table.columns).count(column) > 1:
            raise ValueError(f"there are two columns {column!r}; rename one")
        return [table[column]]
    if not getattr(coder, "size", None):
        return []
    each = [match_column(table.columns, f"{name}[{i}]") for i in range(coder.width)]
    if None in each and any(each):
        raise unknown_name("column", f"{name}[{each.index(None)}]", table.columns)
    return [] if None in each else [table[column] for column in each]


def _codes(columns: list[pd.Series], coder: Coder) -> Array:
    from desim.tables.numbers import as_numbers, place

    first = columns[0]
    in_cells = len(columns) < coder.width or any(map(np.ndim, first.iloc[:1]))
    if isinstance(coder, NumberCoder) and not in_cells:
        codes = np.column_stack([as_numbers(column) for column in columns])
        for column, broken in zip(columns, codes.T % 1 != 0, strict=True):
            if isinstance(coder, IntegerCoder) and broken.any():
                raise ValueError(
                    f"{place(column, broken)}, where a whole number belongs"
                )
        return codes
    codes = np.empty((len(first), coder.width))
    for row, cell in enumerate(first.tolist()):
        try:
            codes[row] = code_of(str(first.name), coder, _cell_value(cell, coder))
        except ValueError as error:
            where = place(first, np.arange(len(first)) == row)
            raise ValueError(f"{where}; {error}") from None
    return codes


def _cell_value(cell: Any, coder: Coder) -> Any:
    """A cell as the variable's value. A file keeps neither types nor letter case."""
    if isinstance(coder, ChoiceCoder):
        return _option(cell, coder.options)
    items = getattr(coder, "items", ())
    if isinstance(cell, float) and math.isnan(cell):
        return ()
    if isinstance(cell, str):
        parts = cell.strip(" []()").replace(";", ",").split(",")
        return [_option(part.strip(" '\""), items) for part in parts if part.strip()]
    return cell if np.iterable(cell) else [_option(cell, items)]


def _option(cell: Any, options: tuple[Any, ...]) -> Any:
    from desim.tables.read import match_options

    alike = match_options(cell, options)
    return alike[0] if len(alike) == 1 else cell
