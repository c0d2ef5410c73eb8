import numpy as np
import pandas as pd
import pytest
from scipy import stats

import desim
from desim import DependenceWarning
from desim.inputs import (
    PoorFitWarning,
    fit_distribution,
    fit_schedule,
)


@pytest.mark.parametrize(
    ("family", "truth"),
    [
        ("exponential", stats.expon(scale=3)),
        ("gamma", stats.gamma(3, scale=2)),
        ("lognormal", stats.lognorm(0.9, scale=5)),
        ("weibull", stats.weibull_min(2, scale=4)),
        ("uniform", stats.uniform(2, 5)),
        ("triangular", stats.triang(0.2, 4, 6)),
        ("normal", stats.norm(20, 2)),
    ],
)
def test_the_true_family_comes_first(family, truth):
    fit = fit_distribution(truth.rvs(1500, random_state=1))
    assert fit.report["family"][0] == family and not fit.report["rejected"][0]
    assert fit.best.mean == pytest.approx(truth.mean(), abs=4 * truth.std() / 1500**0.5)


def test_the_estimates_and_the_distance_are_scipys():
    x = stats.gamma(2.5).rvs(200, random_state=2)
    row = fit_distribution(x, families="gamma").report.rows[0]
    peer = stats.gamma(*stats.gamma.fit(x, floc=0))
    assert row["sd"] == pytest.approx(peer.std(), rel=1e-4)
    assert row["KS"] == pytest.approx(stats.kstest(x, peer.cdf).statistic, rel=1e-4)


@pytest.mark.filterwarnings("ignore::desim.DesimWarning")
@pytest.mark.parametrize("rounded", [False, True])
def test_p_values_are_uniform_for_the_true_family(rounded):
    draws = np.random.default_rng(3).exponential(6, (60, 100))
    fits = [
        fit_distribution(x.round() if rounded else x, families="exponential", seed=k)
        for k, x in enumerate(draws)
    ]
    # The textbook p-value averages 0.65 here, and near 0.3 after rounding.
    assert np.mean([fit.report["p"][0] for fit in fits]) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    ("family", "truth", "step"),
    [
        ("exponential", stats.expon(scale=3), 5),
        ("lognormal", stats.lognorm(0.7, scale=3), 5),
        ("gamma", stats.gamma(4, scale=3), 10),
    ],
)
def test_coarse_rounding_does_not_bias_a_fit(family, truth, step):
    x = np.round(truth.rvs(4000, random_state=1) / step) * step
    best = fit_distribution(x, families=family).best
    error = np.hypot(truth.std(), step / 12**0.5) / 4000**0.5
    assert best.mean == pytest.approx(truth.mean(), abs=3 * error)
    assert best.sd == pytest.approx(truth.std(), rel=0.06)


@pytest.mark.parametrize(("way", "rounding"), [("down", np.floor), ("up", np.ceil)])
@pytest.mark.parametrize("step", [1, 10])
def test_values_that_were_rounded_down_or_up_are_noticed(way, rounding, step):
    times = np.random.default_rng(0).exponential(4 * step, 1500)
    x = rounding(times / step) * step
    with pytest.raises(ValueError, match=f"far better if they were rounded {way}"):
        fit_distribution(x, counts=False)
    best = fit_distribution(x, rounded=way).best
    assert best.mean == pytest.approx(times.mean(), abs=3 * step / (12 * 1500) ** 0.5)
    as_written = fit_distribution(
        x, families="gamma", rounded="nearest", level=0.999999
    )
    assert as_written.best.mean == pytest.approx(x.mean(), rel=0.02)


def test_a_way_of_rounding_that_cannot_be_is_refused():
    with pytest.raises(ValueError, match="written as 0"):
        fit_distribution([0, 1, 1, 2, 3], rounded="up")
    with pytest.raises(ValueError, match="no common step"):
        fit_distribution([0.1, 1.37, 1.52, 2.9, 3.01], rounded="down")
    with pytest.raises(ValueError, match="nearest"):
        fit_distribution([0, 1, 1, 2, 3], rounded="floor")
    with pytest.raises(ValueError, match="no common step"):
        fit_distribution([5] * 9, rounded="down")
    with pytest.raises(ValueError, match="not both"):
        fit_distribution([0, 1, 1, 2, 3], rounded="down", counts=True)


def test_the_step_of_values_that_are_said_to_be_rounded_needs_no_ties():
    x = np.array([5, 15, 45, 20, 80, 35, 50])
    assert fit_distribution(x, rounded="down").values == pytest.approx(x + 2.5)


