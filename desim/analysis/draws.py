"""Estimates and differences for a model whose parameters are uncertain.

The model is given as a list of equally likely draws, such as a posterior's. An interval
is for the statistic of the true model, so it spans those of the draws.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from desim.core.errors import fraction, whole_number
from desim.core.estimation.estimate import Estimate, estimate_of_runs
from desim.core.estimation.input_uncertainty import variance_inflation
from desim.core.estimation.intervals import normal_quantile
from desim.core.estimation.statistics import (
    Mean,
    Probability,
    Statistic,
    as_statistic,
    bounds_of,
)
from desim.core.evaluator import Evaluator
from desim.core.model import Model, as_models
from desim.core.samples import Samples
from desim.core.streams import derive_seed, resolve_seed
from desim.core.types import Array
from desim.running.simulator import Simulator

FEWEST_DRAWS = 40
RUNS_A_DRAW, RUNS_FOR_A_TAIL = 10, 100  # for a mean, and for a quantile or a variance


def estimate_over(
    models: Sequence[Model],
    statistic: str | Statistic,
    evaluator: Evaluator,
    *,
    n: int | None = None,
    seed: int | None = None,
    level: float = 0.95,
) -> Estimate:
    """Estimate a statistic of a model that is equally likely to be any of ``models``.

    Each gets ``n`` runs: by default 10 for a mean or a probability, and else 100. Their
    noise is taken off the interval, and a surrogate's error is added to it.

    >>> import desim
    >>> shop = desim.wrap(lambda pace: np.random.normal(pace, 0.1), pace=0)
    >>> draws = [shop.replace(pace=pace) for pace in np.linspace(4, 6, 201)]
    >>> found = estimate_over(draws, "value", desim.Simulator(), level=0.5, seed=0)
    >>> round(found.low, 1), round(found.high, 1)
    (4.5, 5.5)
    """
    level = fraction("level", level)
    found = DrawValues.of([models], as_statistic(statistic), evaluator, n, seed, level)
    return found.estimates(level)[0]


@dataclasses.dataclass(frozen=True)
class DrawValues:
    """A statistic of m draws of each of s scenarios. Every array is (s, m).

    Attributes:
        noise: Numbers with the covariance of the values' noise: half the difference
            between two halves of the runs.
        error: The standard error that is no noise, but alike in all the draws.
    """

    values: Array
    noise: Array
    error: Array
    runs: int

    @classmethod
    def of(
        cls,
        scenarios: Sequence[Sequence[Model]],
        statistic: Statistic,
        evaluator: Evaluator,
        n: int | None,
        seed: int | None,
        level: float,
    ) -> DrawValues:
        """Ask about every draw. The scenarios of one draw share their random numbers."""
        lists, seed = [as_models(each)[0] for each in scenarios], resolve_seed(seed)
        if len(sizes := {*map(len, lists)}) > 1 or min(sizes) < FEWEST_DRAWS:
            raise ValueError(
                f"there are {sorted(sizes)} models for each scenario; pass the same "
                f"draws for all, at least {FEWEST_DRAWS}, such as posterior.models(200)"
            )
        usual = isinstance(statistic, Mean | Probability)
        n = (RUNS_A_DRAW if usual else RUNS_FOR_A_TAIL) if n is None else n
        n, shape = whole_number("n", n, least=4), (len(lists), len(lists[0]))
        models = [model for each in lists for model in each]
        if isinstance(evaluator, Simulator):
            seeds = [derive_seed(seed, "draw", i) for i in range(shape[1])] * shape[0]
            samples = evaluator.sample(models, n, seed=seeds, expect=[statistic.output])
            values, noise, error = np.reshape(
                _from_runs(samples, statistic), (3, *shape)
            )
            return cls(values, noise, error, runs=n * shape[1])
        answers = evaluator.estimate(models, statistic, n=n, seed=seed, level=level)
        error = answers.half_width / normal_quantile(level)
        values = np.reshape(answers.value, shape)
        return cls(values, np.zeros(shape), np.reshape(error, shape), runs=0)

    def differences(self, pairs: Sequence[tuple[int, int]]) -> DrawValues:
        """First minus second for each pair of scenarios, draw by draw."""
        first, second = np.array(pairs).T
        values, noise = (x[first] - x[second] for x in (self.values, self.noise))
        error = np.hypot(self.error[first], self.error[second])
        return DrawValues(values, noise, error, self.runs)

    def estimates(self, level: float, *, together: bool = False) -> Estimate:
        """The mean over the draws, and an interval; ``together``, all hold at once."""
        s, m = self.values.shape
        each = level ** (1 / s) if together else level
        mean, spread = self.values.mean(axis=1), self.values.var(axis=1)
        # Take off no more noise than there surely is.
        squares = self.noise**2
        noise = squares.mean(axis=1) - 2 * squares.std(axis=1) / np.sqrt(m)
        real = np.sqrt(1 - (noise / np.where(spread > 0, spread, np.inf)).clip(0, 0.9))
        tails = (1 - each) / 2, (1 + each) / 2
        ends = np.quantile(self.values, tails, axis=1, method="weibull")
        rest = np.sqrt(spread / m + np.mean(self.error**2, axis=1))
        below, above = np.hypot(real * (ends - mean), normal_quantile(each) * rest)
        return estimate_of_runs((mean, mean - below, mean + above), self.runs, level)


def _from_runs(samples: Samples, statistic: Statistic) -> tuple[Array, Array, Array]:
    """Each model's value, its noise, and the error that it has if it was fitted."""
    found, table = statistic.of(samples), samples.table(statistic.output)
    first, second = (bounds_of(statistic, table[:, k::2])[0] for k in (0, 1))
    noise = np.nan_to_num(first - second) / 2
    inflation = variance_inflation(samples.models, statistic.output, found.n)
    return found.value, noise, np.abs(noise) * np.sqrt(inflation - 1)
