"""Seeing and making writes to the cells of a pandas DataFrame."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from desim.substitution.effects.paths import FEW
from desim.substitution.recording.attributes import ABSENT
from desim.substitution.recording.itinerary import is_plain
from desim.tracing.patching import Patches


class Row(NamedTuple):
    """Some cells of one row, as they were and as they are. A new row was empty."""

    label: Any
    old: dict[Any, Any]
    new: dict[Any, Any]


class Cells(NamedTuple):
    """One row of a frame."""

    frame: Any
    label: Any


def is_frame(value: Any) -> bool:
    """Whether a value is a DataFrame. This never imports pandas."""
    return isinstance(value, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def hear_writes(patches: Patches, heard: Callable[[Any, Row | None], None]) -> None:
    """Tell of each assignment through ``loc``, ``at``, ``iloc`` or ``iat``.

    ``heard`` gets the frame and the row, or None unless one row was named by its label.
    """
    busy = False  # one indexer may hand the work to another

    def hook(by_label: bool) -> Callable[[Any], Any]:
        def make(inner: Callable[..., None]) -> Callable[..., None]:
            def __setitem__(indexer: Any, key: Any, value: Any) -> None:
                nonlocal busy
                frame = indexer.obj
                if busy or patches.undone or not is_frame(frame):
                    return inner(indexer, key, value)
                label, columns = key if type(key) is tuple else (key, slice(None))
                is_row = by_label and is_plain(label) and frame.index.is_unique
                busy = True
                try:
                    old = _cells(frame, label, columns) if is_row else {}
                    inner(indexer, key, value)
                finally:
                    busy = False
                new = _cells(frame, label, columns) if is_row else {}
                heard(frame, Row(label, old, new) if new else None)

            return __setitem__

        return make

    example = sys.modules["pandas"].DataFrame()
    for name in ("loc", "at", "iloc", "iat"):
        indexer = type(getattr(example, name))
        patches.wrap(indexer, "__setitem__", hook(by_label=name in ("loc", "at")))


def _cells(frame: Any, label: Any, columns: Any) -> dict[Any, Any]:
    if label not in frame.index or not frame.columns.is_unique:
        return {}
    if isinstance(columns, slice):
        columns = frame.loc[:, columns].columns if columns.start else frame.columns
    names = [columns] if is_plain(columns) else list(columns)
    return {name: frame.at[label, name] for name in names if name in frame.columns}


def added_rows(old: Any, new: Any) -> Iterator[Row]:
    """The rows of a frame that took the place of a shorter one, as by ``concat``."""
    added = new.iloc[len(old) :][:FEW]
    for label, cells in zip(added.index, added.to_dict("records"), strict=True):
        yield Row(len(old) if label in old.index else label, {}, cells)


def cell(frame: Any, label: Any, column: Any) -> Any:
    """The value of one cell, or ``ABSENT``."""
    return _cells(frame, label, column).get(column, ABSENT)


def write_row(frame: Any, label: Any, cells: Mapping[Any, Any]) -> None:
    """Set cells of one row. A whole new row goes in at once, and keeps its types."""
    if label not in frame.index and set(cells) == set(frame.columns):
        frame.loc[label] = [cells[name] for name in frame.columns]
        return
    for name, value in cells.items():
        is_known = label in frame.index and name in frame.columns
        (frame.at if is_known else frame.loc)[label, name] = value
