import math
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import desim
from desim import analysis

RNG = np.random.default_rng(0)
NORMAL = RNG.normal(10, 2, 60)
OF_VALUES = [
    analysis.interval,
    analysis.variance_interval,
    analysis.proportion_interval,
    lambda values: analysis.quantile_interval(values, 0.5),
    lambda values: analysis.ratio_interval(values, values),
    lambda values: analysis.control_variates(values, values, 0),
]
OF_PATHS = [
    analysis.batch_means,
    analysis.warm_up,
    analysis.autocorrelation,
    analysis.effective_sample_size,
]


def coverage(estimates, truth):
    return np.mean((estimates.low <= truth) & (truth <= estimates.high))


@pytest.mark.parametrize("scale", [1, 1e-120, 1e120])
def test_the_interval_is_students_but_for_the_side_of_the_longer_tail(scale):
    found = analysis.interval(NORMAL * scale, 0.9, skewed=False)
    ends = stats.ttest_1samp(NORMAL, 0).confidence_interval(0.9)
    assert (found.low / scale, found.high / scale) == pytest.approx(ends)
    assert (found.n, found.level) == (60, 0.9)
    stretched = analysis.interval(NORMAL * scale, 0.9)
    assert stats.skew(NORMAL) < 0 and stretched.high == found.high
    assert 1 < stretched.half_width / found.half_width < 1.01


def test_the_simulator_gives_the_same_intervals():
    model, sim = desim.wrap(lambda: np.random.normal()), desim.Simulator()
    values = sim.sample(model, 50, seed=1)["value"]
    for statistic, estimate in [
        ("value", analysis.interval(values)),
        (desim.Variance("value"), analysis.variance_interval(values)),
        (desim.Quantile("value", 0.8), analysis.quantile_interval(values, 0.8)),
        (desim.Probability("value", above=1), analysis.proportion_interval(values > 1)),
    ]:
        assert sim.estimate(model, statistic, n=50, seed=1) == estimate


def test_any_kind_of_sequence_will_do():
    expected = analysis.interval(NORMAL)
    for values in (list(NORMAL), iter(NORMAL), pd.Series(NORMAL, dtype="Float64")):
        assert analysis.interval(values) == expected
    assert analysis.interval([NORMAL, 2 * NORMAL])[0] == expected


def test_one_value_has_no_width_and_a_constant_has_zero():
    assert math.isnan(analysis.interval([3.0]).half_width)
    for skewed in (False, True):
        constant = analysis.interval([0.1] * 50, skewed=skewed)
        assert (constant.value, constant.half_width) == (0.1, 0)
    assert analysis.variance_interval([0.1] * 50).half_width == 0
    assert analysis.quantile_interval([0.1] * 50, 0.5).half_width == 0
    assert analysis.ratio_interval([2] * 9, [4] * 9).half_width == 0


def test_nan_is_counted_and_never_dropped_in_silence():
    gaps = pd.Series([*NORMAL, None, None], dtype="Float64")
    with pytest.warns(desim.MissingValuesWarning, match="2 of 62"):
        found = analysis.interval(gaps)
    assert (found.n, found.missing) == (60, 2)
    assert found.value == pytest.approx(NORMAL.mean())


@pytest.mark.parametrize("function", OF_VALUES + OF_PATHS)
@pytest.mark.parametrize(
    ("values", "match"),
    [
        ([], "empty"),
        ([np.nan] * 30, "NaN throughout"),
        (["1", "n/a"], "array of numbers"),
        (pd.to_timedelta([1, 2], unit="h"), "convert times"),
        (3.0, "single number"),
        (np.ones((2, 2, 30)), "shape"),
    ],
)
def test_bad_data_is_named(function, values, match):
    with pytest.raises(ValueError, match=match):
        function(values)


@pytest.mark.parametrize("function", [analysis.interval, *OF_PATHS])
def test_infinite_values_are_refused(function):
    with pytest.raises(ValueError, match="1 infinite"):
        function([*NORMAL, np.inf])


def test_a_quantile_allows_infinite_values_and_ends():
    assert analysis.quantile_interval([1, 2, np.inf], 0.5).value == 2
    assert analysis.quantile_interval(NORMAL[:35], 0.9).high == np.inf
    assert analysis.quantile_interval(NORMAL[:36], 0.9).high == NORMAL[:36].max()


