"""Observed values and their conditions, checked and put in one form."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from desim.core.errors import unknown_name, warn
from surrogate.nn.recurrent.scores import NormalScores
from surrogate.storage import AnyArray

MAX_COLUMNS = 256
MAX_CLASSES = 128
MIN_ROWS = 20
_MOSTLY = 0.9  # text of which this share is numbers was meant to be numbers

Bounds = tuple[float | None, float | None]


def split_paths(
    data: Any, what: str, *, independent: bool
) -> tuple[AnyArray, AnyArray]:
    """Rows of shape (total, columns), or (total,) for scalars, and each path's length.

    The rows keep their type, so they may hold text. NaN after a path's end is padding.
    """
    if isinstance(data, str | bytes) or not hasattr(data, "__len__"):
        raise TypeError(
            f"{what} is {data!r:.60}; pass an array of observations, or the table "
            "that desim.inputs.read_table makes of a file"
        )
    ragged = isinstance(data, list | tuple) and len(data) and np.ndim(data[0]) > 0
    if ragged and not independent:
        paths = [as_array(path) for path in data]
        if len({(path.ndim, path.shape[1:]) for path in paths}) > 1:
            raise ValueError(f"the paths of {what} differ in their number of columns")
        rows, lengths = np.concatenate(paths), np.array([len(path) for path in paths])
    else:
        rows = as_array(data)
        lengths = np.ones(len(rows), int) if independent else np.array([len(rows)])
        if rows.ndim > 1 and not independent and not hasattr(data, "columns"):
            lengths = np.full(len(rows), rows.shape[1])
            rows = rows.reshape(lengths.sum(), *rows.shape[2:])
    if rows.ndim > 2:
        shapes = "(rows, columns)" if independent else "(paths, steps, columns)"
        raise ValueError(f"{what} has too many axes; pass at most {shapes}")
    if rows.ndim == 2 and not 1 <= rows.shape[1] <= MAX_COLUMNS:
        raise ValueError(f"{what} has {rows.shape[1]} columns; pass 1 to {MAX_COLUMNS}")
    if len(lengths) > 1 and not independent and rows.dtype.kind == "f":
        path = np.arange(len(lengths)).repeat(lengths)
        step = positions(lengths)
        filled = ~np.isnan(rows).all(axis=tuple(range(1, rows.ndim)))
        lengths = np.zeros_like(lengths)
        np.maximum.at(lengths, path[filled], step[filled] + 1)
        rows = rows[step < lengths[path]]
    return rows, lengths.astype(np.int64)


def positions(lengths: AnyArray) -> AnyArray:
    """The step of each row within its path, for paths laid end to end."""
    return np.arange(lengths.sum()) - (lengths.cumsum() - lengths).repeat(lengths)


def as_array(data: Any) -> AnyArray:
    """An array in which the numbers of a mixed list stay numbers."""
    array = np.asarray(data)
    if array.dtype.kind in "mM":
        raise TypeError(
            "dates and time spans have no unit here; pass numbers, such as "
            "times.diff().dt.total_seconds() / 60"
        )
    return np.asarray(data, dtype=object) if array.dtype.kind in "US" else array


def numbers(data: Any, what: str, column: str | None = None) -> AnyArray:
    """Finite floats, or an error that says where the first other value is."""
    try:
        array = as_array(data).astype(float)
    except (TypeError, ValueError) as error:
        if np.ndim(data) == 1:
            refuse_misread_numbers(data, column or what)
        raise ValueError(f"{what} must hold numbers: {error}") from None
    bad = np.argwhere(~np.isfinite(np.atleast_1d(array)))
    if len(bad):
        raise ValueError(
            f"{what} has {len(bad)} missing or infinite values, the first in row "
            f"{bad[0][0]}; fill them in or remove them"
        )
    return array


def refuse_misread_numbers(column: Any, name: str) -> None:
    """Refuse text that holds durations, or numbers with a stray word, and so no classes."""
    import pandas as pd

    from desim.tables.durations import holds_durations
    from desim.tables.numbers import ANY_NUMBER, place

    cells = pd.Series(column, name=name).astype(str).str.strip()
    if holds_durations(cells):
        raise ValueError(
            f"{name} holds durations, which have no unit here; pass numbers"
        )
    is_number = cells.str.fullmatch(ANY_NUMBER.pattern).to_numpy(bool, na_value=False)
    if _MOSTLY <= is_number.mean() < 1:
        raise ValueError(f"{place(cells, ~is_number)}, where a number belongs")


def column_names(data: Any) -> list[str] | None:
    """The column names of a DataFrame, or of the first in a list of them."""
    first = data[0] if isinstance(data, list | tuple) and len(data) else data
    return [str(name) for name in first.columns] if hasattr(first, "columns") else None


def in_order(data: Any, names: list[str] | None, what: str) -> Any:
    """The named columns of a table, a Series or a mapping. Other data stays as it is."""
    is_column = len(names or ()) == 1 and hasattr(data, "to_frame")
    if names is None or is_column or not hasattr(data, "items"):
        return data
    given = {str(name): column for name, column in data.items()}
    if missing := [name for name in names if name not in given]:
        raise ValueError(f"{what} lacks {missing[0]!r}; the fit had {', '.join(names)}")
    return np.transpose([given[name] for name in names])


@dataclasses.dataclass(frozen=True)
class DataColumns:
    """What the columns of the data are called, and the labels of those with classes.

    Draws of a single column have no axis of columns.
    """

    names: list[str]
    labels: list[list[Any] | None]

    @classmethod
    def of(
        cls,
        rows: AnyArray,
        names: list[str] | None,
        discrete: bool | Sequence[int | str],
    ) -> DataColumns:
        """Text is always classes; numbers are where ``discrete`` says so."""
        if len(rows) < MIN_ROWS:
            raise ValueError(
                f"there are {len(rows)} observations, and a network needs at least "
                f"{MIN_ROWS}; for so few, use desim.Empirical"
            )
        table = rows.reshape(len(rows), -1)
        plain = [f"column {j}" for j in range(table.shape[1])]
        names = names or (["value"] if rows.ndim == 1 else plain)
        if isinstance(discrete, bool):
            discrete = names if discrete else []
        chosen = set()
        for key in [discrete] if isinstance(discrete, str | int) else discrete:
            if key not in names and key not in range(len(names)):
                raise unknown_name("column", key, names)
            chosen.add(key if isinstance(key, str) else names[key])
        for name, column in zip(names, table.T, strict=True):
            if name not in chosen and _is_text(column):
                refuse_misread_numbers(column, name)
        labels = [
            _labels(column, name) if name in chosen or _is_text(column) else None
            for name, column in zip(names, table.T, strict=True)
        ]
        return cls(names, labels)

    def encode(self, rows: AnyArray) -> AnyArray:
        """Floats of shape (total, columns), with each class as its code."""
        table = rows[:, None] if rows.ndim == 1 else rows
        if table.shape[1] != len(self.names):
            raise ValueError(
                f"there are {table.shape[1]} columns; pass {', '.join(self.names)}"
            )
        coded = np.empty(table.shape)
        for j, (name, labels) in enumerate(zip(self.names, self.labels, strict=True)):
            if labels is None:
                coded[:, j] = numbers(table[:, j], f"the data ({name})", name)
                continue
            codes = {label: code for code, label in enumerate(labels)}
            try:
                coded[:, j] = [codes[label] for label in table[:, j].tolist()]
            except KeyError as error:
                raise unknown_name("class", error.args[0], labels) from None
        return coded

    def decode(self, coded: AnyArray) -> AnyArray:
        """Undo ``encode``, with the columns on the last axis."""
        text = any(isinstance(x, str) for labels in self.labels for x in labels or ())
        rows = coded.astype(object) if text else coded
        for j, labels in enumerate(self.labels):
            if labels is not None:
                rows[..., j] = np.array(labels, rows.dtype)[coded[..., j].astype(int)]
        return rows[..., 0] if len(self.names) == 1 else rows

    def scores(
        self, coded: AnyArray, bounds: Bounds | Sequence[Bounds] | None
    ) -> tuple[NormalScores, ...]:
        """Each column's map to normal scores, within its bounds."""
        pairs: Any = (None, None) if bounds is None else bounds
        if isinstance(pairs, list | tuple) and any(map(np.ndim, pairs)):
            pairs = [(None, None) if pair is None else pair for pair in pairs]
        if np.shape(pairs) == (2,):
            pairs = [pairs] * len(self.names)
        if np.shape(pairs) != (len(self.names), 2):
            raise ValueError(
                f"bounds is {bounds!r}; pass (low, high), or one such pair a column"
            )
        found = []
        for name, labels, values, (low, high) in zip(
            self.names, self.labels, coded.T, pairs, strict=True
        ):
            if labels is not None:
                found.append(NormalScores.of_classes(np.bincount(values.astype(int))))
                continue
            least = -math.inf if low is None else low
            most = math.inf if high is None else high
            if not least <= values.min() <= values.max() <= most:
                raise ValueError(
                    f"the data ({name}) runs from {values.min():g} to {values.max():g}"
                    f", outside the bounds ({low}, {high}); widen them"
                )
            found.append(NormalScores.fit(values, low, high, pareto_tails=True))
        return tuple(found)


