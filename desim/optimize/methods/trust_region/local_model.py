"""Gaussian processes of the objective and constraints within the trust region."""

from __future__ import annotations

import dataclasses

import numpy as np
from numpy.typing import NDArray

from desim.core.types import Array
from desim.optimize.methods.trust_region.block_gp import BlockGP
from desim.optimize.problem.failures import failing_share, fails_more
from desim.optimize.problem.objective import Scores
from desim.optimize.problem.observations import summary
from desim.optimize.problem.problem import Problem
from desim.optimize.space.box import Box

MOST_POINTS = 220  # that one fit looks at; its cost is cubic in this
WINDOW = 2.0  # runs count if they are within this many radii
CAUTION = 0.35  # standard errors by which a move must look good


class Region:
    """The runs so far, and what they say within ``box``.

    Attributes:
        designs: Every design that ran, once for each block that it was in.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.box = problem, Box(problem.space)
        k = len(problem.goal.statistics)
        self.designs = np.empty((0, problem.space.width))
        self.models = [BlockGP() for _ in range(k)]
        self._means, self._variances = np.empty((2, 0, k))
        self._costs, self._runs = np.empty(0), np.empty(0)
        self._blocks = np.empty(0, dtype=int)
        self._margins = problem.margins

    @property
    def succeeded(self) -> NDArray[np.bool_]:
        """Which of ``designs`` ran without failing."""
        return np.isfinite(self._means).all(axis=1) & np.isfinite(self._costs)

    def run(self, designs: Array, n: int) -> None:
        """Simulate a block of designs on new random numbers, which they share."""
        goal, seen = self.problem.goal, self.problem.observe(designs, n)
        means, variances = summary(seen, goal)
        means[fails_more(failing_share(seen, goal), n)] = np.nan
        m = len(designs)
        self.designs = np.vstack([self.designs, designs])
        self._means = np.vstack([self._means, means])
        self._variances = np.vstack([self._variances, variances])
        self._costs = np.append(self._costs, self.problem.costs(designs))
        self._blocks = np.append(self._blocks, np.full(m, len(self._runs)))
        self._runs = np.append(self._runs, np.full(m, n))

    def fit(self) -> None:
        """Fit the models to the runs in and around the box."""
        problem, box = self.problem, self.box
        offsets = box.distances(self.designs)
        distance = offsets.max(axis=1)
        # Never less than half of all the runs, or rare losses would be forgotten.
        least = max(16 + 6 * problem.space.width, len(distance) // 2)
        count = max((distance <= WINDOW).sum(), least)
        age = np.linspace(1, 0, len(distance))
        near = np.argsort(np.maximum(distance, 1) + age)[: min(count, MOST_POINTS)]
        near = np.union1d(near, np.flatnonzero(self.succeeded)[-1:])
        x, centre = box.features(self.designs[near]), box.features(box.centre[None])[0]
        blocks, runs = self._blocks[near], self._runs[near]
        # A block is numbered by its first row, which is the centre of its round.
        centres = (blocks == near) & (blocks > len(distance) / 3)
        for model, y in zip(self.models, self._targets(near, centres), strict=True):
            model.fit(x, y, blocks, runs, centre=centre, reach=box.reach)
        closest = np.argsort(np.linalg.norm(offsets, axis=1))[: 8 + problem.space.width]
        variances = self._variances[closest].mean(axis=0)
        self._margins = problem.margins_for(problem.goal.split(np.sqrt(variances))[1])

    def predict(self, designs: Array, extra: Array | float = 0.0) -> Scores:
        """The models' scores, with an ``extra`` margin on the constraints."""
        x, problem = self.box.features(designs), self.problem
        means = np.column_stack([model.mean(x) for model in self.models])
        margins = self._margins + extra
        return problem.goal.score(means, problem.costs(designs), margins=margins)

    def constraint_errors(self) -> Array:
        """The standard error of each constraint's statistic at the centre."""
        x = self.box.features(self.box.centre[None])
        variances = np.array([model.covariance(x)[0, 0] for model in self.models])
        return self.problem.goal.split(np.sqrt(np.maximum(variances, 0)))[1]

    def cautious_best(self, designs: Array) -> Array:
        """The design whose lead over the first is best, less a part of its error."""
        scores = self.predict(designs)
        if self.problem.goal.statistic is not None:
            joint = self.models[0].covariance(self.box.features(designs))
            error = np.sqrt(
                np.maximum(joint.diagonal() + joint[0, 0] - 2 * joint[0], 0)
            )
            scores = dataclasses.replace(scores, value=scores.value + CAUTION * error)
        return designs[scores.order()[0]]

    def contenders(self, designs: Array, n: int) -> Array:
        """Those of the designs that are best in ``n`` draws from the models."""
        problem, x = self.problem, self.box.features(designs)
        draws = [model.draws(x, n, problem.rng) for model in self.models]
        costs, picked = problem.costs(designs), []
        for estimates in np.stack(draws, axis=2):
            order = problem.goal.score(estimates, costs, margins=self._margins).order()
            picked += [i for i in order[: n + 1] if i not in picked][:1]
        return designs[picked]

    def signal_to_noise(self) -> Array:
        """For each column, the largest change to a face of the box, over its noise."""
        goal = self.problem.goal
        designs = np.vstack([self.box.centre, self.box.faces()])
        scores, x = self.predict(designs), self.box.features(designs)
        change = np.abs(scores.estimates - scores.estimates[0])
        if goal.statistic is not None:
            values = np.where(np.isfinite(scores.value), scores.value, 1e100)
            change[:, 0] = np.abs(values - values[0])
        # A constraint with room to spare says nothing about the size of the box.
        inactive = scores.slack[0] > 2 * np.abs(scores.slack - scores.slack[0]).sum(
            axis=0
        )
        goal.split(change)[1][:, inactive] = 0
        ratio = change / np.column_stack([model.noise(x) for model in self.models])
        return ratio[1:].max(axis=1).reshape(2, -1).max(axis=0)

    def _targets(
        self, rows: NDArray[np.intp], centres: NDArray[np.bool_]
    ) -> list[Array]:
        """The averages to fit, with failures as the worst and outliers compressed.

        An overloaded queue would otherwise hide the differences that matter. The rows
        of recent ``centres`` are never compressed: a bad value there is a rare loss
        that belongs in the mean, and not a bad design.
        """
        goal, means = self.problem.goal, self._means[rows]
        objective, levels = goal.split(means)
        targets = []
        if goal.statistic is not None:
            costs = np.nan_to_num(self._costs[rows], posinf=0.0)
            own = np.where(self.succeeded[rows], goal.sign * objective, np.nan)
            total = own + costs
            low, middle = np.nanquantile(total, [0.1, 0.5])
            width = 2 * (middle - low) or np.nanstd(total)
            knee = np.fmax.reduce(total[centres], initial=middle + width)
            # A design that is only costly keeps its value, or a step in the known cost
            # would appear as a step in the statistic.
            knees = np.maximum(knee - costs, np.nanmedian(own))
            targets.append(goal.sign * _compressed(own, knees, float(width)))
        for level, sense, bound in zip(levels.T, goal.senses, goal.bounds, strict=True):
            excess = sense * (bound - level)
            width = 3 * np.nanmedian(np.abs(excess))
            targets.append(bound - sense * _compressed(excess, width, width))
        return targets


def _compressed(values: Array, knee: Array | float, width: float) -> Array:
    """Values that grow only as a logarithm past ``knee``, with NaN as the worst."""
    values = np.where(np.isnan(values), np.maximum(np.nanmax(values), knee), values)
    if not width > 0:
        return values
    over = np.maximum(values - knee, 0)
    return np.minimum(values, knee) + width * np.log1p(over / width)