def test_quantiles_and_proportions_agree_with_scipy():
    found = analysis.quantile_interval(NORMAL, 0.75)
    assert (found.low, found.high) == stats.quantile_test(
        NORMAL, p=0.75
    ).confidence_interval()
    for hits in (0, 3, 40):
        found = analysis.proportion_interval(np.arange(40) < hits)
        assert found == analysis.proportion_interval(hits, 40)
        ends = stats.binomtest(hits, 40).proportion_ci()
        assert (found.low, found.high) == pytest.approx(ends)
        assert found.half_width > 0


def test_the_ends_of_a_ratio_are_where_a_t_test_turns():
    bottom = np.random.default_rng(1).normal(3, 2, 60)
    found = analysis.ratio_interval(NORMAL, bottom)
    assert found.value == pytest.approx(NORMAL.sum() / bottom.sum())
    skew = stats.skew(NORMAL - found.value * bottom)
    near, far = (found.low, found.high)[:: 1 if skew > 0 else -1]
    assert stats.ttest_1samp(NORMAL - near * bottom, 0).pvalue == pytest.approx(0.05)
    assert 0.02 < stats.ttest_1samp(NORMAL - far * bottom, 0).pvalue < 0.05
    mirrored = analysis.ratio_interval(NORMAL, -bottom)
    assert (mirrored.low, mirrored.high) == pytest.approx((-found.high, -found.low))
    assert analysis.ratio_interval(NORMAL, bottom - 3).high == np.inf
    with pytest.raises(ValueError, match="add up to zero"):
        analysis.ratio_interval([1, 2], [0, 0])


@pytest.mark.filterwarnings("ignore::desim.DesimWarning")
def test_a_ratio_of_skewed_totals_is_covered():
    rng = np.random.default_rng(0)
    counts = rng.poisson(10, (1000, 30))
    totals = counts * rng.gamma(4, (1 + counts / 2) / 4)
    # E[c (1 + c / 2)] / E[c] = 6.5. The lower limit is 2.5 standard errors off.
    found = coverage(analysis.ratio_interval(totals, counts), 6.5)
    assert 0.933 < found < 0.98


def test_the_simulator_warns_only_of_a_tail_too_long_for_a_variance():
    class Claim(desim.Model):
        spread: float = 2.0

        def run(self, env, streams):
            return {"size": streams["size"].lognormal(0, self.spread)}

    sim, mild = desim.Simulator(workers=1), Claim(spread=0.05)
    for models in (Claim(), [Claim(), Claim(spread=3), mild]):
        with pytest.warns(desim.SkewWarning, match="'size' have a long tail"):
            sim.estimate(models, desim.Variance("size"), n=30, seed=1)
    assert sim.estimate(mild, desim.Variance("size"), n=30, seed=1).n == 30
    assert sim.estimate(Claim(), "size", n=30, seed=1).n == 30


@pytest.mark.filterwarnings("ignore::desim.DesimWarning")
@pytest.mark.parametrize("shape", [(10,), (20,), (30,), (100,), (5, 20), (20, 5)])
def test_variances_of_long_tailed_values_cover(shape):
    rng, size = np.random.default_rng(shape), (1000, *shape)
    cases = [(rng.pareto(3, size), 0.75)]
    for sigma in (1, 1.5):
        truth = math.expm1(sigma**2) * math.exp(sigma**2)
        cases.append((rng.lognormal(0, sigma, size), truth))
    for values, truth in cases:
        runs = desim.Samples([desim.Model()] * 1000, {"x": values})
        assert coverage(desim.Variance("x").of(runs), truth) > 0.93


def test_a_variance_that_lies_mostly_beyond_the_sample_is_covered():
    values = np.random.default_rng(0).lognormal(0, 2.5, (500, 1000))
    with pytest.warns(desim.SkewWarning, match="no upper end"):
        found = analysis.variance_interval(values)
    assert coverage(found, math.expm1(2.5**2) * math.exp(2.5**2)) > 0.93


def test_many_zeros_are_not_taken_for_a_long_tail():
    rng = np.random.default_rng(0)
    values = rng.exponential(1, (200, 1000)) * (rng.random((200, 1000)) < 0.1)
    found = desim.Variance("x").of(desim.Samples([desim.Model()] * 200, {"x": values}))
    assert coverage(found, 0.19) > 0.93 and np.isfinite(found.high).mean() > 0.9


