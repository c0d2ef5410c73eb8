import numpy as np
import pandas as pd
import pytest

import desim
from desim import DependenceWarning
from desim.inputs import DataWarning, fit_schedule

MONDAY = pd.Timestamp("2024-01-01")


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
    clock = [f"{s // 3600}:{s // 60 % 60:02}:{s % 60:02}" for s in seconds]
    assert fit_schedule(clock).schedule.values == pytest.approx(right)
    with pytest.warns(DataWarning, match="spreadsheet dates, from 2024-01-01"):
        fit = fit_schedule(45_292 + seconds / 86_400)
    assert fit.schedule.values == pytest.approx(right)


def test_times_of_day_without_dates_are_refused():
    with pytest.raises(ValueError, match="on which dates"):
        fit_schedule(["08:10:00", "15:00:00", "08:30:00"], period="day")


def arrivals(steps, days=56):
    schedule = desim.Schedule(steps, period=24)
    hours = schedule.arrival_times(np.random.default_rng(1), 24 * days)
    return pd.Series(MONDAY + pd.to_timedelta(hours, "h"))


@pytest.mark.filterwarnings("ignore::desim.DependenceWarning")
@pytest.mark.parametrize(
    ("steps", "batch"),
    [({0: 0.5}, 1), ({0: 0.05}, 1), ({8: 12, 16: 0}, 1), ({0: 0.2}, 3)],
)
def test_a_tally_without_its_zeros_gives_the_rate_of_its_arrivals(steps, batch):
    dates = arrivals(steps).repeat(batch)
    tally = dates.dt.floor("h").value_counts()
    right = fit_schedule(dates, period="day").schedule
    assert right.total(24) == pytest.approx(len(dates) / 56, rel=0.04)
    assert fit_schedule(tally.index, tally.to_numpy(), period="day").schedule == right
    assert fit_schedule(tally, period="day").schedule == right


@pytest.mark.parametrize("rate", [0.5, 15])
def test_a_week_that_a_tally_lacks_was_not_observed(rate):
    dates = arrivals({0: rate})
    dates = dates[~dates.between("2024-01-15", "2024-01-22")]
    tally = dates.dt.floor("h").value_counts()
    fit = fit_schedule(tally, period="day")
    assert fit.schedule.total(24) == pytest.approx(len(dates) / 49, rel=0.01)
    assert "not observed" in fit.report.notes[-1]


@pytest.mark.filterwarnings("ignore::desim.DependenceWarning")
def test_scattered_gaps_among_large_counts_are_ambiguous():
    tally = arrivals({0: 15}).dt.floor("h").value_counts().sample(1000, random_state=1)
    with pytest.raises(ValueError, match="missing='zero'"):
        fit_schedule(tally, period="day")
    for missing, hours in (("zero", 24 * 56), ("unobserved", 1000)):
        total = fit_schedule(tally, period="day", missing=missing).schedule.total(1e4)
        assert total == pytest.approx(1e4 * tally.sum() / hours, rel=0.01)


def test_where_zeros_are_listed_a_missing_interval_was_not_observed():
    fit = fit_schedule([0, 12, 24, 60, 72], [12, 0, 24, 12, 36], period="day")
    assert fit.schedule.values == (2, 0.5)
