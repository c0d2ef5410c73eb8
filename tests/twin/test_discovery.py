import re
import warnings

import numpy as np
import pandas as pd
import pytest

import desim
from desim.twin import MismatchWarning, discover, read_log
from desim.twin.hours import arrival_rate
from desim.twin.routes import Routes
from tests.twin import processes


def cycle_time(twin, n=10):
    return desim.Simulator(workers=1).estimate(twin, "cycle_time", n=n, seed=1).value


def test_the_clinic_is_recovered(clinic):
    sizes = {name: (pool.size, pool.hours) for name, pool in clinic.pools.items()}
    assert sizes == {
        "nurse": (3, "always"),
        "doctor": (3, "always"),
        "scanner": (1, "always"),
    }
    ((block, branches),) = clinic.parallel.items()
    assert sorted(branches, key=str) == [{"draw": 1}, {"scan": 1}]
    assert clinic.routing["draw"] == {"read": 1}
    assert clinic.routing["triage"][block] == pytest.approx(0.6, abs=0.04)
    assert clinic.routing["consult"] == pytest.approx({"treat": 0.2}, abs=0.03)
    assert clinic.arrivals == pytest.approx(3.2, rel=0.08)
    assert clinic.activities["treat"].pools == ("nurse",)
    assert clinic.activities["consult"].service.mean == pytest.approx(0.5, rel=0.04)
    delays = {n: a.delay.mean for n, a in clinic.activities.items() if a.delay}
    assert delays == pytest.approx({"read": 1.5}, rel=0.05)


@pytest.mark.parametrize("seed", [13, 78])
def test_a_late_step_that_seldom_meets_the_other_branch_is_in_its_block(seed):
    assert discover(processes.clinic(seed, cases=1000)).routing["draw"] == {"read": 1}


def test_a_what_if_matches_the_changed_process(clinic):
    truth = [
        read_log(processes.clinic(s, nurse=2)).cycle_times.mean() for s in range(4)
    ]
    predicted = cycle_time(clinic.replace({"pools.nurse.size": 2}), n=30)
    assert np.mean(truth) > 2.7  # against 2.45 with three nurses
    assert predicted == pytest.approx(np.mean(truth), rel=0.08)


def test_working_hours_changeovers_and_the_post():
    twin = discover(processes.office(1))
    assert twin.pools["clerk"].hours == "Mon-Fri 09:00-17:00"
    assert twin.pools["manager"].hours == "Mon-Thu 10:00-15:00"
    assert twin.pools["manager"].changeover == pytest.approx(0.05, rel=0.1)
    assert twin.activities["approve"].delay is None
    assert twin.activities["archive"].delay.mean == pytest.approx(24, rel=0.15)


def test_hours_in_which_no_work_comes_are_no_closure():
    w = processes.World(1, {"desk": 9, "robot": 2})

    def life(case):
        yield from w.do(case, "book", "desk", 0.2)
        yield from w.do(case, "pick", "robot", 0.3)

    twin = discover(w.run(life, 400, rate=3, hours=(5, 9, 17)))
    assert [twin.pools[p].hours for p in ("desk", "robot")] == [
        "Mon-Fri 09:00-17:00",
        "Mon-Sun 00:00-24:00 on call, Mon-Fri 09:15-17:15",
    ]


def test_office_hours_survive_a_log_kept_in_utc():
    table = processes.office(2)
    for name in ("start", "end"):
        table[name] = table[name].dt.tz_localize("Europe/Paris").dt.tz_convert("UTC")
    assert discover(table).pools["clerk"].hours == "Mon-Fri 07:00-15:00"


def test_a_night_shift_and_steps_in_any_order():
    twin = discover(processes.factory(1))
    assert twin.pools["press"].hours == (
        "Mon-Sun 00:00-06:00 at 33%, Mon-Sun 06:00-18:00, Mon-Sun 18:00-24:00 at 33%"
    )
    assert not twin.parallel


