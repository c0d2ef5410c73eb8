"""Runs and paths of unequal lengths as one table, padded with NaN."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np


def padded(name: str, data: Any, m: int) -> tuple[Any, Any, Any]:
    """An output as a table, its runs for each model, and its path lengths or None."""
    try:
        table = np.asarray(data, dtype=float)
    except (TypeError, ValueError):
        return _ragged(name, data, m)
    if not 1 <= table.ndim <= 3 or len(table) != m:
        raise ValueError(
            f"output {name!r} has shape {table.shape}, but there are {m} models; "
            "pass (models, runs), or (models, runs, steps) for paths"
        )
    table = table[:, None] if table.ndim == 1 else table
    sizes = np.full(m, table.shape[1])
    if table.ndim == 2:
        return table, sizes, None
    steps = np.arange(1, table.shape[2] + 1)
    return table, sizes, (~np.isnan(table) * steps).max(axis=2, initial=0)


def _ragged(name: str, data: Any, m: int) -> tuple[Any, Any, Any]:
    with contextlib.suppress(TypeError, ValueError):
        rows = [np.asarray(row, dtype=float) for row in data]
        if len(rows) == m and all(row.ndim == 1 for row in rows):
            sizes = np.array([len(row) for row in rows])
            table = np.full((m, sizes.max()), np.nan)
            table[np.arange(sizes.max()) < sizes[:, None]] = np.concatenate(rows)
            return table, sizes, None
    try:
        runs = [[np.asarray(run, dtype=float) for run in row] for row in data]
        (ndim,) = {run.ndim for row in runs for run in row}
    except (TypeError, ValueError):
        ndim = 2
    if ndim != 1 or len(runs) != m:
        raise ValueError(f"output {name!r} must hold numbers or paths for {m} models")
    sizes = np.array([len(row) for row in runs])
    lengths = np.zeros((m, sizes.max()), dtype=np.int64)
    for i, row in enumerate(runs):
        lengths[i, : len(row)] = [run.size for run in row]
    table = np.full((*lengths.shape, lengths.max()), np.nan)
    for i, row in enumerate(runs):
        for j, run in enumerate(row):
            table[i, j, : run.size] = run
    return table, sizes, lengths
