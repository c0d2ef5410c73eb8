"""Search for a front with Gaussian processes, for simulations that are costly and noisy.

Each round simulates the front that the processes predict, and the designs that add most
hypervolume to it in draws from them: Thompson sampling, as in Bradford, Schweidtmann and
Lapkin (2018). A round's designs share their random numbers, and the processes know it.
"""

from __future__ import annotations

import numpy as np

from desim.core.types import Array
from desim.optimize.allocation import least_runs
from desim.optimize.front.contenders import Contenders, usable_estimates
from desim.optimize.front.evolution import breed, evolve_front
from desim.optimize.front.goal import FrontGoal
from desim.optimize.front.hypervolume import Positions
from desim.optimize.front.margins import RequiredMargins
from desim.optimize.methods.trust_region.block_gp import BlockGP
from desim.optimize.problem.simulated import SimulatedProblem
from desim.optimize.space.sampling import distinct

ROUNDS = 8  # after the first, which fills the space
MOST_POINTS = 300  # that the processes are fitted to; the cost is cubic in this
MOST_LISTED = 2_000  # designs that are all predicted, in place of a search among them
MOST_DRAWN = 200  # designs in one draw
OPTIMISM = 2.0  # standard errors by which a design must be able to improve the front


def bayesian_search(problem: SimulatedProblem, size: int) -> Contenders | None:
    """Spend the budget, and return designs with their predictions; None if none ran."""
    space, rng = problem.space, problem.rng
    surface, every = _Surface(problem), space.every(MOST_LISTED)
    least = least_runs(problem.goal)
    most = min(120 + 40 * int(space.free.sum()), MOST_POINTS)
    points = int(np.clip(problem.left // least, min(12, problem.left), most))
    designs = distinct(problem.initial(max(points // 4, min(points, 6))))
    found = None
    with problem.budget.stage():
        for rounds in range(ROUNDS, -1, -1):
            surface.run(designs, max(problem.left // max(points, len(designs)), 1))
            points -= len(designs)
            count = min(max(points // max(rounds, 1), 4), problem.left)
            if surface.fit():
                pool = _pool(surface, found, size) if every is None else every
                found = surface.predict(pool)
            if count < 2:
                break
            if found is None:
                designs = problem.draw(count)
            else:
                designs = _next_designs(surface, found, count, size, rng)
    return found


class _Surface:
    """The runs so far, and a Gaussian process of each statistic."""

    def __init__(self, problem: SimulatedProblem) -> None:
        assert isinstance(problem.goal, FrontGoal)
        self.problem, self.goal = problem, problem.goal
        self.designs = np.empty((0, problem.space.width))
        self._seen: list[Array] = []
        self._means = np.empty((0, len(self.goal.statistics)))
        self._blocks = np.empty(0, dtype=int)
        # A statistic that is both an objective and a constraint has one process.
        self._processes = {each: BlockGP() for each in self.goal.statistics}

    def run(self, designs: Array, n: int) -> None:
        """Simulate a block of designs on new random numbers, which they share."""
        seen = self.problem.observe(designs, n)
        means = usable_estimates(self.problem.score(designs, seen), n)
        self._blocks = np.append(self._blocks, np.full(len(designs), len(self._seen)))
        self.designs = np.vstack([self.designs, designs])
        self._means = np.vstack([self._means, means])
        self._seen += list(seen)

    def fit(self) -> bool:
        """Fit the processes, unless every design has failed."""
        self._failed = np.isnan(self._means.sum(axis=1))
        if self._failed.all():
            return False
        x, goal = self.problem.space.features(self.designs), self.goal
        first = [goal.statistics.index(each) for each in goal.statistics]
        self._signs = goal.worse[first]
        values = self._signs * self._means
        values = np.where(self._failed[:, None], np.nanmax(values, axis=0), values)
        # Far from the best value the scale is logarithmic, or an overloaded queue would
        # hide the differences that matter.
        self._best = values.min(axis=0)
        excess = values - self._best
        # A best value that recurs, like no loss at all, is taken as a floor.
        self._floor = np.where((excess == 0).sum(axis=0) > 1, 0.0, -30.0)
        unit = np.maximum(np.median(excess, axis=0), excess.mean(axis=0) / 20)
        self._unit = np.where(unit > 0, unit, 1.0)
        runs, middle = np.array([len(s) for s in self._seen]), np.full(x.shape[1], 0.5)
        for statistic, process in self._processes.items():
            y = np.arcsinh(excess / self._unit)[:, goal.statistics.index(statistic)]
            process.fit(x, y, self._blocks, runs, centre=middle, reach=middle)
        self.required = RequiredMargins(
            self.problem, self._estimates(self.designs), self._seen
        )
        return True

    def predict(self, designs: Array, optimism: float = 0.0) -> Contenders:
        """The designs' statistics, moved so many standard errors to their good side."""
        costs, estimates = (
            self.problem.costs(designs),
            self._estimates(designs, optimism),
        )
        return Contenders(self.goal, designs, costs, estimates, self.required)

    def draws(self, designs: Array, n: int) -> Array:
        """``n`` draws of the designs' statistics, of shape (n, m, statistics)."""
        x, rng = self.problem.space.features(designs), self.problem.rng
        found = {key: each.draws(x, n, rng) for key, each in self._processes.items()}
        return self._unscaled(
            np.stack([found[s] for s in self.goal.statistics], axis=2)
        )

    def errors(self, designs: Array) -> Array:
        """How unsure the processes are of each design, on their own scales."""
        x = self.problem.space.features(designs)
        return np.linalg.norm([p.error(x) for p in self._processes.values()], axis=0)

    def _estimates(self, designs: Array, optimism: float = 0.0) -> Array:
        x, goal = self.problem.space.features(designs), self.goal
        processes = [self._processes[each] for each in goal.statistics]
        scaled = np.column_stack([each.mean(x) for each in processes])
        if optimism:
            errors = np.column_stack([each.error(x) for each in processes])
            scaled -= optimism * goal.worse * self._signs * errors
        estimates = self._unscaled(scaled)
        if self._failed.any():  # a design is taken to fail if the nearest that ran did
            ran = self.problem.space.features(self.designs)
            nearest = ((ran**2).sum(axis=1) - 2 * x @ ran.T).argmin(axis=1)
            estimates[self._failed[nearest]] = np.nan
        return estimates

    def _unscaled(self, scaled: Array) -> Array:
        return self._signs * (
            self._best + self._unit * np.sinh(scaled.clip(self._floor, 30))
        )


def _pool(surface: _Surface, before: Contenders | None, size: int) -> Array:
    """Designs of a large space: the predicted front, others near it, and some far off."""
    problem, goal = surface.problem, surface.goal

    def score(designs: Array) -> tuple[Array, Array]:
        found = surface.predict(designs)
        return found.points, goal.slack(found.estimates, surface.required.margins[-1])

    known = [surface.designs, problem.draw(200)]
    if before is not None:
        known.append(before.designs[before.front(size)])
    space, rng = problem.space, problem.rng
    front = evolve_front(
        space, score, np.vstack(known), rng, size=2 * size, children=150, generations=4
    )
    near = breed(space, front, 500, rng) if len(front) else front
    return distinct(np.vstack([front, near, *known]))


def _next_designs(
    surface: _Surface,
    found: Contenders,
    count: int,
    size: int,
    rng: np.random.Generator,
) -> Array:
    """Designs that may improve the predicted front, and its own least certain ones."""
    front = found.front(size)
    if not len(front):
        return surface.problem.draw(count)
    optimistic = surface.predict(found.designs, OPTIMISM)
    others = _promising(found, optimistic, front, rng)
    found, front = found[np.append(front, others)], np.arange(len(front))
    picked: list[int] = []
    for estimates in surface.draws(found.designs, count):
        if len(picked) < 0.6 * count:
            gains = found.mean_gains(
                np.append(front, picked).astype(int), [estimates], rng
            )
            picked += [int(gains.argmax())] if gains.max() > 0 else []
    uncertain = front[np.argsort(-surface.errors(found.designs[front]))]
    order = np.concatenate([picked, uncertain, np.arange(len(found.designs))]).astype(
        int
    )
    return distinct(found.designs[order])[:count]


def _promising(
    found: Contenders,
    optimistic: Contenders,
    front: Positions,
    rng: np.random.Generator,
) -> Positions:
    """The designs that would add most to the front by optimistic estimates."""
    points, slack = optimistic.points, found.goal.slack(optimistic.estimates)
    others = np.setdiff1d(np.flatnonzero(np.isfinite(points).all(axis=1)), front)
    volume = found.volume
    volume.reset(found.points[front[found.goal.slack(found.estimates[front]) >= 0]])
    gains = volume.gains(points[others]) * (slack[others] >= 0)
    # By chance as well as by gain, or they would all crowd into the widest gap.
    order = np.lexsort((-slack[others], -gains * rng.random(len(gains)) ** 2))
    return others[order[:MOST_DRAWN]]