def test_runs_that_are_all_zero_claim_no_interval():
    runs = desim.Samples([desim.Model()] * 3, {"x": [[0] * 50, [0] * 50, [7] * 50]})
    found = desim.Mean("x").of(runs)
    same = analysis.compare(runs, "x").difference(1, 0)
    for none in (found[0], analysis.interval([0.0] * 50), same):
        assert none.constant and none.half_width == 0
        assert math.isnan(none.low) and math.isnan(none.high)
        assert "no interval: all 50 runs agree" in repr(none)
    assert found[2].to_dict()["constant"] and "95%" not in repr(found[2])
    median = desim.Quantile("x", 0.5).of(runs)[0]
    assert (median.low, median.high, median.constant) == (0, 0, False)


def test_long_tails_and_dependence_are_warned_of_and_allowed_for():
    rng = np.random.default_rng(2)
    with pytest.warns(desim.SkewWarning, match="long tail"):
        analysis.variance_interval(rng.lognormal(0, 2, size=100))
    with pytest.warns(desim.DependenceWarning, match="batch_means"):
        paths = signal.lfilter([1], [1, -0.9], rng.normal(size=(400, 600)))[:, 100:]
        assert 0.93 < coverage(analysis.interval(paths), 0) < 0.995
        assert coverage(analysis.quantile_interval(paths, 0.5), 0) > 0.93


def test_true_and_false_get_the_exact_interval():
    for hits in (0, 2):
        found = analysis.interval(np.arange(200) < hits)
        assert found == analysis.proportion_interval(hits, 200)


def test_well_behaved_data_seldom_warns():
    rng = np.random.default_rng(3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for n in (10, 30, 300):
            analysis.interval(rng.normal(size=(200, n)))
    assert len(caught) <= 0.02 * 600


@pytest.mark.parametrize("steps", [(), (5,)])
@pytest.mark.parametrize(
    ("population", "n"),
    [(stats.expon(), 10), (stats.weibull_min(0.4), 30), (stats.lognorm(2), 100)],
)
def test_skewed_outputs_are_covered_by_default(population, n, steps):
    values = population.rvs((2000, n, *steps), random_state=4)
    samples = desim.Samples([desim.Model()] * 2000, {"x": values})
    found = desim.Mean("x").of(samples)
    assert 0.93 < coverage(found, population.mean()) < 0.99
    mirrored = desim.Mean("x").of(desim.Samples(desim.Model(), {"x": -values[0]}))
    assert mirrored.low == pytest.approx(-found.high[0])


def test_control_variates_gain_what_theory_says():
    rng = np.random.default_rng(5)
    controls = rng.normal([1, 50], [1, 10], (4000, 2))
    values = controls @ [2, 0.1] + rng.normal(size=4000)
    found = analysis.control_variates(values, controls, [1, 50])
    assert found.gain == pytest.approx(6, rel=0.1)
    assert found.coefficients == pytest.approx([2, 0.1], rel=0.05)
    assert found.half_width == pytest.approx(1.96 / math.sqrt(4000), rel=0.05)
    assert abs(found.value - 7) < 2 * found.half_width
    assert analysis.control_variates(values, controls.T, [1, 50]) == found


def test_controls_that_are_wrong_useless_or_perfect():
    with pytest.warns(analysis.ControlWarning, match="wrong mean"):
        assert analysis.control_variates(NORMAL, NORMAL, 15) == analysis.interval(
            NORMAL
        )
    useless = analysis.control_variates(NORMAL, np.ones(60), 1)
    assert useless == analysis.interval(NORMAL)
    perfect = analysis.control_variates(3 * NORMAL, NORMAL, 10)
    assert (perfect.value, perfect.half_width) == pytest.approx((30, 0))
    with pytest.raises(ValueError, match="linear function"):
        analysis.control_variates(NORMAL[::-1], [NORMAL, 2 * NORMAL], [10, 20])
    with pytest.raises(ValueError, match="too few"):
        analysis.control_variates([1, 2, 3], [2, 1, 3], 2)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("n", [3, 5, 10])
def test_means_of_few_skewed_values_cover(n, sign):
    values = sign * np.random.default_rng(n).lognormal(size=(2000, n))
    assert coverage(analysis.interval(values), sign * math.exp(0.5)) > 0.93
