"""Tables of visits with optional times, blanks and faults, from a queue of 3 doctors."""

import heapq

import numpy as np
import pandas as pd
import pytest

import desim
from desim.inputs import DataWarning
from desim.twin import discover, read_log
from desim.twin.loads import pool_loads
from tests.twin.processes import MONDAY

HOUR = pd.Timedelta(hours=1)
COUNT = 600


@pytest.fixture(scope="module")
def visits():
    rng, free, rows = np.random.default_rng(0), [(0, f"Dr {k}") for k in "ABC"], []
    for arrived in rng.exponential(0.25, COUNT).cumsum():
        idle, doctor = heapq.heappop(free)
        left = (seen := max(idle, arrived)) + rng.gamma(4, 0.15)
        heapq.heappush(free, (left, doctor))
        times = [(MONDAY + hours * HOUR).round("s") for hours in (arrived, seen, left)]
        rows.append((len(rows), *times, doctor))
    return pd.DataFrame(rows, columns=["visit_id", "arrived", "seen", "left", "doctor"])


def within(visits, share, every):
    """A time within the service, for one visit in ``every``."""
    time = visits["seen"] + share * (visits["left"] - visits["seen"])
    return time.dt.round("s").where(visits.index % every == 0)


def assert_served(log, visits):
    service = log.events[log.events["activity"] != "arrival"].sort_values("start")
    assert service["start"].tolist() == visits["seen"].tolist()
    assert service["end"].tolist() == visits["left"].tolist()
    assert log.cases["start"].tolist() == visits["arrived"].tolist()


@pytest.mark.parametrize("staff", [[], ["doctor"]])
@pytest.mark.parametrize(
    "optional", [{"admitted": 0.7}, {"xray_start": 0.3, "xray_end": 0.6}]
)
def test_an_optional_time_does_not_split_the_service(visits, optional, staff):
    more = {name: within(visits, share, 4) for name, share in optional.items()}
    with pytest.warns(DataWarning, match="Only some visits have"):
        assert_served(read_log(visits.assign(**more).drop(columns=staff)), visits)


def test_a_blank_time_with_no_staff_is_a_visit_that_left_unserved(visits):
    gone = visits.index % 3 > 0
    rows = visits.assign(triage=visits["arrived"], seen=visits["seen"].mask(gone))
    rows = rows[["arrived", "triage", "seen", "left", "doctor"]]
    with pytest.raises(ValueError, match="400 visits name their staff"):
        read_log(rows.drop(columns="triage"))
    with pytest.warns(DataWarning, match="'service' from 'seen' to 'left'"):
        log = read_log(rows.assign(doctor=rows["doctor"].mask(gone)))
    assert (log.events["activity"] == "left unserved").sum() == 400


def test_a_time_that_may_be_optional_or_the_start_is_refused(visits):
    rows = visits.assign(b=within(visits, 0.5, 2)).rename(columns={"seen": "a"})
    with pytest.raises(ValueError, match=r"unserved, drop \['a'\].*earlier, drop 'b'"):
        read_log(rows.drop(columns="doctor"))


@pytest.mark.parametrize("staff", [[], ["doctor"]])
def test_old_blank_ends_are_not_running(visits, staff):
    blank = (visits.index % 9 == 0) & (visits.index < 540)
    log = read_log(visits.assign(left=visits["left"].mask(blank)).drop(columns=staff))
    assert (log.problems["missing end"], log.problems["open cases"]) == (60, 0)
    stays = (visits["left"] - visits["arrived"])[~blank] / HOUR
    assert log.cycle_times.tolist() == pytest.approx(stays.tolist())
    twin = discover(log)
    assert [pool.size for pool in twin.pools.values()] == [3]
    mean = (visits["left"] - visits["seen"]).mean() / HOUR
    error = 0.3 * (2 * 60) ** 0.5 / COUNT  # of 60 lengths in place of 60 others
    assert twin.activities["service"].service.mean == pytest.approx(mean, abs=3 * error)
    assert twin.state_at(log).cases.empty


def test_work_in_hand_is_still_running(visits):
    now = visits["seen"][500]
    problems = read_log(visits).until(now).problems
    running = ((visits["seen"] <= now) & (visits["left"] > now)).sum()
    assert (problems["no end"], problems["missing end"]) == (running, 0)


def test_a_wait_gives_the_start_between_an_arrival_and_a_departure(visits):
    wait = (visits["seen"] - visits["arrived"]) / HOUR * 60
    assert_served(read_log(visits.assign(wait_min=wait).drop(columns="seen")), visits)


