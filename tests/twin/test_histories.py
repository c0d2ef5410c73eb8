"""Cases keep their kind and their past, in runs, under edits and in forecasts."""

import numpy as np
import pandas as pd
import pytest

import desim
from desim.twin import Activity, discover, read_log
from tests.twin import processes

SIM = desim.Simulator(workers=1)


def log_of(life, cases=600, gap=24):
    """``life`` gives a case's activities with their ages, and maybe its attributes."""
    rng, rows = np.random.default_rng(0), []
    for case, came in enumerate(rng.exponential(gap, cases).cumsum()):
        steps, attributes = life(rng, case)
        for activity, start, *end in steps:
            times = {"start": came + start, "end": came + max([start, *end])}
            rows.append({"case": case, "activity": activity} | times | attributes)
    return read_log(pd.DataFrame(rows), unit="hours")


def figures(twin):
    runs = SIM.sample(twin, 20, seed=1)
    return runs["cycle_time"].mean(), runs["cycle_time_90"].mean()


def assert_fits(twin, log):
    real = log.cycle_times
    mean, tail = figures(twin)
    assert mean == pytest.approx(real.mean(), rel=0.05)
    assert tail == pytest.approx(real.quantile(0.9), rel=0.1)


@pytest.fixture(scope="module")
def tickets():
    """Tickets close 40 to 42 hours after they open, so a slow fix leaves a short wait."""

    def life(rng, case):
        ages = 0, rng.uniform(0, 38), rng.uniform(40, 42)
        return zip(["open", "fix", "close"], ages, strict=True), {}

    log = log_of(life)
    return discover(log), log


def test_a_wait_that_depends_on_an_earlier_one(tickets):
    twin, log = tickets
    assert_fits(twin, log)
    assert figures(twin.replace(histories=None))[1] > 60
    scope = {}
    exec(twin.to_python(), scope)
    assert scope["model"] == twin


def test_edits_keep_the_histories(tickets):
    twin, _ = tickets
    mean, tail = figures(twin)
    checked = twin.insert("check", Activity(service=5), after="fix")
    assert figures(checked) == pytest.approx((mean + 5, tail + 5), rel=0.01)
    assert figures(checked.remove("check")) == pytest.approx((mean, tail), rel=0.01)
    # Fixes take 0 to 38 hours now, so 100 more leaves each at its quantile.
    later = twin.replace({"activities.fix.delay": desim.Uniform(low=100, high=138)})
    assert figures(later) == pytest.approx((mean + 100, tail + 100), rel=0.01)
    closing = twin.activities["close"].delay.mean
    dropped = figures(twin.replace({"routing.fix.close": 0.5}))
    assert dropped == pytest.approx((mean - closing / 2, tail), rel=0.05)


def test_steps_in_any_order_are_each_taken_once():
    def life(rng, case):
        ends = rng.uniform(0.8, 1.2, 4).cumsum()
        return zip(rng.permutation(list("abcd")), [0, *ends], ends, strict=False), {}

    twin = discover(log := log_of(life, gap=3))
    assert_fits(twin, log)
    steps = twin.event_log(seed=1).events.groupby("case")["activity"]
    assert (steps.nunique() == 4).mean() > 0.9


def test_an_attribute_that_matters_is_a_class_and_one_that_does_not_is_not():
    def life(rng, case):
        kind, colour = rng.choice(["simple", "hard"]), rng.choice(["red", "blue"])
        last = rng.gamma(100, 0.5 if kind == "hard" else 0.1)
        steps = [("open", 0), ("sort", 1), ("close", 1 + last)]
        return steps, {"kind": kind, "colour": colour}

    twin = discover(log := log_of(life, gap=1))
    assert "depend on kind," in " ".join(str(twin).split()) and "colour" not in str(
        twin
    )
    state = twin.state_at(log, log.cases["start"].iloc[500])
    left = twin.forecast(state, n=20, seed=1, simulator=SIM).cases["mean"]
    young = left[state.cases.loc[state.cases["age"] < 8, "case"]]
    assert ((young > 25) == (log.attributes["kind"][young.index] == "hard")).all()


def test_urgent_cases_go_first_in_runs_and_in_forecasts(clinic):
    log = read_log(processes.emergency(1))
    twin, scope = discover(log), {}
    assert "priorities, at: service" in str(twin) and "priorities" not in str(clinic)
    exec(twin.to_python(), scope)
    assert scope["model"] == twin
    backlog = log.cases["start"] > log.cases["start"][log.cycle_times.idxmax()]
    urgent = log.cases[
        backlog & (log.attributes["triage"][log.cases.index] == "urgent")
    ]
    state = twin.state_at(log, urgent["start"].iloc[1])
    waiting = state.cases.loc[state.cases["status"] == "waiting", "case"]
    kinds = log.attributes["triage"][waiting]
    for engine in ("auto", "simpy"):
        simulator = desim.Simulator(workers=1, engine=engine)
        forecast = twin.forecast(state, horizon=1, n=10, seed=1, simulator=simulator)
        left = forecast.cases["mean"][waiting]
        assert left[kinds == "urgent"].max() < left[kinds == "routine"].median()


