import math

import numpy as np
import pytest
from scipy import stats

import desim

MODEL = desim.Model()
TRIALS = 1000


def of(statistic, values):
    return statistic.of(desim.Samples(MODEL, {"y": values}))


def test_the_mean_of_symmetric_values_has_students_interval():
    values = [-2.0, 1.0, 0.0, 4.0, 2.0]
    found = of(desim.Mean("y"), values)
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert (found.value, found.low, found.high, found.n) == pytest.approx(
        (1, *expected, 5)
    )


def test_one_run_is_unknown_and_a_constant_is_exact():
    assert math.isnan(of(desim.Mean("y"), [3.0]).half_width)
    assert of(desim.Mean("y"), [0.1] * 7).half_width == 0


@pytest.mark.parametrize("hits", [0, 3, 20])
def test_probabilities_are_strict_and_never_certain(hits):
    found = of(desim.Probability("y", below=1), [0] * hits + [1] * (20 - hits))
    assert found.value == hits / 20
    assert (found.low, found.high) == pytest.approx(
        stats.binomtest(hits, 20).proportion_ci()
    )


def test_a_far_quantile_of_few_runs_is_unbounded():
    assert of(desim.Quantile("y", 0.99), np.arange(20.0)).high == math.inf


def test_missing_runs_are_counted():
    with pytest.warns(desim.MissingValuesWarning, match="2 of 5"):
        found = of(desim.Mean("y"), [1, np.nan, 2, np.nan, 3])
    assert (found.value, found.n, found.missing) == (2, 3, 2)


@pytest.mark.parametrize("on_paths", [False, True])
@pytest.mark.parametrize(
    ("statistic", "truth"),
    [
        (desim.Mean("y"), 0),
        (desim.Variance("y"), 2),
        (desim.Quantile("y", 0.8), stats.norm.ppf(0.8, scale=2**0.5)),
        (desim.Probability("y", above=1), stats.norm.sf(1, scale=2**0.5)),
    ],
)
def test_intervals_cover(statistic, truth, on_paths):
    """A path's observations share their run's luck, so they are not independent."""
    rng = np.random.default_rng(0)
    paths = rng.normal(size=(TRIALS, 80, 1)) + rng.normal(size=(TRIALS, 80, 10))
    found = statistic.of(
        desim.Samples([MODEL] * TRIALS, {"y": paths if on_paths else paths[..., 0]})
    )
    covered = np.mean((found.low <= truth) & (truth <= found.high))
    assert 0.95 - 3 * math.sqrt(0.95 * 0.05 / TRIALS) <= covered <= 0.985


def test_averages_answer_only_for_the_mean():
    samples = desim.Samples(MODEL, {"y": [1.0, 2.0]}, averaged=100)
    assert desim.Mean("y").of(samples).n == 200
    with pytest.raises(desim.Unsupported, match="single runs"):
        desim.Variance("y").of(samples)


def test_a_chained_constraint_cannot_lose_a_bound():
    stay = desim.Mean("stay")
    assert str(np.float64(3) <= stay) == "mean of stay >= 3"
    with pytest.raises(TypeError, match="two constraints"):
        _ = 1 <= stay <= 5


@pytest.mark.parametrize(
    "make",
    [
        lambda: desim.Quantile("y", 90),
        lambda: desim.Probability("y"),
        lambda: desim.Probability("y", below=math.nan),
        lambda: desim.Probability("y", below=1) >= 90,
    ],
)
def test_senseless_statistics_are_refused(make):
    with pytest.raises(ValueError):
        make()
