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
_LEAST_GAIN, _LEAST_TOTAL = 0.005, 25.0  # in nats: for a step, and over all the steps


@dataclasses.dataclass(frozen=True)
class Scores:
    """One output's normal scores, end to end, with a length for each of some runs."""

    values: AnyArray
    lengths: AnyArray

    @property
    def run(self) -> AnyArray:
        """The run that each value is in."""
        return np.arange(len(self.lengths)).repeat(self.lengths)

    @property
    def step(self) -> AnyArray:
        """Each value's position in its path."""
        firsts = self.lengths.cumsum() - self.lengths
        return np.arange(self.lengths.sum()) - firsts.repeat(self.lengths)

    def centred(self) -> Scores:
        """The same paths, each less its mean."""
        run = self.run
        means = np.bincount(run, self.values)[run] / self.lengths[run]
        return Scores(self.values - means, self.lengths)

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


@dataclasses.dataclass(frozen=True)
class Tie:
    """A path's dependence on the earlier output number ``source``.

    Their steps match by position, as a customer's wait and stay do. Or they match
    ``by_share`` of their lengths, as waits do with a queue that is read at even times.
    """

    source: int
    by_share: bool

    def pace(self, source_lengths: AnyArray, lengths: AnyArray) -> AnyArray:
        """For each run, the source's steps to one of the tied path."""
        if self.by_share:
            return source_lengths / np.maximum(lengths, 1)
        return np.ones(len(lengths))

    def features(
        self, source: Scores, pace: AnyArray, run: AnyArray, step: AnyArray
    ) -> AnyArray:
        """What the source does around some steps, of shape (steps, FEATURES)."""
        spans = [((step + a) * pace[run], (step + b) * pace[run]) for a, b in _SPANS]
        return np.column_stack([source.averages(run, *span) for span in spans])


def tied_features(
    sources: Sequence[Scores],
    paces: Mapping[Tie, AnyArray],
    lengths: AnyArray,
) -> AnyArray:
    """The features of the ties in ``paces``, at every step of paths with these lengths."""
    path = Scores(np.zeros(0), lengths)
    run, step = path.run, path.step
    found = [
        tie.features(sources[tie.source], pace, run, step)
        for tie, pace in paces.items()
    ]
    return np.column_stack([np.zeros((len(run), 0)), *found]).astype(np.float32)


def choose_ties(own: Scores, earlier: Sequence[Scores]) -> tuple[Tie, ...]:
    """The ties that most help a linear autoregression of a path, by forward selection.

    Each path is taken about its own mean, since the latent variable carries its level.
    """
    own, earlier = own.centred(), [each.centred() for each in earlier]
    run, step = own.run[:_MOST_ROWS], own.step[:_MOST_ROWS]
    past = [own.averages(run, step - back, step) for back in (1, 2, 8)]
    clock = [np.ones(len(run)), 2 / (2 + step), step / own.lengths[run]]
    known, target = np.column_stack([*past, *clock]), own.values[:_MOST_ROWS]

    def misfit(table: AnyArray) -> float:
        residuals = target - table @ np.linalg.lstsq(table, target)[0]
        return float(np.log(np.mean(residuals**2) + 1e-6)) / 2

    offers = {}
    for k, source in enumerate(earlier):
        for tie in (Tie(k, False), Tie(k, True)):
            pace = tie.pace(source.lengths, own.lengths)
            offers[tie] = tie.features(source, pace, run, step)
    ties: list[Tie] = []
    while offers and len(ties) < _MOST_TIES:
        misfits = {tie: misfit(np.c_[known, more]) for tie, more in offers.items()}
        best = min(misfits, key=misfits.__getitem__)
        if misfit(known) - misfits[best] < max(_LEAST_GAIN, _LEAST_TOTAL / len(run)):
            break
        ties.append(best)
        known = np.c_[known, offers[best]]
        offers = {tie: x for tie, x in offers.items() if tie.source != best.source}
    return tuple(ties)
