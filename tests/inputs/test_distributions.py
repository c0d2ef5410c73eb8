import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import desim
from desim.inputs.adapters import as_distribution, durations

ALL = [
    desim.Exponential(mean=3),
    desim.Lognormal(mean=10, sd=5),
    desim.Gamma(mean=4, sd=3),
    desim.Triangular(low=1, mode=2, high=6),
    desim.Uniform(low=1, high=3),
    desim.Constant(2),
    desim.Empirical([1, 2, 6]),
    desim.Empirical([1, 2, 6], weights=[5, 0, 1]),
    as_distribution(stats.weibull_min(2, scale=3)),
    as_distribution(stats.Uniform(a=1, b=4)),
    as_distribution(stats.rv_histogram(([1, 3], [0, 1, 2]), density=False)),
]


@pytest.mark.parametrize("distribution", ALL, ids=repr)
def test_samples_have_the_stated_moments(distribution):
    rng = np.random.default_rng(1)
    values = distribution.sample(rng, 100_000)
    assert abs(values.mean() - distribution.mean) <= 4 * distribution.sd / 316
    assert values.std() == pytest.approx(distribution.sd, rel=0.02)
    assert type(distribution.sample(rng)) is float
    assert distribution.sample(rng, (2, 3)).shape == (2, 3)


@pytest.mark.parametrize("distribution", ALL[:8], ids=repr)
def test_distributions_are_values(distribution):
    assert {pickle.loads(pickle.dumps(distribution))} == {distribution}


def test_a_lognormal_is_stated_by_its_own_moments():
    stays = desim.Lognormal(mean=10, sd=5).sample(np.random.default_rng(0), 20)
    normals = np.random.default_rng(0).normal(2.191013, 0.472381, 20)
    assert np.log(stays) == pytest.approx(normals, abs=2e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: desim.Exponential(mean=0), "Exponential: mean is 0"),
        (lambda: desim.Exponential(mean="3"), "must be a number"),
        (lambda: desim.Lognormal(mean=1, sd=math.nan), "Lognormal: sd is nan"),
        (lambda: desim.Constant(-1), "Constant: value is -1"),
        (lambda: desim.Uniform(low=2, high=1), "low <= high"),
        (lambda: desim.Triangular(low=1, mode=5, high=3), "mode <= high"),
        (lambda: desim.Empirical([]), "empty"),
        (lambda: desim.Empirical([1, math.nan]), r"values\[1\] is nan"),
        (lambda: desim.Empirical([1, 2], weights=[0, 0]), "weights"),
        (lambda: desim.Empirical(pd.to_timedelta([1], "h")), "time spans"),
        (lambda: as_distribution(pd.Series([1.0])), "Empirical"),
        (lambda: as_distribution(stats.gamma), "call it with its parameters"),
        (lambda: as_distribution(stats.gamma(-1)), "not valid"),
        (lambda: as_distribution(stats.gaussian_kde([1, 2, 4])), "gaussian_kde"),
        (lambda: as_distribution(lambda: 1.0), "random generator"),
        (lambda: as_distribution(lambda size=None: 1.0), "random generator"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_sequence_starts_afresh_in_each_run():
    class Counter:
        def stream(self, rng):
            return itertools.count(1)

    for _ in range(2):
        values = durations(Counter(), np.random.default_rng(0), "service")
        assert list(itertools.islice(values, 3)) == [1, 2, 3]


def test_a_short_recorded_sequence_is_a_distribution():
    class Recorded:
        def stream(self, rng):
            return iter([1, 3])

    recorded = as_distribution(Recorded())
    assert (recorded.mean, recorded.sample(np.random.default_rng(0))) == (2, 1)


def test_a_column_of_text_is_read_as_a_table_would_be():
    assert desim.Empirical(pd.Series(["1,5", "2,5"])).mean == 2
    with pytest.raises(ValueError, match="'soon' in row 2"):
        desim.Empirical(pd.Series(["1,5", "soon"], name="wait"))
