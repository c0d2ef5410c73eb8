"""Sequential sampling: get a first run from an evaluator, and then add more."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np

from desim.core.errors import IdenticalRunsWarning
from desim.core.estimation.statistics import Statistic
from desim.core.evaluator import Evaluator
from desim.core.model import Model
from desim.core.samples import PATIENCE, Samples, lengths_of


def first_runs(
    evaluator: Evaluator,
    models: Sequence[Model],
    statistics: Sequence[Statistic],
    seed: int,
    common: bool,
) -> Samples | None:
    """One run of each model, which shows a misspelt output before much is spent.

    None if a surrogate answers for any of them. Its draws would all share its error,
    so an interval made from them would be false: it must be asked for estimates.
    """
    if not isinstance(evaluator, Evaluator):
        raise TypeError(
            f"evaluator is {evaluator!r:.60}; pass desim.Simulator() or a surrogate"
        )
    simulates = getattr(evaluator, "simulates", True)
    if simulates is False or "sample" not in evaluator.capabilities:
        return None
    runs = evaluator.sample(models, 1, seed=seed, common=common)
    if runs.engine == "surrogate":
        return None
    lacking = [each.output for each in statistics if each.output not in runs.outputs]
    if lacking and not runs.failures:  # misspelt, or absent from some runs
        more = extended(runs, evaluator, PATIENCE)
        for output in lacking:
            more.table(output)
    if runs.engine not in ("simpy", "compiled"):
        probe = evaluator.estimate(models, statistics[0], n=1, seed=seed, common=common)
        if np.any(probe.n + probe.missing == 0):
            return None
    return runs


def extended(
    samples: Samples, evaluator: Evaluator, n: int, rows: Sequence[int] | None = None
) -> Samples:
    """Samples with the models at ``rows``, which have the most runs, run up to ``n``."""
    chosen = np.arange(len(samples.models)) if rows is None else np.asarray(rows)
    start = int(samples.counts.max())
    if n <= start:
        return samples
    with warnings.catch_warnings():
        if start > 1:  # the first step has told; a later, short one may be all zeros
            warnings.simplefilter("ignore", IdenticalRunsWarning)
        more = evaluator.sample(
            [samples.models[i] for i in chosen],
            n - start,
            seed=samples.seed,
            start=start,
            common=samples.common,
        )
    parts = [(samples, (slice(None), slice(start))), (more, (chosen, slice(start, n)))]
    shape, tables, lengths = (len(samples.models), n), {}, {}
    for name in dict.fromkeys([*samples.outputs, *more.outputs]):
        having = [(part, at) for part, at in parts if name in part.outputs]
        steps = max(part.table(name).shape[2:] for part, _ in having)
        tables[name] = np.full(shape + steps, np.nan)
        if steps:
            lengths[name] = np.zeros(shape, dtype=np.int64)
        for part, at in having:
            table = part.table(name)
            tables[name][(*at, *map(slice, table.shape[2:]))] = table
            if steps:
                lengths[name][at] = lengths_of(part, name)
    counts = samples.counts.copy()
    counts[chosen] = n
    moved = [
        dataclasses.replace(failure, index=int(chosen[failure.index]))
        for failure in more.failures
    ]
    return Samples(
        samples.models,
        tables,
        seed=samples.seed,
        common=samples.common,
        counts=counts,
        lengths=lengths,
        failures=samples.failures + moved,
        engine=samples.engine,
    )