def test_queues_show_the_staff_that_a_log_does_not_name(clinic_log):
    log = clinic_log.split(0.4)[0]
    twin = discover(log.events.drop(columns="resource"))
    assert twin.pools["scan staff"].size == 1
    assert cycle_time(twin, 4) == pytest.approx(log.cycle_times.mean(), rel=0.1)


def test_completion_times_alone(clinic_log):
    log = read_log(clinic_log.events.drop(columns="start"))
    twin = discover(log, learn_waits=False)
    assert not twin.pools and "no start times" in str(twin)
    assert cycle_time(twin) == pytest.approx(log.cycle_times.mean(), rel=0.1)


def test_nested_branches():
    w = processes.World(1, {"hand": 30})

    def steps(case, *names):
        for name in names:
            yield from w.do(case, name, "hand", 1.0)

    def left(case):
        yield from steps(case, "a")
        yield w.together(steps(case, "b"), steps(case, "c"))

    def life(case):
        yield w.together(left(case), steps(case, "d", "e"))
        yield from steps(case, "f")

    log = read_log(w.run(life, 400, rate=1))
    twin = discover(log)
    assert sorted(map(sorted, Routes.of(twin).contents.values())) == [
        list("abcde"),
        ["b", "c"],
    ]
    assert cycle_time(twin) == pytest.approx(log.cycle_times.mean(), rel=0.05)


def test_a_twin_that_misses_its_own_log_says_so():
    with pytest.warns(MismatchWarning, match=r"\+[45]\d%"):
        twin = discover(processes.laboratory(0))
    mean = desim.Simulator(workers=1).estimate(twin, "cycle_time", n=30, seed=1)
    assert mean.low < 1 < 1.3 < mean.value


def posted(days):
    """A case every six hours, each of which spends its own days in the post."""
    sent = pd.Series(pd.date_range("2024-01-01", periods=len(days), freq="6h"))
    steps = {"send": sent, "sign": sent + pd.to_timedelta(days, "D")}
    return read_log(
        pd.concat(
            pd.DataFrame({"case": sent.index, "activity": name, "time": times})
            for name, times in steps.items()
        )
    )


@pytest.mark.parametrize(
    ("means", "message"),
    [
        (np.linspace(1, 4, 400), "rose.*wait for 'sign'"),
        (np.linspace(4, 1, 400), "fell"),
        (np.repeat([1, 4], [330, 70]), "rose"),
    ],
)
def test_a_log_that_is_not_steady_is_warned_of_down_to_the_forecast(means, message):
    log = posted(np.random.default_rng(0).gamma(4, means / 4))
    with pytest.warns(MismatchWarning, match=f"not steady.*{message}"):
        twin = discover(log)
    forecast = twin.replace(demand=2).forecast(log, n=2, seed=0)
    assert "not steady" in str(twin) and "not steady" in forecast.report.notes[0]


def test_the_end_of_a_steady_log_is_not_taken_for_a_trend():
    log = posted(np.random.default_rng(0).exponential(12, 400)).until("2024-04-09")
    with warnings.catch_warnings(action="ignore", category=MismatchWarning):
        assert "not steady" not in str(discover(log))


def test_a_wrong_year_is_warned_of():
    table = processes.clinic(1, cases=100)
    table.loc[table["case"] == "c50", ["start", "end"]] -= pd.Timedelta(days=365)
    with pytest.warns(MismatchWarning, match="no case begins between 2023-01-01"):
        twin = discover(table)
    assert arrival_rate(twin.arrivals).total(168) > 100  # and not 2 a week


def test_an_operation_takes_a_surgeon_and_a_nurse():
    twin = discover(processes.theatre(1))
    operate = twin.activities["operate"]
    assert (operate.pools, operate.helpers, operate.delay) == (
        ("surgeon",),
        ("nurse",),
        None,
    )
    busy = desim.Simulator(workers=1).estimate(twin, "nurse.utilization", n=9, seed=1)
    assert busy.value == pytest.approx((0.8 + 0.6) / 2, rel=0.07)
    again = discover(twin.event_log(seed=1)).activities["operate"]
    assert (again.pools, again.helpers) == (("surgeon",), ("nurse",))


