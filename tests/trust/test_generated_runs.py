"""Statistics of a surrogate's samples include its error."""

import numpy as np
import pytest

import desim
import surrogate
from desim.analysis import compare
from tests.trust.models import SPACE, Desk


def test_many_draws_do_not_narrow_the_interval_past_the_truth(desk_net):
    models = SPACE.sample(60, seed=5)
    models = [
        m for m, why in zip(models, desk_net.doubts(models), strict=True) if not why
    ]
    truth = np.array([model.mean for model in models])
    samples = desk_net.sample(models, 20_000, seed=1)
    found = desim.Mean("cost").of(samples)
    np.testing.assert_allclose(found.value, samples["cost"].mean(axis=1))
    assert np.mean((found.low <= truth) & (truth <= found.high)) >= 0.9
    own = desk_net.estimate(models, "cost")
    assert np.median(found.half_width / own.half_width) < 1.3
    alone = desim.Mean("cost").of(desim.Samples(models, dict(samples)))
    assert np.mean((alone.low <= truth) & (truth <= alone.high)) < 0.7


@pytest.mark.parametrize(
    "statistic",
    [
        desim.Variance("cost"),
        desim.Quantile("cost", 0.9),
        desim.Probability("cost", below=4),
    ],
)
def test_every_statistic_takes_in_the_surrogate_s_interval(desk_net, statistic):
    models = [Desk(a=2, b=2, c=2), Desk(a=1.5, b=2, c=2)]
    found = statistic.of(desk_net.sample(models, 500, seed=1).select([1]))[0]
    own = desk_net.estimate(models[1], statistic)
    assert 0 <= found.low <= own.low < own.high <= found.high


def test_draws_outside_the_range_have_no_bound(desk_net):
    with pytest.warns(surrogate.ExtrapolationWarning):
        samples = desk_net.sample(Desk(a=9), 100, seed=1, extrapolate=True)
    with pytest.warns(surrogate.ExtrapolationWarning):
        assert desim.Mean("cost").of(samples).high == np.inf


def test_a_comparison_of_draws_is_that_of_the_surrogate(desk_net):
    models = [Desk(a=a, b=2, c=2) for a in (1.5, 2, 2.5)]
    found = compare(desk_net.sample(models, 50, seed=1), "cost")
    assert found.differences == compare(models, "cost", desk_net).differences


def test_guarded_samples_carry_the_error_of_their_generated_rows_alone(desk_net):
    models = [Desk(a=9), Desk(a=2, b=2, c=2), Desk(a=2.1, b=2, c=2)]
    guarded = surrogate.Guarded(desk_net, desim.Simulator(workers=1))
    samples = guarded.sample(models, 400, seed=1)
    real = desim.Simulator(workers=1).estimate(models[0], "cost", n=400, seed=1)
    assert desim.Mean("cost").of(samples)[0] == real
    found = compare(samples, "cost")
    for (first, second), gap in zip(found.pairs, found.differences, strict=True):
        assert gap.low <= models[first].mean - models[second].mean <= gap.high
