"""A NIM beside its data, and whether its paths drift away from them."""

from __future__ import annotations

import math

import numpy as np

from desim.core.io.report import Report
from surrogate.inputs.learned import comparison_rows
from surrogate.inputs.nim.process import InputProcess
from surrogate.inputs.observations import DataColumns, positions
from surrogate.nn.recurrent.coding import PathSampler
from surrogate.nn.recurrent.compiled import NOISES
from surrogate.storage import AnyArray

_REPORTED_ROWS = 100_000
_USE_COUNTS = (
    "Fit the counts in each interval instead, with period= in intervals, and use "
    "as_arrivals(interval)"
)


def report_and_drift(
    process: InputProcess,
    rows: AnyArray,
    lengths: AnyArray,
    conditions: AnyArray,
    local: AnyArray,
    rng: np.random.Generator,
) -> tuple[Report, str | None]:
    """Generate the data again, under its own conditions; compare, and name any drift."""
    notes = [f"Learned from {len(rows):,} rows."]
    if len(lengths) > 1 and not process.independent:
        notes.append(
            f"They are {len(lengths):,} paths of up to {lengths.max():,} steps."
        )
    if len(rows) > _REPORTED_ROWS:  # a random share of the paths, or else their starts
        share = max(_REPORTED_ROWS / len(rows), 20 / len(lengths))
        paths = rng.random(len(lengths)) < share
        kept = paths.repeat(lengths) & (positions(lengths) < _REPORTED_ROWS)
        rows, local, conditions = rows[kept], local[kept], conditions[paths]
        lengths = lengths[paths].clip(max=_REPORTED_ROWS)
    observed = rows
    copies = math.ceil(_REPORTED_ROWS / 5 / rows.size)
    rows, local = np.tile(rows, (copies, 1)), np.tile(local, (copies, 1))
    conditions = np.tile(conditions, (copies, 1))
    lengths = np.tile(lengths, copies)
    sampler = PathSampler(process.coding, process.weights, conditions)
    made = sampler.generate(rng.standard_normal((rows.size, NOISES)), lengths, local)
    if process.starts.size:
        notes.append("The statistics are those of the differences.")
    if (hours := process.hours) is not None:
        notes.append(
            f"Part of each cycle of {hours.speed.period:.4g} is closed or quiet. The gaps "
            f"above are in open time, of which a cycle has {hours.open_time:.4g}."
        )
    elif process.coding.frequencies:
        periods = ", ".join(f"{1 / f:.4g}" for f in process.coding.frequencies)
        notes.append(f"It follows cycles of length {periods}.")
    found = comparison_rows(process.columns, rows, made, lengths)
    drift = _drift(process.columns, observed, made, arrivals=process.coding.arrivals)
    return Report("NIM beside its data", found, notes), drift


def _drift(
    columns: DataColumns, real: AnyArray, made: AnyArray, *, arrivals: bool
) -> str | None:
    """A network can predict each step well and yet drift when it runs freely."""
    if arrivals:  # a few long gaps make the spread of gaps no measure of their mean
        x, y = real[:, 0], made[:, 0]
        if abs(x.mean() - y.mean()) > 4 * _error_of_difference(x) + 0.05 * x.mean():
            return (
                f"generated arrivals come at a rate of {1 / y.mean():.4g}, and those in "
                f"the data at {1 / x.mean():.4g}. {_USE_COUNTS}"
            )
    for name, labels, x, y in zip(
        columns.names, columns.labels, real.T, made.T, strict=True
    ):
        error = _error_of_difference(x)
        if labels is None and abs(x.mean() - y.mean()) > 5 * error + 0.1 * x.std() > 0:
            return (
                f"generated paths of {name} have a mean of {y.mean():.4g}, and the "
                f"data has {x.mean():.4g}. Pass period= for a cycle or differences=1 "
                "for a drift, or train on more data"
            )
    return None


def _error_of_difference(values: AnyArray) -> float:
    """The standard error between the means of two such paths, by batch means."""
    stretches = [part.mean() for part in np.array_split(values, 10)]
    return math.sqrt(2 * np.var(stretches, ddof=1) / 10)