def test_someone_who_only_ever_helps_is_a_pool():
    table = processes.shop(1, 100)
    helper = table[table["activity"] == "work"]
    helper = helper.assign(resource=helper["resource"].str.replace("clerk", "scribe"))
    twin = discover(pd.concat([table, helper]))
    assert twin.activities["work"].helpers == ("scribe",)
    assert twin.pools["scribe"].size == 2


def test_cases_that_come_in_pairs():
    times = np.random.default_rng(0).exponential(1, 200).cumsum().repeat(2)
    table = pd.DataFrame({"case": range(400), "activity": "a", "time": times})
    with pytest.warns(MismatchWarning, match="too short"):  # no case has a second step
        twin = discover(table, unit="hours")
    assert twin.batch == 2 and twin.arrivals == pytest.approx(400 / times[-1], rel=0.02)
    assert set(twin.event_log(seed=1).events["start"].value_counts()) == {2}


@pytest.mark.filterwarnings("ignore::desim.DesimWarning")
@pytest.mark.parametrize("seed", range(12))
def test_any_log_gives_a_twin_that_runs(seed):
    rng = np.random.default_rng(seed)
    n, grid = rng.choice([4, 12, 80]), rng.choice(["1s", "1min", "1h", "1D"])
    start = processes.MONDAY + pd.to_timedelta(rng.uniform(0, 300, n), "h")
    end = start + pd.to_timedelta(rng.exponential(rng.choice([0.01, 5, 80]), n), "h")
    table = pd.DataFrame(
        {
            "case": np.arange(n) % max(n // 4, 3),
            "activity": rng.choice(["a", "b", "source", "parallel 1"], n),
            "resource": rng.choice(["x", "y", None], n),
            "start": start.floor(grid),
            "end": end.floor(grid).where(rng.random(n) > 0.1),
        }
    )
    log = read_log(table)
    twin = discover(log)
    assert cycle_time(twin, 2) >= 0 and twin.as_graph().nodes and str(twin)
    twin = twin.replace({"misfit.unseen": 0})  # most of these logs are too short
    assert twin.forecast(log, horizon=4, n=2, seed=0).completed.value >= 0
    assert not any(row["drifted"] for row in twin.drift(log).rows)


def test_the_loan_log(public_log):
    earlier, later = public_log("loan-log.csv.gz").split(0.7)
    twin = discover(earlier)
    assert {name: pool.size for name, pool in twin.pools.items()} == {
        "AML Investigator": 2,
        "Applicant": 1,
        "Appraiser": 2,
        "Clerk": 8,
        "Loan Officer": 4,
        "Senior Officer": 2,
    }
    assert cycle_time(twin) == pytest.approx(later.cycle_times.mean(), rel=0.1)


def test_the_purchasing_log_is_not_steady(public_log):
    earlier = public_log("purchasing-log.csv.gz").split(0.7)[0]
    with pytest.warns(MismatchWarning) as said:
        discover(earlier)
    assert re.search("rose.*Analyze Request for Quotation", str(said[0].message))


def test_a_what_if_on_staff_allows_for_work_that_the_log_does_not_show():
    twin = discover(processes.shop(1, 600)).replace({"pools.clerk.size": 4})
    mean = desim.Simulator(workers=1).estimate(twin, "cycle_time", n=6, seed=1)
    assert (
        mean.low
        < read_log(processes.shop(2, 600, clerk=4)).cycle_times.mean()
        < mean.high
    )


def test_a_queue_that_grows_through_a_log_of_hours_is_noticed():
    w = processes.World(1, {"web": 9, "clerk": 5})

    def life(case):
        yield from w.do(case, "lodge", "web", 0.001)
        yield from w.do(case, "assess", "clerk", 0.04)

    with pytest.warns(MismatchWarning, match="not steady.*rose.*'assess'"):
        discover(w.run(life, 500, rate=150))