@dataclasses.dataclass(frozen=True)
class Scale:
    """The centre, spread and range of each of some conditions in the training data."""

    mean: list[float]
    sd: list[float]
    low: list[float]
    high: list[float]

    @classmethod
    def of(cls, table: AnyArray) -> Scale:
        """The scale of a table of shape (rows, conditions)."""
        sd = np.where(np.ptp(table, axis=0) > 0, table.std(axis=0), 1.0)
        parts = table.mean(axis=0), sd, table.min(axis=0), table.max(axis=0)
        return cls(*(part.tolist() for part in parts))

    def __len__(self) -> int:
        return len(self.mean)

    def standardize(self, table: AnyArray) -> AnyArray:
        """The table in standard deviations from the mean."""
        return ((table - self.mean) / self.sd).astype(np.float32)

    def check_range(self, table: AnyArray, what: str, *, extrapolate: bool) -> None:
        """Refuse values well outside the range of the training data, or only warn."""
        from surrogate.encoding.domain import ExtrapolationWarning

        margin = 0.05 * np.subtract(self.high, self.low)
        outside = (table < self.low - margin) | (table > self.high + margin)
        for row, j in np.argwhere(outside)[:1]:
            message = (
                f"{what} has {table[row, j]:g} in column {j}, but training saw only "
                f"{self.low[j]:g} to {self.high[j]:g}; the draws may be wrong"
            )
            if not extrapolate:
                raise ValueError(f"{message}. extrapolate=True draws all the same")
            warn(message, ExtrapolationWarning)


def _is_text(column: AnyArray) -> bool:
    return column.dtype == object and all(isinstance(x, str) for x in column)


def _labels(column: AnyArray, name: str) -> list[Any]:
    values = column if _is_text(column) else numbers(column, f"the data ({name})")
    labels = sorted(set(values.tolist()))
    if len(labels) > MAX_CLASSES:
        raise ValueError(
            f"the data ({name}) has {len(labels)} classes, over the limit of "
            f"{MAX_CLASSES}; pass numbers as numbers, and without discrete="
        )
    return labels
