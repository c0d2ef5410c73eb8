import numpy as np
import pandas as pd
import pytest

from desim.tables.durations import as_seconds
from desim.tables.times import as_times
from desim.tables.warnings import DataWarning

RIGHT = pd.DatetimeIndex(["2024-01-31 20:30", "2024-02-01 00:05", None])


def read(*cells, **options):
    return as_times([pd.Series(cells, name="t")], **options)[0]


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.000",
        "%Y-%m-%d %H:%M:%S.0000000",
        "%Y/%m/%d %H:%M",
        "%d.%m.%Y %H:%M:%S,000",
        "%d/%m/%y %H.%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d %B %Y, %H:%M",
        "%a, %b %d, %Y %I:%M%p",
        "%d-%b-%y %H:%M",
        "%Y%m%d%H%M%S",
        "%Y%m%dT%H%M",
        "%Y%m%dT%H%M%S.000",
    ],
)
def test_spellings(form):
    assert list(read(*RIGHT[:2].strftime(form), "NA")) == list(RIGHT)


def test_the_order_of_day_and_month_is_never_guessed():
    with pytest.raises(ValueError, match=r"'01/02/2024' in row 1.*dayfirst=True"):
        read("01/02/2024", "03/04/2024")
    assert read("01/02/2024", dayfirst=True)[0].month == 2
    assert read("01/02/2024", dayfirst=False)[0].month == 1
    start, _ = as_times([pd.Series(["01/02/2024"]), pd.Series(["13/02/2024"])])
    assert start[0].month == 2
    with pytest.raises(ValueError, match="all one way"):
        read("13/02/2024", "02/13/2024")


@pytest.mark.parametrize(
    "cell", ["2023-02-29", "soon", "2024-01-01 25:00", "1 Foo 2024"]
)
def test_what_is_no_date_is_named(cell):
    with pytest.raises(ValueError, match=f"'{cell}' in row 2"):
        read("2024-01-01", cell)


@pytest.mark.parametrize(
    "form",
    ["2024-03-31T{}:30:00+0{}:00", "31.3.2024 {}:30 +0{}00", "20240331T{}3000+0{}00"],
)
def test_offsets_give_true_durations_and_the_hour_on_the_wall(form):
    times = read(form.format("01", 1), form.format("03", 2))
    assert times[1] - times[0] == pd.Timedelta(hours=1)
    assert list(times.hour) == [1, 3]


def test_a_named_zone_places_bare_times():
    times = read("2024-03-31 01:30", "2024-03-31 03:30", timezone="Europe/Paris")
    assert times[1] - times[0] == pd.Timedelta(hours=1)
    with pytest.raises(ValueError, match="no offset"):
        read("2024-03-31 01:30Z", "2024-03-31 03:30")


def test_numbers():
    instant = pd.Timestamp("2024-01-31 20:30", tz="UTC")
    assert read("1706733000")[0] == read(1706733000000)[0] == instant
    with pytest.warns(DataWarning, match="spreadsheet"):
        assert read("45322.8541666667")[0] == RIGHT[0]
    with pytest.raises(ValueError, match="unit="):
        read("0", "90")
    assert read("0", "90", unit="min").diff()[1] == pd.Timedelta(hours=1.5)


def test_a_short_year_that_may_come_first_is_not_guessed():
    with pytest.raises(ValueError, match="year or the day"):
        read("24-01-05", "24-01-17", "24-02-03")
    assert read("31/12/20", "31/12/23", dayfirst=True)[1] == pd.Timestamp("2023-12-31")


@pytest.mark.parametrize(("unit", "seconds"), [("M", 60), ("hrs", 3600), ("ms", 0.001)])
def test_units(unit, seconds):
    assert read("0", "1", unit=unit).diff()[1] == pd.Timedelta(seconds=seconds)


@pytest.mark.parametrize(
    ("cell", "seconds"),
    [
        ("0:06:01", 361),
        ("36:00:00,5", 129_600.5),
        ("2 days, 1:00:00", 176_400),
        ("0 days 00:00:07.250000", 7.25),
        ("1h 30m", 5400),
        ("1,5 Hours", 5400),
        ("250ms", 0.25),
        ("P1DT6M", 86_760),
    ],
)
def test_durations(cell, seconds):
    found = as_seconds(pd.Series([cell, "NA", None]))
    assert found[0] == seconds and pd.isna(found[1:]).all()


@pytest.mark.parametrize("cell", ["5:30", "12", "1,250 min", "0:61:00", "soon"])
def test_an_unclear_duration_is_named(cell):
    with pytest.raises(ValueError, match=f"'{cell}' in row 3"):
        as_seconds(pd.Series(["0:01:00", "0:02:00", cell]))


def test_a_columns_name_tells_hours_and_minutes_from_minutes_and_seconds():
    assert as_seconds(pd.Series(["5:30"], name="stay (hh:mm)")) == [19_800]
    assert as_seconds(pd.Series(["5:30"], name="talk mm:ss")) == [330]


def visits(zone, an_hour, seed=0):
    """Stays of three hours, as a wall clock shows them from February to April."""
    hours = np.random.default_rng(seed).uniform(0, 2000, int(2000 * an_hour))
    came = pd.Timestamp("2024-02-01", tz="UTC") + pd.to_timedelta(hours, "h").round("s")
    both = came, came + pd.Timedelta(hours=3)
    return [pd.Series(each.tz_convert(zone).tz_localize(None)) for each in both]


@pytest.mark.parametrize("zone", ["Europe/London", "Europe/Paris", "America/Chicago"])
def test_a_skipped_hour_shows_the_clock_change(zone):
    columns = visits(zone, 20)
    assert (columns[1] - columns[0]).max() == pd.Timedelta(hours=4)
    start, end = as_times(columns)
    assert set(end - start) == {pd.Timedelta(hours=3)}
    assert (start.tz_localize(None) == columns[0]).all()


@pytest.mark.parametrize("an_hour", [0.5, 2, 5, 20])
def test_times_that_skip_no_hour_get_no_zone(an_hour):
    assert not any(as_times(visits("UTC", an_hour, seed))[0].tz for seed in range(5))