def test_the_fit_to_rounded_values_is_scipys_for_censored_data():
    x = np.round(stats.gamma(2, scale=4).rvs(60, random_state=2) / 5) * 5
    censored = stats.CensoredData.interval_censored((x - 2.5).clip(0), x + 2.5)
    peer = stats.gamma(*stats.gamma.fit(censored, floc=0))
    best = fit_distribution(x, families="gamma").best
    assert [best.mean, best.sd] == pytest.approx([peer.mean(), peer.std()], rel=3e-3)


@pytest.mark.parametrize(
    "truth",
    [stats.randint(1, 6), stats.binom(4, 0.5), stats.geom(0.3), stats.poisson(40)],
)
def test_counts_get_whole_draws(truth):
    x = truth.rvs(200, random_state=3)
    draws = fit_distribution(x).best.sample(np.random.default_rng(0), 2000)
    assert not (draws % 1).any() and draws.min() >= truth.support()[0]
    assert draws.mean() == pytest.approx(truth.mean(), abs=4 * truth.std() / 200**0.5)


def test_whole_minutes_are_not_taken_for_counts():
    x = stats.lognorm(0.6, scale=8).rvs(300, random_state=4).round()
    assert isinstance(fit_distribution(x).best, desim.Lognormal)


def test_the_user_may_say_whether_whole_numbers_are_counts():
    x = stats.poisson(6).rvs(20, random_state=4)
    for counts in (True, False):
        draw = fit_distribution(x, counts=counts).best.sample(np.random.default_rng(0))
        assert draw.is_integer() == counts


def test_counts():
    x = np.random.default_rng(4).negative_binomial(3, 0.3, 400)
    fit = fit_distribution(x, families=["poisson", "negative binomial"])
    assert fit.report["rejected"] == [False, True]
    assert fit.best.mean == pytest.approx(x.mean(), rel=1e-4)


def test_dependence_and_a_poor_fit_are_warned_of():
    noise = np.random.default_rng(5).normal(size=302)
    with pytest.warns(DependenceWarning, match="lag 1"):
        fit_distribution(np.exp(noise[1:] + noise[:-1]), families="lognormal")
    with pytest.warns(PoorFitWarning, match="Empirical"):
        fit_distribution(np.where(noise > 0, 30, 5) + noise, families="gamma")


def test_the_observed_values_are_best_where_no_family_fits():
    rng = np.random.default_rng(5)
    minutes = rng.choice([5, 30], 200) + rng.normal(size=200)
    with pytest.warns(PoorFitWarning, match="observed values"):
        fit = fit_distribution(minutes)
    draws = fit.best.sample(rng, 1000)
    assert not ((draws > 10) & (draws < 25)).any()
    assert fit.report["family"][0] == "empirical" and "gamma" in fit.distributions


def test_odd_values():
    assert fit_distribution([2] * 9).best == desim.Constant(2)
    with pytest.raises(ValueError, match="nothing in row 5"):
        fit_distribution([1, 2, 3, 4, np.nan])
    with pytest.raises(TypeError, match="fit_schedule"):
        fit_distribution(pd.date_range("2024", periods=9))


def test_durations_are_fitted_in_the_unit_that_is_named():
    seconds = np.random.default_rng(1).exponential(200, 50).round()
    spans = pd.to_timedelta(seconds, "s")
    for values in (spans, [f"0:{s // 60:02.0f}:{s % 60:02.0f}" for s in seconds]):
        with pytest.raises(ValueError, match="unit='minutes'"):
            fit_distribution(values)
        fit = fit_distribution(values, families="exponential", unit="minutes")
        assert fit.values == pytest.approx(seconds / 60)


def test_the_plots_show_the_fits():
    x = np.random.default_rng(8).gamma(2, 3, 100)
    from desim.plots.canvas import new_axes

    ax = fit_distribution(x, families="gamma").plot(ax=new_axes(on_screen=False))
    assert ax.lines[0].get_ydata().tolist() == sorted(x)
    fit = fit_schedule([0, 12, 24, 36], [12, 60, 12, 60], period="day")
    ax = fit.plot(ax=new_axes(on_screen=False))
    assert ax.patches[1].get_data().values.tolist() == [1, 5]


@pytest.mark.parametrize("step", [1, 5])
def test_the_middles_of_steps_are_rounded_values(step):
    times = np.random.default_rng(0).exponential(4, 1000)
    fit = fit_distribution((times // step + 0.5) * step)
    assert isinstance(fit.best, desim.Exponential)
    assert fit.best.mean == pytest.approx(times.mean(), rel=0.03)