def test_a_wait_in_whole_minutes_does_not_add_staff(visits):
    wait = ((visits["seen"] - visits["arrived"]) / HOUR * 60).round()
    twin = discover(visits.assign(wait_min=wait).drop(columns="seen"))
    assert [pool.size for pool in twin.pools.values()] == [3]


@pytest.mark.parametrize(("unit", "staff"), [("min", ["doctor"]), ("s", [])])
def test_a_rounded_wait_and_duration_do_not_add_staff(visits, unit, staff):
    lengths = visits[["arrived", "seen", "left"]].diff(axis=1) / pd.Timedelta(1, unit)
    table = visits[["visit_id", *staff]].assign(
        arrived=visits["arrived"].dt.floor(unit),
        wait=lengths["seen"].round() + (visits.index % 3 == 0) * (unit == "s"),
        duration=lengths["left"].round(),
    )
    [pool] = discover(read_log(table, unit=unit)).pools.values()
    assert (pool.size, pool.hours) == (3, "always")


def calls(agents, rounded):
    """Calls of six minutes that would load ten agents to 85%, in whole minutes."""
    rng, free, rows = np.random.default_rng(0), [0.0] * agents, []
    for arrived in rng.exponential(6 / 8.5, 4000).cumsum():
        start, length = max(heapq.heappop(free), arrived), rng.gamma(3, 2)
        heapq.heappush(free, start + length)
        clock = MONDAY + pd.Timedelta(minutes=int(arrived))
        rows.append((clock, rounded(start - arrived), rounded(length)))
    return pd.DataFrame(rows, columns=["arrived", "wait_min", "duration_min"])


def test_staff_with_no_names_are_counted_in_spite_of_rounding():
    twin = discover(calls(10, round))
    [(name, pool)] = twin.pools.items()
    assert (pool.size, pool.hours) == (10, "always")
    more = twin.replace({f"pools.{name}.size": 11})
    found = desim.Simulator(workers=1).estimate(more, "cycle_time", n=10, seed=0)
    truth = calls(11, float)[["wait_min", "duration_min"]].sum(axis=1).mean() / 60
    assert found.low < truth < found.high < 1.2 * truth


@pytest.mark.parametrize("rounded", [np.floor, np.ceil])
def test_staff_cannot_be_changed_where_rounding_shifts_their_count(rounded):
    twin = discover(calls(10, rounded))
    with pytest.raises(ValueError, match="too coarsely rounded"):
        twin.replace({"pools.service staff.size": 12})


@pytest.mark.filterwarnings("ignore:Each row is a visit")
@pytest.mark.parametrize(
    ("names", "staff"),
    [(["seen", "finished"], []), (["called", "decided"], ["doctor"])],
)
def test_the_service_need_not_be_the_last_span(visits, names, staff):
    after = np.random.default_rng(1).exponential(0.8, COUNT) * HOUR
    table = visits.assign(gone=(visits["left"] + after).dt.round("s"))
    table.loc[::12, ["seen", "left", "doctor"]] = None
    table = table[["visit_id", "arrived", "seen", "left", "gone", *staff]]
    events = read_log(table.rename(columns={"seen": names[0], "left": names[1]})).events
    service = events[events["activity"] == "service"].sort_values("start")
    assert service["end"].tolist() == table["left"].dropna().tolist()
    counts = events["activity"].value_counts()
    assert (counts["left unserved"], counts["gone"]) == (50, COUNT - 50)


def test_staff_who_finish_the_queue_after_closing_are_not_idle_all_night():
    rng, rows = np.random.default_rng(0), []
    for day in range(20):
        free = [0.0, 0.0]
        for arrived in np.sort(rng.uniform(9, 17, 48)) + 24 * day:
            seen = max(heapq.heappop(free), arrived)
            heapq.heappush(free, left := seen + rng.gamma(4, 0.05))
            rows.append([MONDAY + hours * HOUR for hours in (arrived, seen, left)])
    twin = discover(pd.DataFrame(rows, columns=["arrived", "seen", "left"]))
    runs = desim.Simulator(workers=1).sample(twin, 10, seed=0)
    assert runs["service staff.utilization"].mean() == pytest.approx(0.6, abs=0.05)
    assert runs["cycle_time_90"].max() < 1  # nobody waits for the morning


def test_staff_cannot_be_changed_where_the_service_holds_the_wait(visits):
    twin = discover(visits.drop(columns="seen"))
    (name,) = twin.pools
    with pytest.raises(ValueError, match="may hold the waits"):
        twin.replace({f"pools.{name}.size": 5})
    sure = twin.replace({f"pools.{name}.size": 5, "misfit.uncounted": {}})
    assert sure.pools[name].size == 5
    exec(twin.to_python(), source := {})
    assert source["model"].misfit == twin.misfit


