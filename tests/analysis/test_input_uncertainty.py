"""Intervals for a model that was fitted to a few runs' worth of data."""

import math

import numpy as np
import pytest

import desim
from desim import analysis

SIM = desim.Simulator(workers=1)


class Fitted(desim.Model):
    data: float = 4.0
    servers: int = 1

    def run(self, env, streams):
        return {"y": streams["y"].normal(10, 2) / self.servers}

    def _runs_of_data(self, output):
        return self.data


def of(statistic, values, data):
    return statistic.of(desim.Samples(Fitted(data=data), {"y": values}))


@pytest.mark.parametrize("shape", [(200,), (200, 5)])
@pytest.mark.parametrize("data", [0.5, 20])
def test_the_variance_grows_by_one_plus_runs_over_data(shape, data):
    values = np.random.default_rng(0).normal(size=shape)
    factor = math.sqrt(1 + 200 / data)
    plain, wide = (of(desim.Mean("y"), values, r) for r in (math.inf, data))
    assert (wide.value, wide.n) == (plain.value, 200)
    assert wide.half_width == pytest.approx(factor * plain.half_width)
    plain, wide = (of(desim.Variance("y"), values, r) for r in (math.inf, data))
    assert wide.high / wide.low == pytest.approx((plain.high / plain.low) ** factor)
    plain, wide = (of(desim.Quantile("y", 0.7), values, r) for r in (math.inf, data))
    assert 1 <= 1.001 * wide.half_width / (factor * plain.half_width) < 1.5


@pytest.mark.parametrize("steps", [(), (3,)])
@pytest.mark.parametrize(
    ("statistic", "truth"),
    [
        (desim.Mean("y"), 0),
        (desim.Variance("y"), 1),
        (desim.Quantile("y", 0.8), 0.8416),
        (desim.Probability("y", below=1), 0.8413),
    ],
)
def test_intervals_cover_the_population_that_the_data_came_from(
    statistic, truth, steps
):
    rng, fits = np.random.default_rng(1), 300
    data = rng.normal(size=(fits, 10, *steps)).reshape(fits, -1)
    means, sds = data.mean(axis=1), data.std(axis=1, ddof=1)
    runs = rng.normal(means, sds, size=(*steps, 200, fits)).T
    found = statistic.of(desim.Samples([Fitted(data=10)] * fits, {"y": runs}))
    covered = np.mean((found.low <= truth) & (truth <= found.high))
    assert covered > 0.93 - 3 * math.sqrt(0.93 * 0.07 / fits)


def test_tied_values_and_unseen_events_get_a_width():
    counts = np.random.default_rng(0).poisson(3, 5000)
    assert of(desim.Quantile("y", 0.5), counts, math.inf).half_width == 0
    assert of(desim.Quantile("y", 0.5), counts, 10).half_width >= 1
    never = of(desim.Probability("y", above=99), counts, 10)
    assert never.high == pytest.approx(1 - 0.025 ** (1 / 10), rel=0.01)


@pytest.mark.parametrize("statistic", ["y", desim.Quantile("y", 0.5)])
def test_a_difference_has_the_input_uncertainty_of_the_paired_runs(statistic):
    def gap(first, second):
        models = [Fitted(data=first, servers=9), Fitted(data=second, servers=10)]
        return analysis.compare(models, statistic, SIM, seed=0).differences[0]

    plain = gap(math.inf, math.inf)
    assert gap(4, 4).half_width == pytest.approx(26**0.5 * plain.half_width, rel=0.2)
    # Beside a real model, nothing cancels the fitted one's error.
    alone = SIM.estimate(Fitted(servers=10), statistic, seed=0)
    assert gap(math.inf, 4).half_width == pytest.approx(alone.half_width, rel=0.1)


def test_run_until_says_that_a_precision_needs_more_data():
    with pytest.warns(analysis.PrecisionWarning, match="times as much data"):
        found = analysis.run_until(Fitted(), "y", SIM, absolute=0.5, seed=0)
    assert not found.reached and found.n < 100
    found = analysis.run_until(Fitted(data=100), "y", SIM, absolute=0.5, seed=0)
    # 1.96^2 * 4 * (1/n + 1/100) = 0.25 at n = 160; without the data's error, at 61.
    assert found.reached and 100 < found.n < 400


def test_minimize_proves_a_constraint_only_beyond_the_input_uncertainty():
    def cheapest(data, most):
        return desim.minimize(
            None,
            desim.Space(Fitted(data=data), servers=desim.Integer(1, most)),
            SIM,
            cost=lambda p: p["servers"],
            constraints=[desim.Mean("y") <= 6],
            budget=400,
            seed=0,
        )

    assert cheapest(math.inf, 4).params == {"servers": 2}
    best = cheapest(2, 4)
    assert best.feasible and best.params == {"servers": 3}
    assert not cheapest(2, 2).feasible


class Refitted(Fitted):
    """Its mean is that of four runs' worth of data, drawn with the seed ``study``."""

    study: int = 0

    @property
    def mean(self):
        return np.random.default_rng(self.study).normal(size=4).mean()

    def _fitted_to(self):
        return self.study


def test_the_errors_of_separate_fits_do_not_cancel():
    noise, held = np.random.default_rng(0).normal(size=100), []
    for study in range(0, 400, 2):
        models = [Refitted(study=study), Refitted(study=study + 1)]
        runs = desim.Samples(models, {"y": [m.mean + noise for m in models]})
        gap = analysis.compare(runs, "y").differences[0]
        held.append(gap.low <= 0 <= gap.high)
    assert np.mean(held) > 0.95 - 3 * math.sqrt(0.95 * 0.05 / 200)
