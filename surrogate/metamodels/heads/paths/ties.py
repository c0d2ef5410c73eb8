"""Ties between the paths of a run, step by step.

Paths are generated one after another, and a network is told what some earlier paths do
around each of its steps. That is the chain rule, with the few links that matter.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from surrogate.storage import AnyArray

# The spans, in steps from the present one, over which a source's scores are averaged.
_SPANS = ((0, 1), (-1, 0), (1, 2), (-8, 0), (1, 9))
FEATURES, LOOK_AHEAD = len(_SPANS), 9
_MOST_TIES, _MOST_ROWS = 3, 50_000
_LEAST_GAIN = 0.002  # nats a step
_COST = 3.0  # nats in all, for each number that a tie needs
_CELLS = 24  # equal parts of a path, for its profile and its warp


@dataclasses.dataclass(frozen=True)
class ScoredPaths:
    """One output's normal scores, end to end, with a length for each of some runs."""

    values: AnyArray
    lengths: AnyArray

    def averages(self, run: AnyArray, begin: AnyArray, end: AnyArray) -> AnyArray:
        """The mean score between two positions in a run. Outside the path it is zero."""
        total = np.r_[0.0, self.values.cumsum()]
        first = (self.lengths.cumsum() - self.lengths)[run]
        low, high = (
            np.interp(
                first + at.clip(0, self.lengths[run]), np.arange(len(total)), total
            )
            for at in (begin, end)
        )
        return (high - low) / np.maximum(end - begin, 1e-9)

    def deviations(self, design: AnyArray) -> ScoredPaths:
        """What is left without each run's level, and the usual profile of its design."""
        run, step = _places(self.lengths)
        left = self.values - _group_means(self.values, run)
        group = np.where(np.bincount(design)[design] >= 5, design + 1, 0)
        cell = _CELLS * step // self.lengths[run]
        return ScoredPaths(
            left - _group_means(left, group[run] * _CELLS + cell), self.lengths
        )

    def cells(self) -> AnyArray:
        """The mean score in each equal part of each path, (runs, cells)."""
        run, cell = np.divmod(np.arange(len(self.lengths) * _CELLS), _CELLS)
        size = self.lengths[run] / _CELLS
        return self.averages(run, cell * size, (cell + 1) * size).reshape(-1, _CELLS)


@dataclasses.dataclass(frozen=True)
class Tie:
    """A path's dependence on the output number ``source``.

    With no ``warp`` their steps match by position, as a customer's wait and stay do.
    Otherwise it gives the share of the source that has passed, at even shares of the
    path from 0 to 1. That matches waits with a queue that is read at even times.
    """

    source: int
    warp: Sequence[float] = ()

    def position(
        self, step: AnyArray, length: AnyArray, source_length: AnyArray
    ) -> AnyArray:
        """Where the source is at some steps, given the natural lengths of both paths."""
        if not self.warp:
            return step
        share = step / np.maximum(length, 1)
        inside = np.interp(share, np.linspace(0, 1, len(self.warp)), self.warp)
        return np.asarray((inside + share - share.clip(0, 1)) * source_length)

    def features(
        self, source: ScoredPaths, lengths: AnyArray, natural: tuple[AnyArray, AnyArray]
    ) -> AnyArray:
        """What the source does around each step of paths, (steps, FEATURES).

        ``natural`` has the lengths that the paths and the source's would have.
        """
        run, step = _places(lengths)
        own, other = natural[0][run], natural[1][run]
        spans = [[self.position(step + k, own, other) for k in span] for span in _SPANS]
        return np.column_stack([source.averages(run, *span) for span in spans])


def tied_features(
    ties: Sequence[Tie],
    sources: Mapping[int, ScoredPaths],
    lengths: AnyArray,
    natural: Sequence[AnyArray],
    output: int,
) -> AnyArray:
    """The features of an output's ties. ``natural`` has every output's usual lengths."""
    found = [
        tie.features(
            sources[tie.source], lengths, (natural[output], natural[tie.source])
        )
        for tie in ties
    ]
    return np.column_stack([np.zeros((lengths.sum(), 0)), *found]).astype(np.float32)


def choose_ties(
    own: ScoredPaths, earlier: Mapping[int, ScoredPaths], design: AnyArray
) -> tuple[Tie, ...]:
    """The ties that most help a linear autoregression of a path, by forward selection."""
    own = own.deviations(design)
    earlier = {k: each.deviations(design) for k, each in earlier.items()}
    # Of many runs, some are spread evenly over the designs.
    kept = np.arange(len(design)) % -(-len(own.values) // _MOST_ROWS) == 0
    run, step = _places(own.lengths * kept)
    if not len(run) or not earlier:
        return ()
    target = own.averages(run, step, step + 1)
    known = np.column_stack([own.averages(run, step - k, step) for k in (1, 2, 8)])

    def misfit(table: AnyArray) -> float:
        residuals = target - table @ np.linalg.lstsq(table, target)[0]
        return len(run) * float(np.log(np.mean(residuals**2) + 1e-6)) / 2

    offers = {
        tie: tie.features(source, own.lengths * kept, (own.lengths, source.lengths))
        for k, source in earlier.items()
        for tie in (Tie(k), Tie(k, (0.0, 1.0)), Tie(k, _warp(own, source)))
    }
    ties: list[Tie] = []
    while offers and len(ties) < _MOST_TIES:
        costs = {
            tie: misfit(np.c_[known, more]) + _COST * (FEATURES + len(tie.warp))
            for tie, more in offers.items()
        }
        best = min(costs, key=costs.__getitem__)
        if misfit(known) - costs[best] < _LEAST_GAIN * len(run):
            break
        ties.append(best)
        known = np.c_[known, offers[best]]
        offers = {tie: x for tie, x in offers.items() if tie.source != best.source}
    return tuple(ties)


def _warp(own: ScoredPaths, source: ScoredPaths) -> tuple[float, ...]:
    """The rising match of parts with the most correlation, by dynamic time warping."""
    a, b = (x / (x.std(axis=0) + 0.05) for x in (own.cells(), source.cells()))
    totals = (a.T @ b) ** 2
    for i in range(1, _CELLS):
        totals[i] += np.maximum.accumulate(totals[i - 1])
    matches = [_CELLS - 1]
    for row in totals[::-1]:
        matches.append(int(row[: matches[-1] + 1].argmax()))
    middles = (np.array(matches[:0:-1]) + 0.5) / _CELLS
    warp = np.r_[0, (middles[1:] + middles[:-1]) / 2, 1]
    return tuple((0.98 * warp + np.linspace(0, 0.02, len(warp))).tolist())  # never flat


def _places(lengths: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The run and the step of each value of paths that lie end to end."""
    run = np.arange(len(lengths)).repeat(lengths)
    return run, np.arange(len(run)) - (lengths.cumsum() - lengths)[run]


def _group_means(values: AnyArray, group: AnyArray) -> AnyArray:
    return np.bincount(group, values)[group] / np.bincount(group)[group]