@pytest.mark.parametrize("hidden", [["seen"], ["seen", "doctor"]])
def test_a_what_if_on_demand_allows_for_a_wait_within_the_service(visits, hidden):
    quieter = discover(visits.drop(columns=hidden)).replace(demand=0.5)
    found = desim.Simulator(workers=1).estimate(quieter, "cycle_time", n=20, seed=0)
    # At load 0.4 three doctors leave a wait of 0.03 after a service of 0.6 (Allen-Cunneen).
    assert found.low < 0.63 < found.value


def test_a_time_between_the_others_is_found_among_plain_numbers(visits):
    times = ["arrived", "seen", "left"]
    hours = {name: (visits[name] - MONDAY) / HOUR for name in times}
    log = read_log(visits.assign(**hours, age=40), unit="hours")
    service = log.events[log.events["activity"] != "arrival"]
    assert (service["end"] - service["start"]).mean() / HOUR == pytest.approx(
        (hours["left"] - hours["seen"]).mean()
    )


@pytest.mark.parametrize(
    ("column", "wrong"),
    [("seen", ("left", 1)), ("left", ("arrived", -1)), ("arrived", ("left", 1))],
)
def test_a_visit_out_of_order_still_counts_and_many_are_refused(visits, column, wrong):
    def faulty(every):
        time = visits[wrong[0]] + wrong[1] * HOUR
        return visits.assign(
            **{column: time.where(visits.index % every == 7, visits[column])}
        )

    with pytest.warns(
        DataWarning, match="out of order, which was taken as missing: 30"
    ):
        twin = discover(faulty(20))
    load = (visits["left"] - visits["seen"]).sum() / 3 / np.ptp(visits["arrived"])
    assert list(pool_loads(twin).values()) == pytest.approx([load], rel=0.015)
    with pytest.raises(ValueError, match="in 60 of 600 visits"):
        read_log(faulty(10))


def test_a_few_visits_with_staff_and_no_start_were_served(visits):
    twin = discover(visits.assign(seen=visits["seen"].mask(visits.index % 20 == 7)))
    assert list(twin.activities) == ["arrival", "service"]
    mean = (visits["left"] - visits["seen"]).mean() / HOUR
    assert twin.activities["service"].service.mean == pytest.approx(mean, rel=0.015)


@pytest.mark.parametrize("times", [["arrived", "seen", "left"], ["arrived", "left"]])
@pytest.mark.parametrize(
    ("date", "of"), [("discharge date", "left"), ("date", "arrived")]
)
def test_a_date_is_that_of_the_time_that_it_is_named_after(visits, times, date, of):
    rows = pd.DataFrame({name: visits[name].dt.strftime("%H:%M:%S") for name in times})
    cases = read_log(rows.assign(**{date: visits[of].dt.strftime("%Y-%m-%d")})).cases
    assert cases["start"].tolist() == visits["arrived"].tolist()
    assert cases["end"].tolist() == visits["left"].tolist()


@pytest.mark.parametrize("names", [{}, {"seen": "start", "left": "end"}])
def test_rows_that_may_be_visits_or_steps_are_refused_with_both_readings(visits, names):
    rows = visits.drop(columns="visit_id").rename(columns=names)
    rows = rows.assign(patient_id=rows.index % 200, procedure=list("ab") * 300)
    with pytest.raises(ValueError, match=r"add a column 'visit_id'.*steps of one case"):
        read_log(rows)
    assert_served(read_log(rows.assign(visit_id=rows.index)), visits)


def test_a_service_that_may_be_either_of_two_spans_is_refused():
    minutes = np.random.default_rng(0).exponential(10, (4, 200)).cumsum(axis=0)
    times = pd.Timestamp("2024-03-04") + pd.to_timedelta(
        (minutes + 30 * np.arange(200)).ravel(), "min"
    )
    table = pd.DataFrame(
        times.to_numpy().reshape(4, -1).T, columns=["t1", "t2", "t3", "t4"]
    )
    with pytest.raises(ValueError, match="from 't2' to 't3' or from 't3' to 't4'"):
        read_log(table)
    table.columns = ["t1", "service start", "service end", "t4"]
    with pytest.warns(desim.DesimWarning):
        events = read_log(table).events.query("activity == 'service'")
    lasted = (events["end"] - events["start"]) / pd.Timedelta(minutes=1)
    assert lasted.mean() == pytest.approx((minutes[2] - minutes[1]).mean(), rel=1e-3)
