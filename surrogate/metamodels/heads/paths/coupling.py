"""Ties between a run's scalar outputs and its paths.

Scalars and paths are generated apart. Within a block of runs, each scalar's values are
then dealt out in the order that the paths predict, as in Iman and Conover (1982). So
the distribution of each output stays exactly what it was.
"""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import spatial, special, stats

from desim.core.types import Array

BLOCK = 100  # runs
_NEIGHBOURS, _MOST_RUNS, _PRIOR_PAIRS = 8, 20_000, 20
_MOST_TERMS = 4  # summaries in the regression of one scalar
_LEAST_CHI_SQUARE = 12.0
_LEVELS = (0, 0.2, 0.4, 0.6, 0.75, 0.85, 0.93, 0.98)  # of the thresholds


@dataclasses.dataclass(frozen=True)
class Coupling:
    """A Gaussian copula of k scalars, given q summaries of the paths of their run.

    Attributes:
        thresholds: For each path, values whose excess shares are among the summaries.
        of_paths: The weights of the summaries' normal scores, (q, k).
        of_draws: Those of the scalars' scores as they were drawn, (k, k). They give
            what the paths leave unexplained.
    """

    thresholds: Array
    of_paths: Array
    of_draws: Array

    @classmethod
    def fit(
        cls, scalars: Array, paths: Sequence[Array], places: Array, per_design: int
    ) -> Coupling:
        """Learn from n runs, whose ``places`` are near where their designs are alike.

        The scalars are (n, k), and each table of paths is (n, t), padded with NaN.
        """
        thresholds = np.array([np.nanquantile(table, _LEVELS) for table in paths])
        table, k = np.c_[scalars, _summaries(paths, thresholds)], scalars.shape[1]
        neighbours = int(np.clip(per_design - 1, 1, _NEIGHBOURS))
        both = _correlations(table, places, neighbours)
        own, cross, others = both[:k, :k], both[k:, :k], both[k:, k:]
        # So many pairs of normals would give a correlation as precisely.
        compared = min(len(scalars), _MOST_RUNS) / (1.1 + 3.8 / neighbours)
        weights = np.column_stack(
            [_sparse_regression(others, column, compared) for column in cross.T]
        )
        shared = weights.T @ cross
        left = own - shared - shared.T + weights.T @ others @ weights
        return cls(thresholds, weights, _transport(own, left))

    def summaries(self, paths: Iterable[Array]) -> Array:
        """The summaries, (n, q), of tables of paths."""
        return _summaries(paths, self.thresholds)

    def deal(self, scalars: Array, summaries: Array, noise: Array) -> Array:
        """One design's drawn scalars, (n, k), reordered to suit its paths.

        ``noise`` has a random number for each run, which breaks ties.
        """
        dealt = []
        for at in range(0, len(scalars), BLOCK):
            drawn, paths, last = (
                x[at : at + BLOCK] for x in (scalars, summaries, noise)
            )
            own = _scores(drawn)
            scores = _scores(paths) @ self.of_paths + own @ self.of_draws
            # The scalars keep the correlations that they have at this design.
            scores = scores @ _transport(scores.T @ scores, own.T @ own)
            ranks = (scores + 1e-6 * own + 1e-9 * last).argsort(axis=0).argsort(axis=0)
            dealt.append(np.take_along_axis(np.sort(drawn, axis=0), ranks, axis=0))
        return np.concatenate(dealt)


def _summaries(paths: Iterable[Array], thresholds: Array) -> Array:
    """Each path's length, moments, quantiles, last value and shares above thresholds."""
    columns = []
    for table, cuts in zip(paths, thresholds, strict=True):
        lengths = (~np.isnan(table)).sum(axis=1)
        table = np.c_[table, np.full(len(table), np.nan)]  # an empty path reads this
        runs, ordered = np.arange(len(table)), np.sort(table, axis=1)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            moments = [f(table, axis=1) for f in (np.nanmean, np.nanstd, np.nansum)]
            shares = [(table > cut).sum(axis=1) / lengths for cut in cuts]
        ranks = (np.array([[0], [0.5], [0.9], [1]]) * (lengths - 1)).astype(int)
        last = table[runs, lengths - 1]
        columns += [lengths, *moments, *ordered[runs, ranks], last, *shares]
    return np.column_stack(columns)


def _scores(table: Array) -> Array:
    """Each column's normal scores, standardised; 0 where a value is missing."""
    ranks = stats.rankdata(table, axis=0, nan_policy="omit")
    counts = (~np.isnan(table)).sum(axis=0)
    scores = np.nan_to_num(special.ndtri((ranks - 0.5) / np.maximum(counts, 1)))
    return (scores - scores.mean(axis=0)) / scores.std(axis=0).clip(min=1e-3)


@np.errstate(invalid="ignore")
def _correlations(table: Array, places: Array, neighbours: int) -> Array:
    """The copula's correlations within a design, from Kendall's tau.

    A run is compared with others of its design, or else with one of the nearest.
    """
    rng = np.random.default_rng(0)
    places = places + 1e-9 * rng.random(places.shape)
    some = rng.permutation(len(table))[:_MOST_RUNS]
    others = list(range(2, 2 + neighbours))  # the nearest of all is the run itself
    products, untied = np.zeros((2, table.shape[1], table.shape[1]))
    for nearest in spatial.KDTree(places).query(places[some], others)[1].T:
        signs = np.nan_to_num(np.sign(table[some] - table[nearest]))
        products += signs.T @ signs
        untied += np.abs(signs).T @ np.abs(signs)
    sizes = np.sqrt(products.diagonal()).clip(min=1)
    tau, gamma = products / np.outer(sizes, sizes), products / (untied + _PRIOR_PAIRS)
    # Ties keep tau from 1. Goodman and Kruskal's gamma leaves them out, which overstates
    # a weak association and is right for a perfect one.
    tau = np.where(np.abs(gamma) > np.abs(tau), tau + (gamma - tau) * gamma**4, tau)
    found = np.sin(np.pi / 2 * tau)
    np.fill_diagonal(found, 1.0)
    return found


def _sparse_regression(among: Array, cross: Array, runs: float) -> Array:
    """Regression weights from correlations, by forward selection."""
    weights, left = np.zeros(len(cross)), 1.0
    chosen: list[int] = []
    for _ in range(_MOST_TERMS):
        fits: dict[int, tuple[float, Array]] = {}
        for j in np.setdiff1d(np.flatnonzero(cross), chosen).tolist():
            terms = [*chosen, j]
            block = among[np.ix_(terms, terms)]
            if np.linalg.eigvalsh(block)[0] > 0.02:  # no two that say the same
                found = np.linalg.solve(block, cross[terms])
                fits[j] = max(1 - float(found @ cross[terms]), 0.0), np.asarray(found)
        best = min(fits, key=lambda j: fits[j][0], default=None)
        if best is None or runs * (left - fits[best][0]) <= _LEAST_CHI_SQUARE * left:
            break
        chosen.append(best)
        left, weights[chosen] = fits[best]
    return weights


def _transport(given: Array, wanted: Array) -> Array:
    """Of the linear maps from one covariance to another, that which moves points least."""
    root, inverse = _power(given, 0.5), _power(given, -0.5)
    return np.asarray(inverse @ _power(root @ wanted @ root, 0.5) @ inverse)


def _power(matrix: Array, exponent: float) -> Array:
    """A power of a covariance matrix, whose null directions are left out."""
    values, axes = np.linalg.eigh(matrix)
    kept = values > 1e-6
    return (axes[:, kept] * values[kept] ** exponent) @ axes[:, kept].T