def test_suspended_work_frees_its_server_and_is_resumed_once():
    def life(rng, case):
        return [("a", 0, 0.1), ("a", 5, 5.1)], {}

    twin = discover(log := log_of(life, cases=200, gap=1))
    assert twin.activities["a"].service.mean == pytest.approx(0.1)
    assert_fits(twin, log)


def posted(days):
    return lambda rng, case: ([("send", 0), ("sign", days(rng, case))], {})


@pytest.mark.filterwarnings("ignore::desim.twin.MismatchWarning")
def test_the_waits_of_open_cases_count():
    log = log_of(posted(lambda rng, case: rng.exponential(100)), gap=1)
    known = log.until(log.cases["start"].iloc[400])
    assert known.cycle_times.mean() < 80
    assert discover(known).activities["sign"].delay.mean == pytest.approx(100, rel=0.15)


@pytest.mark.filterwarnings("ignore::desim.twin.MismatchWarning")
def test_a_forecast_follows_the_recent_level():
    log = log_of(
        posted(lambda rng, case: rng.gamma(25, 0.4 if case < 400 else 1.2)), gap=1
    )
    twin, now = discover(log.split(0.6)[0]), log.cases["start"].iloc[550]
    forecast = twin.forecast(twin.state_at(log, now), n=50, seed=1, simulator=SIM)
    left = (log.cases["end"][forecast.cases.index] - now) / pd.Timedelta(hours=1)
    assert forecast.cases["mean"].mean() == pytest.approx(left.mean(), rel=0.2)
    assert "recent level of what follows 'send'" in forecast.report.notes[-2]
    steady = twin.forecast(
        twin.state_at(log, log.cases["start"].iloc[390]), n=2, seed=1
    )
    assert "recent level" not in str(steady.report.notes)


@pytest.mark.filterwarnings("ignore::desim.twin.MismatchWarning")
def test_cases_that_were_dropped_long_ago_do_not_return_in_a_forecast():
    whole = log_of(posted(lambda rng, case: rng.gamma(25, 0.4)), gap=1)
    twin, events = discover(whole.split(0.3)[0]), whole.events  # it has no dropped case
    dropped = whole.cases.index[200:400:10]
    is_lost = events["case"].isin(dropped) & (events["activity"] == "sign")
    state = twin.state_at(read_log(events[~is_lost]), whole.cases["start"].iloc[550])
    assert not state.cases["case"].isin(dropped).any()
    found = twin.forecast(state, n=20, seed=1, simulator=SIM).cycle_time
    assert found.low < whole.cycle_times.mean() < found.high < 15


def test_a_forecast_follows_recent_arrivals_and_service_times(clinic):
    changes = {"demand": 0.5, "activities.scan.factor": 1.5, "cases": 400}
    state = clinic.state_at(clinic.replace(changes).event_log(seed=1)).emptied()
    runs = SIM.sample(clinic.replace(state=state, horizon=200), 9, seed=1)
    assert runs["completed"].mean() == pytest.approx(200 * 3.2 * 0.5, rel=0.15)
    busy = 1.6 * 0.6 * 0.35 * 1.5
    assert runs["scanner.utilization"].mean() == pytest.approx(busy, rel=0.2)


def test_summer_time_and_fixed_times_do_not_widen_a_forecast(public_log):
    log = public_log("loan-log.csv.gz")
    twin, night = discover(log), pd.Timestamp("2023-04-20 00:43")
    assert not twin.misfit.rounding
    told = twin.forecast(twin.state_at(log, night), n=40, seed=1, simulator=SIM).cases
    left = (log.cases["end"][told.index] - night) / pd.Timedelta(hours=1)
    first = left.idxmin()  # it ends as soon as the office opens
    assert (
        left[first] - 0.5
        < told["low"][first]
        <= told["high"][first]
        < left[first] + 0.5
    )


@pytest.mark.filterwarnings("ignore::desim.DesimWarning")
@pytest.mark.parametrize("name", ["helpdesk-log.xes.gz", "repair-log.xes.gz"])
def test_public_logs(public_log, name):
    assert_fits(discover(public_log(name)), public_log(name))
