import numpy as np
import pandas as pd
import pytest
from scipy import stats

import desim
from desim import DependenceWarning
from desim.inputs import (
    DataWarning,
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
    draws = np.random.default_rng(3).exponential(6, (80, 100))
    fits = [
        fit_distribution(x.round() if rounded else x, families="exponential", seed=k)
        for k, x in enumerate(draws)
    ]
    # The textbook p-value averages 0.65 here, and near 0.3 after rounding.
    assert np.mean([fit.report["p"][0] for fit in fits]) == pytest.approx(0.5, abs=0.1)


def test_counts():
    x = np.random.default_rng(4).negative_binomial(3, 0.3, 400)
    fit = fit_distribution(x, families=["poisson", "negative binomial"])
    assert fit.report["rejected"] == [False, True]
    assert fit.best.mean == pytest.approx(x.mean(), rel=1e-4)


def test_doubts_are_warned_of():
    noise = np.random.default_rng(5).normal(size=302)
    with pytest.warns(DependenceWarning, match="lag 1"):
        fit_distribution(np.exp(noise[1:] + noise[:-1]), families="lognormal")
    with pytest.warns(PoorFitWarning, match="Empirical"):
        fit_distribution(np.where(noise > 0, 30, 5) + noise, families="gamma")


def test_odd_values():
    assert fit_distribution([2] * 9).best == desim.Constant(2)
    with pytest.raises(ValueError, match="1 of the values are NaN"):
        fit_distribution([1, 2, 3, 4, np.nan])
    with pytest.raises(TypeError, match="time spans"):
        fit_distribution(pd.to_timedelta(range(9), "min"))


def test_a_schedule_from_dates_or_from_their_counts():
    truth = desim.Schedule({8: 10, 16: 0}, period=24)
    hours = truth.arrival_times(np.random.default_rng(6), 24 * 50)
    dates = pd.Timestamp("2024-01-03") + pd.to_timedelta(hours, "h")
    fit = fit_schedule(dates, period="day")
    assert fit.schedule.total(24) == pytest.approx(len(hours) / 50)
    assert fit.schedule.at(7.9) == fit.schedule.at(16) == 0
    assert fit.dispersion == pytest.approx(1, abs=0.2)
    covered = [r["low"] <= truth.at(r["time"]) <= r["high"] for r in fit.report.rows]
    assert sum(covered) >= 22
    starts = pd.date_range("2024-01-03", periods=1200, freq="h")
    counts = np.bincount(hours.astype(int), minlength=1200)
    again = fit_schedule(starts.strftime("%d/%m/%Y %H:%M"), counts, period="day")
    assert again.schedule == fit.schedule
    in_minutes = fit_schedule(dates, period="day", unit="minutes").schedule
    assert in_minutes.at(9 * 60) == pytest.approx(fit.schedule.at(9) / 60)


def test_a_week_begins_on_monday_by_the_local_clock():
    mondays = pd.date_range("2024-03-04 09:30", periods=9, freq="7D", tz="Europe/Paris")
    assert fit_schedule(mondays).schedule.at(9) == 1


def test_batches_are_warned_of_and_gaps_refused():
    hours = np.random.default_rng(7).uniform(0, 2400, 3000).repeat(3)
    with pytest.warns(DependenceWarning, match="understate"):
        assert fit_schedule(hours, period=24).dispersion == pytest.approx(3, rel=0.1)
    with pytest.raises(ValueError, match="cover 3 of the period's 168"):
        fit_schedule([0, 1, 2], [4, 5, 6])


def test_the_plots_show_the_fits():
    x = np.random.default_rng(8).gamma(2, 3, 100)
    from desim.plots.canvas import new_axes

    ax = fit_distribution(x, families="gamma").plot(ax=new_axes(on_screen=False))
    assert ax.lines[0].get_ydata().tolist() == sorted(x)
    fit = fit_schedule([0, 12, 24, 36], [12, 60, 12, 60], period="day")
    ax = fit.plot(ax=new_axes(on_screen=False))
    assert ax.patches[1].get_data().values.tolist() == [1, 5]


@pytest.mark.filterwarnings("ignore::desim.DesimWarning")
@pytest.mark.parametrize("unit", ["hours", "days"])
@pytest.mark.parametrize("minutes", [1, 5, 10, 20])
def test_counts_in_steps_that_no_float_holds_stay_at_their_time(minutes, unit):
    starts = pd.date_range("2024-01-01", "2024-01-03 23:59", freq=f"{minutes}min")
    fit = fit_schedule(starts, (starts.hour == 9) * minutes, period="day", unit=unit)
    hour = {"hours": 1, "days": 1 / 24}[unit]
    totals = [fit.schedule.total(h * hour) for h in (9, 10, 24)]
    assert totals == pytest.approx([0, 60, 60], abs=1e-6)


def test_a_schedule_is_the_same_however_the_times_are_given():
    seconds = np.sort(np.random.default_rng(9).integers(0, 28 * 86_400, 3000))
    spans = pd.to_timedelta(seconds, "s")
    dates = pd.Timestamp("2024-01-01") + spans
    right = np.bincount(seconds // 3600 % 168) / 4
    unix = dates.as_unit("s").asi8
    digits = dates.strftime("%Y%m%d%H%M%S").astype(np.int64)
    for times in (dates, spans, unix, digits, (seconds / 3600).astype(str)):
        assert fit_schedule(times).schedule.values == pytest.approx(right)
    assert fit_schedule(dates, unit="days").schedule.values == pytest.approx(right * 24)
    with pytest.warns(DataWarning, match="spreadsheet"):
        fit_schedule(45_292 + seconds / 86_400, period=7, unit="days")
