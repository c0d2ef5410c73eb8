"""A box around the best design, and a model of every statistic within it."""

from __future__ import annotations

import numpy as np

from desim.core.intervals import moments
from desim.optimize.filling import distinct
from desim.optimize.goal import Scores
from desim.optimize.kriging import Kriging
from desim.optimize.moves import neighbours, pull_back
from desim.optimize.problem import Problem
from desim.optimize.variables import Array

MOST_POINTS = 220  # that one fit looks at; its cost is cubic in this
WINDOW = 2.0  # runs count if they are within this many radii
SIGNAL = 3.0  # what the box should show, in standard errors of one comparison


class Region:
    """The runs so far, and what they say near ``centre``.

    Attributes:
        radius: The box's half-width in each column, as a share of its range.
        designs: Every design that ran, once for each block that it was in.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, space = problem, problem.space
        k = len(problem.goal.statistics)
        self.centre = (space.low + space.high) / 2
        self.radius = np.ones(space.width)
        self.designs = np.empty((0, space.width))
        self.models = [Kriging() for _ in range(k)]
        self._means, self._variances = np.empty((2, 0, k))
        self._costs, self._runs, self._blocks = (
            np.empty(0),
            np.empty(0),
            np.empty(0, int),
        )
        self._spans = np.where(space.free, space.high - space.low, 1.0)
        self._margins = problem.margins

    @property
    def box(self) -> tuple[Array, Array]:
        """The least and greatest value of each column."""
        space = self.problem.space
        half = np.where(space.ordered, self.radius, 1.0) * self._spans
        return space.snap(self.centre - half), space.snap(self.centre + half)

    @property
    def sound(self) -> Array:
        """Which of ``designs`` ran without failing."""
        return np.isfinite(self._means).all(axis=1) & np.isfinite(self._costs)

    def run(self, designs: Array, n: int) -> None:
        """Simulate a block of designs on new random numbers, which they share."""
        seen = self.problem.observe(designs, n)
        m, _, k = seen.shape
        rows = seen.transpose(0, 2, 1).reshape(-1, n)
        counts, means, variances = (part.reshape(m, k) for part in moments(rows))
        self.designs = np.vstack([self.designs, designs])
        self._means = np.vstack([self._means, np.where(2 * counts < n, np.nan, means)])
        self._variances = np.vstack([self._variances, variances])
        self._costs = np.append(self._costs, self.problem.costs(designs))
        self._blocks = np.append(self._blocks, np.full(m, len(self._runs)))
        self._runs = np.append(self._runs, np.full(m, n))

    def fit(self) -> None:
        """Fit the models to the runs in and around the box."""
        problem, space = self.problem, self.problem.space
        offsets = np.abs(self.designs - self.centre) / (self.radius * self._spans)
        distance = (offsets * space.ordered).max(axis=1)
        count = np.clip((distance <= WINDOW).sum(), 12 + 4 * space.width, None)
        age = np.linspace(1, 0, len(distance))
        near = np.argsort(np.maximum(distance, 1) + 0.1 * age)[
            : min(count, MOST_POINTS)
        ]
        near = np.union1d(near, np.flatnonzero(self.sound)[-1:])
        reach = np.concatenate(
            [
                np.minimum(self.radius[space.columns[name]], 0.5)
                if variable.ordered
                else np.full(variable.features(variable.limits).shape[1], 0.7)
                for name, variable in space.variables.items()
            ]
        )
        x = space.features(self.designs[near])
        for model, y in zip(
            self.models, self._targets(near, distance[near]), strict=True
        ):
            model.fit(x, y, self._blocks[near], self._runs[near], reach)
        closest = np.argsort(np.linalg.norm(offsets, axis=1))[: 8 + space.width]
        variances = np.nan_to_num(self._variances[closest]).mean(axis=0)
        self._margins = problem.margins_for(problem.goal.split(np.sqrt(variances))[1])

    def predict(self, designs: Array, extra: Array | float = 0.0) -> Scores:
        """The models' scores, with an ``extra`` margin on the constraints."""
        x, problem = self.problem.space.features(designs), self.problem
        means = np.column_stack([model.mean(x) for model in self.models])
        margins = self._margins + extra
        return problem.goal.score(means, problem.costs(designs), margins=margins)

    def doubt(self) -> Array:
        """The standard error of each constraint's statistic at the centre."""
        x = self.problem.space.features(self.centre[None])
        variances = np.array([model.covariance(x)[0, 0] for model in self.models])
        return self.problem.goal.split(np.sqrt(np.maximum(variances, 0)))[1]

    def scatter(self, n: int) -> Array:
        """Up to ``n`` allowed designs spread over the box."""
        space, rng, (low, high) = self.problem.space, self.problem.rng, self.box
        edge = 0.499 * space.discrete
        points = rng.uniform(low - edge, high + edge, (n, space.width))
        # With many variables, a change in all of them at once is never an improvement.
        share = rng.uniform(min(1, 2 / space.width), 1.5, (n, 1))
        moved = space.ordered & (rng.random(points.shape) < share)
        origins = np.repeat(self.centre[None], n, axis=0)
        for _ in range(2 if (space.free & ~space.ordered).any() else 0):
            other = neighbours(space, origins, rng, step=0.0)
            origins = np.where(rng.random((n, 1)) < 0.7, other, origins)
        return distinct(pull_back(space, origins, np.where(moved, points, origins)))

    def contenders(self, designs: Array, n: int) -> Array:
        """Those of the designs that are best in ``n`` draws from the models."""
        problem, x = self.problem, self.problem.space.features(designs)
        draws = []
        for model in self.models:
            values, vectors = np.linalg.eigh(model.covariance(x))
            noise = problem.rng.standard_normal((n, len(x))) * np.sqrt(values.clip(0))
            draws.append(model.mean(x) + noise @ vectors.T)
        costs, picked = problem.costs(designs), []
        for estimates in np.stack(draws, axis=2):
            order = problem.goal.score(estimates, costs, margins=self._margins).order()
            picked += [i for i in order[: n + 1] if i not in picked][:1]
        return designs[picked]

    def move(self, centre: Array) -> None:
        """Go to a new centre. The box grows along a long step, and shrinks along an
        axis in which it shows more than is needed to see through the noise."""
        space = self.problem.space
        step = np.abs(centre - self.centre) / (self.radius * self._spans)
        self.centre = centre
        signal = self._signal()
        factor = np.where(signal > SIGNAL, 0.7, np.where(signal < SIGNAL / 3, 1.2, 1.0))
        factor = np.where(step > 0.85, 1.5, np.where(step > 0.5, 1.0, factor))
        least = np.where(space.discrete, 1 / self._spans, 1e-6)
        self.radius = np.clip(self.radius * factor, least, 1.0)

    def _signal(self) -> Array:
        """For each column, the largest change to a face of the box, over its noise."""
        space, goal, (low, high) = self.problem.space, self.problem.goal, self.box
        along = np.diag(space.ordered)
        faces = np.vstack([np.where(along, end, self.centre) for end in (low, high)])
        faces = pull_back(space, np.broadcast_to(self.centre, faces.shape), faces)
        there, here = self.predict(faces), self.predict(self.centre[None])
        x, origin = space.features(faces), space.features(self.centre[None])[0]
        noise = np.column_stack([model.noise(x, origin) for model in self.models])
        change = np.abs(there.estimates - here.estimates)
        if goal.statistic is not None:
            change[:, 0] = np.abs(np.nan_to_num(there.value - here.value[0]))
        # A constraint with room to spare at the face says nothing about the box.
        goal.split(change)[1][
            (there.slack > 0) & (here.slack > 2 * np.abs(there.slack - here.slack))
        ] = 0
        return (change / noise).max(axis=1).reshape(2, -1).max(axis=0)

    def _targets(self, rows: Array, distance: Array) -> list[Array]:
        """The averages to fit. Failures count as bad, and the very bad are tamed: an
        overloaded queue would otherwise drown the differences that matter."""
        goal, means = self.problem.goal, self._means[rows]
        objective, levels = goal.split(means)
        targets = []
        if goal.statistic is not None:
            costs = np.nan_to_num(self._costs[rows], posinf=0.0)
            total = np.where(self.sound[rows], goal.sign * objective + costs, np.nan)
            low, middle = np.nanquantile(total, [0.1, 0.5])
            width = 2 * (middle - low) or np.nanstd(total)
            total = _tamed(total, middle + width, width)
            targets.append(goal.sign * (total - costs))
        for level, sense, bound in zip(levels.T, goal.senses, goal.bounds, strict=True):
            excess = sense * (bound - level)
            width = 3 * np.nanmedian(np.abs(excess))
            targets.append(bound - sense * _tamed(excess, width, width))
        return targets


def _tamed(values: Array, knee: float, width: float) -> Array:
    """Values that grow only as a logarithm past ``knee``, with NaN as the worst."""
    values = np.where(np.isnan(values), max(np.nanmax(values), knee), values)
    if not width > 0:
        return values
    over = np.maximum(values - knee, 0)
    return np.minimum(values, knee) + width * np.log1p(over / width)
