"""Which parameters the data say nothing of, and which they cannot tell apart."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csgraph

from desim.core.types import Array

UNINFORMED = 0.85  # a posterior that keeps this share of the prior's spread
WIDE = 0.25  # a narrower one is pinned down, whatever it is correlated with
EXPLAINED = 0.8  # of one parameter's posterior variance, by the others
PARTNERS = 0.5  # the partial correlation of parameters that stand in for each other


def diagnosed(
    names: Sequence[str], prior: Array, posterior: Array
) -> tuple[list[str], list[tuple[str, ...]]]:
    """The uninformed parameters, and the groups that are known only in combination.

    ``prior`` and ``posterior`` are draws, with a column for each name.

    >>> prior = np.random.default_rng(0).random((5000, 3))
    >>> diagnosed("abc", prior, prior[abs(prior[:, 0] + prior[:, 1] - 1) < 0.05])
    (['c'], [('a', 'b')])
    """
    varies = np.flatnonzero(np.ptp(posterior, axis=0) > 0)
    if not len(varies):
        return [], []
    draws, named = posterior[:, varies], np.array(list(names))[varies]
    kept = draws.std(axis=0) / prior[:, varies].std(axis=0).clip(min=1e-300)
    scores = (draws - draws.mean(axis=0)) / draws.std(axis=0)
    explained = np.array([_explained(scores, j) for j in range(len(varies))])
    traded = (explained > EXPLAINED) & (kept > WIDE)
    precision = np.linalg.inv(
        scores.T @ scores / len(scores) + 1e-6 * np.eye(len(named))
    )
    sd = np.sqrt(precision.diagonal())
    links = (
        (np.abs(precision) > PARTNERS * np.outer(sd, sd))
        & traded
        & (kept > WIDE)[:, None]
    )
    group_of = csgraph.connected_components(links, directed=False)[1]
    groups = [tuple(named[group_of == g].tolist()) for g in np.unique(group_of)]
    alone = np.bincount(group_of)[group_of] == 1
    uninformed = named[alone & (kept > UNINFORMED)].tolist()
    return uninformed, [group for group in groups if len(group) > 1]


def _explained(scores: Array, j: int) -> float:
    """The share of a column's variance that a cubic in each of the others explains."""
    others = np.delete(scores, j, axis=1)
    basis = np.column_stack([np.ones(len(scores)), others, others**2, others**3])
    residuals = scores[:, j] - basis @ np.linalg.lstsq(basis, scores[:, j])[0]
    return float(1 - residuals.var())
