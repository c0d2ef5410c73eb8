"""Taking noise out of the labels with outputs that do not depend on the design."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import special

from desim.core import intervals
from desim.core.intervals import Array
from desim.core.samples import Samples
from surrogate.metamodels.labels import Labels
from surrogate.metamodels.support import Support


def controlled(
    labels: Labels, samples: Samples, controls: Sequence[str], features: Array
) -> Labels:
    """Labels whose means are corrected for the luck that the controls show.

    A day with many arrivals has long waits under any design. How much longer depends
    on the design, so the slope is a smooth function of it. The controls' means need
    not be known: all designs together estimate them.
    """
    luck = np.stack([_luck(samples, name) for name in controls], axis=2)
    moments = dict(labels.moments)
    for name in labels.moments.keys() - set(controls):
        table = samples.table(name)
        if table.ndim == 3:
            continue
        table = np.where(np.isfinite(table), table, np.nan)
        n, mean, variance = intervals.moments(table - _effect(table, luck, features))
        seen = moments[name][:, 1]
        moments[name] = moments[name].copy()
        moments[name][:, 1] = mean.clip(np.nanmin(seen), np.nanmax(seen))
        moments[name][:, 2] = variance / np.maximum(n, 1)
    return dataclasses.replace(labels, moments=moments)


def _luck(samples: Samples, name: str) -> Array:
    """A control's standardised value in each run, after checking that it is one."""
    table = samples.table(name)
    if table.ndim != 2:
        raise ValueError(
            f"the control {name!r} is a path; a control is one number a run"
        )
    n, means, variances = intervals.moments(table)
    centre, groups, free = np.nanmean(table), (n > 0).sum() - 1, (n[n > 0] - 1).sum()
    between = np.nansum(n * (means - centre) ** 2) / groups
    if free and between:
        within = max(np.nansum((n - 1) * variances) / free, 1e-300)
        if special.fdtrc(groups, free, between / within) < 1e-5:
            raise ValueError(
                f"the control {name!r} depends on the design, so it would bias the "
                "labels; name an output that does not, such as the number of arrivals"
            )
    return np.nan_to_num((table - centre) / (np.nanstd(table) or 1.0))


def _effect(table: Array, luck: Array, features: Array) -> Array:
    """What each run owes to luck, by a ridge regression within the designs."""
    n, means, _ = intervals.moments(table)
    support = Support.of(means, averages=True)
    means = np.where(n > 0, means, np.nanmean(means))
    level, unit = support.link(means), 1 / support.slope(means)
    known = ~np.isnan(table)
    if np.median(n) < 2:  # nothing varies within a design, so compare across them
        basis, moved = np.ones((len(table), 1)), luck
        response = np.where(known, (level - level.mean())[:, None], 0.0)
    else:
        score = (level - level.mean()) / (level.std() or 1.0)
        basis = np.column_stack(
            [np.ones_like(score), score, score**2 - 1, features / 3]
        )
        own = (luck * known[..., None]).sum(axis=1) / np.maximum(n, 1)[:, None]
        moved = luck - own[:, None]
        response = np.nan_to_num((table - means[:, None]) / unit[:, None])
    moved = moved * known[..., None]
    products = np.einsum("mnc,mnd->mcd", moved, moved)
    size = basis.shape[1] * luck.shape[2]
    gram = np.einsum("mb,ma,mcd->bcad", basis, basis, products).reshape(size, size)
    right = np.einsum("mb,mc->bc", basis, np.einsum("mnc,mn->mc", moved, response))
    slopes = np.linalg.solve(gram + 10 * np.eye(size), right.ravel()).reshape(
        right.shape
    )
    return unit[:, None] * np.einsum("mnc,mc->mn", luck, basis @ slopes)
