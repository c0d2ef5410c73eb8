"""Noticing runs that build on what earlier ones left in a module or a class."""

from __future__ import annotations

import math

import numpy as np

from desim.core.errors import DependenceWarning, warn
from desim.core.samples import Samples, lengths_of
from desim.core.types import Array

_FEWEST, _MOST = 20, 2000  # runs to look at


def check_runs_are_fresh(samples: Samples) -> None:
    """Warn if the first model's outputs drift from run to run, as a running mean does."""
    n = min(samples.counts[0], _MOST)
    if n < _FEWEST or samples.engine != "simpy":
        return
    for name in samples:
        table = samples.table(name)
        if table.ndim == 2:
            drifts = _drifts(table[0, :n])
        else:  # a list that is never emptied
            growth = np.diff(lengths_of(samples, name)[0, :n])
            drifts = bool(np.mean(growth > 0) > 0.95)
        if drifts:
            warn(
                f"each run's {name!r} follows on from the run before, so its interval "
                "is wrong. If the model keeps results in a module or class variable, "
                "such as a list of waits, empty that at the start of each run",
                DependenceWarning,
            )
            return


def _drifts(values: Array) -> bool:
    """Whether neighbours' ranks are far more alike than chance allows."""
    n = len(values)
    few_values = 2 * len(np.unique(values)) < n
    if few_values or not np.isfinite(values).all() or np.ptp(np.diff(values)) == 0:
        return False  # the last is a run's number
    ranks = np.sort(values).searchsorted(values).astype(float)
    ranks -= ranks.mean()
    correlation = ranks[1:] @ ranks[:-1] / (ranks @ ranks)
    return bool(correlation > max(0.5, 3.7 / math.sqrt(n)))
