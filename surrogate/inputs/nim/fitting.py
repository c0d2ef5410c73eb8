"""The steps of ``NIM.fit``: check and encode the data, train, and report."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri

from desim.core.errors import warn
from desim.core.io.report import Report
from desim.core.streams import derive_seed, resolve_seed
from desim.inputs.fitting import PoorFitWarning
from surrogate.inputs.nim import cycles, training
from surrogate.inputs.nim.level_correction import level_corrected
from surrogate.inputs.nim.opening_hours import OpeningHours
from surrogate.inputs.nim.process import InputProcess
from surrogate.inputs.nim.report import report_and_drift
from surrogate.inputs.observations import (
    MIN_ROWS,
    Bounds,
    DataColumns,
    Scale,
    column_names,
    numbers,
    positions,
    split_paths,
)
from surrogate.nn.recurrent.coding import Coding
from surrogate.nn.recurrent.network import SequenceNetwork
from surrogate.nn.recurrent.windows import cut
from surrogate.nn.training import seeded_torch
from surrogate.storage import AnyArray

_COMPONENTS = 4  # normal scores give the marginal any number of modes
_MAX_STARTS = 10_000
_BEYOND_REACH = 10  # values too extreme, and too few, to learn what follows them


@dataclasses.dataclass(frozen=True, kw_only=True)
class Assumptions:
    """The arguments of ``NIM.fit`` that describe the process."""

    independent: bool
    bounds: Bounds | Sequence[Bounds] | None
    discrete: bool | Sequence[int | str]
    differences: int
    arrivals: bool
    period: float | Sequence[float] | None
    stationary: bool | None

    def __post_init__(self) -> None:
        ordered = self.differences or self.arrivals or self.period is not None
        if self.independent and ordered:
            raise ValueError(
                "differences, arrivals and period describe an order; drop them, or "
                "drop independent=True"
            )
        if self.differences and (self.arrivals or self.bounds is not None):
            raise ValueError(
                "a sum of differences can drift anywhere, so differences cannot go "
                "with bounds or arrivals; drop one of them"
            )


def fit(
    data: Any,
    assumptions: Assumptions,
    *,
    conditions: Any,
    local_conditions: Any,
    seed: int | None,
    epochs: int | None,
    device: str,
) -> tuple[InputProcess, Report]:
    """Check the data, train a network on it, and compare the two."""
    raw, lengths = split_paths(data, "data", independent=assumptions.independent)
    columns = DataColumns.of(raw, column_names(data), assumptions.discrete)
    if assumptions.differences and any(columns.labels):
        raise ValueError("classes have no differences; drop differences or discrete")
    table = _conditions(conditions, len(lengths))
    local = _local_conditions(local_conditions, lengths, assumptions.independent)
    rows, local, starts = _differenced(
        columns.encode(raw), local, lengths, assumptions.differences
    )
    table = table[lengths > assumptions.differences]
    lengths = lengths[lengths > assumptions.differences] - assumptions.differences
    if len(rows) < MIN_ROWS or (lengths.max() < 2 and not assumptions.independent):
        raise ValueError(
            "the paths are too short to show an order; pass one long path as a 1-D "
            "array, or independent=True"
        )
    stationary = assumptions.stationary
    if stationary is None or assumptions.independent:
        stationary = len(lengths) < training.MANY_PATHS
    if not stationary and len(lengths) == 1:
        raise ValueError(
            "stationary=False needs several paths; for a trend in one, pass differences=1"
        )
    frequencies, hours = _cycles(columns, rows, lengths, assumptions)
    if hours is not None:
        times = cycles.arrival_times(rows[:, 0], lengths)
        rows[:, 0] = hours.open_gaps(times, rows[:, 0])
        frequencies = cycles.find_frequencies(rows[:, 0], lengths, hours.open_time)
    coding = _coding(columns, rows, lengths, assumptions, stationary, frequencies)
    scale, local_scale = Scale.of(table), Scale.of(local)
    table, local = scale.standardize(table), local_scale.standardize(local)

    seed = resolve_seed(seed)
    rng = np.random.default_rng(derive_seed(seed, "windows"))
    windows = cut(coding, rows, lengths, rng, local=local, restarts=stationary)
    with seeded_torch(seed, device):
        wide = len(columns.names) > 2
        network = SequenceNetwork(
            coding.inputs + len(local_scale),
            len(scale),
            max(_COMPONENTS, *coding.classes),
            48 if wide else 24,
            64 if wide else 32,
        )
        training.train(
            network.to(device),
            windows.to(device),
            torch.tensor(table, device=device),
            epochs=epochs,
        )
    process = InputProcess(
        columns=columns,
        coding=coding,
        network=network.cpu(),
        scale=scale,
        local_scale=local_scale,
        starts=starts,
        independent=bool(assumptions.independent),
        longest=int(lengths.max()),
        hours=hours,
    )
    process = level_corrected(process, rows, lengths, table, local, rng)
    report, drift = report_and_drift(process, rows, lengths, table, local, rng)
    if drift and epochs is None:
        raise ValueError(drift)
    if drift:
        warn(f"{drift}; or leave epochs out", PoorFitWarning)
    return process, report


def _conditions(conditions: Any, paths: int) -> AnyArray:
    if conditions is None:
        return np.zeros((paths, 0))
    table = numbers(conditions, "conditions")
    if table.ndim not in (1, 2) or len(table) != paths:
        raise ValueError(
            f"conditions has shape {table.shape}, but there are {paths} paths or "
            "independent rows; pass a row for each, or local_conditions for each step"
        )
    return table.reshape(paths, -1)


def _local_conditions(local: Any, lengths: AnyArray, independent: bool) -> AnyArray:
    if local is None:
        return np.zeros((lengths.sum(), 0))
    if independent:
        raise ValueError("independent rows have no steps; pass conditions instead")
    if len(lengths) == 1 and len(local) == lengths[0]:
        local = [local]
    rows, own = split_paths(local, "local_conditions", independent=False)
    if len(own) != len(lengths) or (own < lengths).any():
        raise ValueError("local_conditions needs a row for every step of every path")
    used = positions(own) < lengths.repeat(own)
    return numbers(rows[used], "local_conditions").reshape(lengths.sum(), -1)


def _differenced(
    rows: AnyArray, local: AnyArray, lengths: AnyArray, order: int
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The differences within each path, their conditions, and the opening rows."""
    if not order:
        return rows, local, np.zeros((0, 0, rows.shape[1]))
    later = np.flatnonzero(positions(lengths) >= order)
    first = (lengths.cumsum() - lengths)[lengths > order][:_MAX_STARTS]
    changes = np.diff(rows, order, axis=0)[later - order]
    return changes, local[later], rows[first[:, None] + np.arange(order)]


