"""Real and simulated cases as rows of features, for a network to compare."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from desim.analysis.dependence import effective_size
from desim.core.errors import DependenceWarning, warn, whole_number
from surrogate.inputs.observations import as_array, column_names, numbers, split_paths
from surrogate.storage import AnyArray

MIN_CASES = 10
_STRETCHES = 32
_LAGS = (1, 2, 3, 5, 8, 13, 24)


def summarize(
    real: Any, simulated: Any, window: int | None
) -> tuple[list[str], AnyArray, AnyArray]:
    """The features' names, and their normal scores for each sample's cases.

    Scores are taken over both samples together. They cannot depend on which sample a
    case is in, so they leave a test exact.
    """
    names = column_names(real)
    if names and hasattr(simulated, "columns"):
        if sorted(names) != sorted(column_names(simulated) or ()):
            raise ValueError(f"simulated must have the columns {', '.join(names)}")
        simulated = simulated.rename(columns=str)[names]
    a, b = _cases(real, "real", window), _cases(simulated, "simulated", window)
    steps = max(a.shape[1], b.shape[1])
    even = not (np.isnan(a).any() or np.isnan(b).any())
    if a.shape[2] != b.shape[2] or (even and a.shape[1] != b.shape[1]):
        raise ValueError(
            f"a real case has {a.shape[1]} steps of {a.shape[2]} columns, and a "
            f"simulated one {b.shape[1]} of {b.shape[2]}; make them alike"
        )
    padded = [
        np.pad(x, ((0, 0), (0, steps - x.shape[1]), (0, 0)), constant_values=np.nan)
        for x in (a, b)
    ]
    features = _features(np.concatenate(padded), names)
    table = _scores(np.stack(list(features.values()), axis=1)).astype(np.float32)
    return list(features), table[: len(a)], table[len(a) :]


def _cases(data: Any, what: str, window: int | None) -> AnyArray:
    """Shape (cases, steps, columns), with NaN after the end of a shorter path."""
    if window is not None:
        series, window = numbers(data, what), whole_number("window", window, least=1)
        if series.ndim not in (1, 2):
            raise ValueError(
                f"with window, {what} must be one series, with any columns"
            )
        n, columns = len(series) // window, math.prod(series.shape[1:])
        cases = series[: n * window].reshape(n, window, columns)
    elif hasattr(data, "columns"):
        cases = numbers(data, what)[:, None]
    else:
        rows, lengths = split_paths(data, what, independent=False)
        rows = numbers(rows, what).reshape(len(rows), math.prod(rows.shape[1:]))
        cases = np.full((len(lengths), lengths.max(initial=0), rows.shape[1]), np.nan)
        cases[np.arange(cases.shape[1]) < lengths[:, None]] = rows
        if len(lengths) == 1 and as_array(data).ndim == 1:
            cases = rows[:, None]
    if len(cases) < MIN_CASES:
        raise ValueError(
            f"{what} has {len(cases)} cases, and the test needs {MIN_CASES}; for one "
            "long series, pass a 1-D array and a short enough window"
        )
    level = _scores(np.nan_to_num(cases).mean(axis=(1, 2)))
    linked = float(np.mean(level[1:] * level[:-1]))
    is_sorted = np.all(np.diff(level) >= 0) or np.all(np.diff(level) <= 0)
    if linked > max(0.1, 4 / math.sqrt(len(cases))) and not is_sorted:
        # The tests are exact only for independent cases.
        step = math.ceil(2 * len(cases) / effective_size(level))
        cause = f"successive {what} cases have a correlation of {linked:.2f}"
        remedy = "pass a series with window=, or a longer window"
        cases = cases[::step]
        if len(cases) < MIN_CASES:
            raise ValueError(f"{cause}, and too few are independent; {remedy}")
        warn(f"{cause}, so only one in {step} is used; {remedy}", DependenceWarning)
    return cases


def _features(cases: AnyArray, names: list[str] | None) -> dict[str, AnyArray]:
    present = ~np.isnan(cases[:, :, 0])
    lengths, (_, steps, d) = present.sum(axis=1), cases.shape
    scores = _scores(cases)
    found = {"length": lengths} if np.ptp(lengths) else {}

    def mean(x: AnyArray) -> AnyArray:
        return x.sum(axis=1) / np.maximum(lengths, 1)

    names = names or (["value"] if d == 1 else [f"column {j}" for j in range(d)])
    for j, name in enumerate(names):
        x = scores[:, :, j]
        if steps == 1:
            found[name] = x[:, 0]
            found[f"{name}: distance from the median"] = abs(x[:, 0])
        else:
            for part in np.array_split(np.arange(steps), min(steps, _STRETCHES)):
                span = f"{part[0]}" + (f" to {part[-1]}" if len(part) > 1 else "")
                found[f"{name} at step {span}"] = x[:, part].sum(axis=1)
            found[f"{name}: mean"], found[f"{name}: spread"] = mean(x), mean(x**2)
            found[f"{name}: least"] = x.min(axis=1)
            found[f"{name}: greatest"] = x.max(axis=1)
            for lag in (lag for lag in _LAGS if lag <= steps // 2):
                linked = mean(x[:, lag:] * x[:, :-lag]) / (mean(x**2) + 1e-9)
                found[f"{name}: lag-{lag} correlation"] = linked
        for k in range(max(j - 4, 0), j):
            found[f"{name} times {names[k]}"] = mean(x * scores[:, :, k])
    return found


def _scores(x: AnyArray) -> AnyArray:
    """Normal scores along the first axis; zero for NaN."""
    missing = np.isnan(x)
    ranks = rankdata(np.where(missing, np.inf, x), axis=0)
    return ndtri(np.where(missing, 0.5, ranks / ((~missing).sum(axis=0) + 1)))