def _cycles(
    columns: DataColumns, rows: AnyArray, lengths: AnyArray, assumptions: Assumptions
) -> tuple[tuple[float, ...], OpeningHours | None]:
    """The frequencies of the cycles, and the opening hours of arrivals, if any."""
    frequencies: tuple[float, ...] = ()
    if assumptions.period is not None:
        frequencies = cycles.harmonics(
            assumptions.period, arrivals=assumptions.arrivals
        )
    if not assumptions.arrivals:
        return frequencies, None
    gaps = rows[:, 0]
    if columns.labels[0] is not None or gaps.min() < 0 or gaps.max() == 0:
        raise ValueError("with arrivals=True, the first column must hold gaps")
    if np.mean(np.diff(gaps) >= 0) > 0.95 and len(np.unique(gaps)) > MIN_ROWS:
        raise ValueError(
            "the data keeps rising, as times of arrival do; pass the gaps between "
            "them, numpy.diff(times, prepend=0)"
        )
    frequencies = frequencies or cycles.find_frequencies(gaps, lengths)
    times = cycles.arrival_times(gaps, lengths)
    periods = [float(f"{1 / f:.12g}") for f in frequencies]
    return frequencies, OpeningHours.find(times, periods)


def _coding(
    columns: DataColumns,
    rows: AnyArray,
    lengths: AnyArray,
    assumptions: Assumptions,
    stationary: bool,
    frequencies: tuple[float, ...],
) -> Coding:
    horizon = float(lengths.max())
    if assumptions.arrivals:
        horizon = float(cycles.arrival_times(rows[:, 0], lengths).max())
    return Coding(
        columns=columns.scores(rows, assumptions.bounds),
        classes=tuple(len(labels or ()) for labels in columns.labels),
        frequencies=frequencies,
        arrivals=bool(assumptions.arrivals),
        horizon=0.0 if stationary else horizon,
        oldest=int(lengths.max()),
        reach=-float(ndtri(min(_BEYOND_REACH / len(rows), 0.005))),
    )
