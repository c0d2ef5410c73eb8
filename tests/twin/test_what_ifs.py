"""What-ifs and intervals where a log shows only a part, against queues in plain Python."""

import pickle
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import simpy

import desim
from desim.analysis import PrecisionWarning, compare, run_until
from desim.inputs import DataWarning
from desim.twin import Activity, Misfit, MismatchWarning, Pool, Twin, discover, read_log
from desim.twin.hours import arrival_rate
from desim.twin.loads import pool_loads
from tests.twin import processes
from tests.twin.processes import MONDAY, visits

SIM = desim.Simulator(workers=1)
HOUR = pd.Timedelta(hours=1)


def true_stay(*arguments, **options):
    tables = pd.concat(visits(*arguments, seed=k, **options) for k in range(1, 7))
    return (tables["left"] - tables["arrived"]).mean() / HOUR


def estimate(twin, output="cycle_time"):
    return SIM.estimate(twin, output, n=20, seed=1)


@pytest.mark.parametrize(("load", "servers"), [(0.8, 3), (0.3, 3), (0.6, 20)])
def test_a_hidden_queue_that_may_overload_has_no_upper_bound(load, servers):
    twin = discover(visits(load, servers)[["visit_id", "arrived", "left"]])
    assert estimate(twin).high < 1.3 * true_stay(load, servers)
    busy = twin.replace(demand=1.12 / load)
    slow = twin.replace({"activities.service.factor": 1.12 / load})
    assert np.isinf(estimate([busy, slow]).high).all() and "no upper" in str(busy)
    assert 0.5 < estimate(busy).low < true_stay(load, servers)
    assert np.isfinite(estimate(busy.replace({"misfit.queues": {}})).high)
    # A difference takes the least capacity that the log allows.
    growth = compare([twin, busy], "cycle_time", SIM, n=20, seed=1, baseline=0)
    assert growth.difference(1, 0).high > true_stay(1.12, servers)
    with pytest.warns(PrecisionWarning, match="no upper bound"):
        assert run_until(busy, "cycle_time", SIM, n=5, seed=1).n == 5


def test_a_demand_that_the_log_has_shown_keeps_its_bound(clinic):
    found = estimate(clinic.replace(demand=1.2))
    assert found.high < 2 * found.value


def test_staff_who_were_never_all_at_work_may_be_fewer():
    table = visits(0.3, 6)
    table["agent"] += " " + (table.index // 300).astype(str)  # they come and go
    table = table[table["seen"] == table["arrived"]]
    twin = discover(table)
    assert np.isinf(estimate(twin.replace(demand=4)).high)


def test_a_busy_season_counts_in_a_what_if():
    levels = (0.7, 0.7, 1.5, 1.1)
    twin = discover(visits(0.4, levels=levels))
    found = estimate(twin.replace(demand=1.9))
    assert 2 * found.value < true_stay(0.76, levels=levels) < found.high
    assert discover(visits(0.4)).misfit.seasons == ()


def test_a_batch_takes_longer_to_fill_at_a_lower_demand():
    came = np.random.default_rng(0).exponential(1, 1200).cumsum()
    full = came[5::6].repeat(6)
    rows = [("load", "clerk", came, came), ("bake", "oven", full, full + 0.5)]
    table = pd.concat(
        pd.DataFrame({"case": range(1200), "activity": name, "resource": who}).assign(
            start=MONDAY + start * HOUR, end=MONDAY + end * HOUR
        )
        for name, who, start, end in rows
    )
    found = estimate(discover(table).replace(demand=0.25))
    assert found.low < 2.5 * 4 + 0.5 < found.high  # it waits for 2.5 others


def test_utilization_holds_the_latest_level():
    twin = discover(visits(0.5, levels=(0.9,) * 6 + (1.3,) * 2))
    found = estimate(twin, "agent.utilization")
    assert found.value == pytest.approx(0.5, abs=0.03) and 0.62 < found.high < 0.8
    assert estimate(discover(visits(0.5)), "agent.utilization").half_width < 0.04


def test_utilization_holds_the_log_where_the_twin_shares_work_otherwise():
    world = processes.World(0, {"desk": 9, "senior": 1, "junior": 2})

    def life(case):
        yield from world.do(case, "open", "desk", 0.01)
        who = "senior" if world.rng.random() < 0.1 else "junior"
        yield from world.do(case, "solve", who, 0.5)
        if world.rng.random() < 0.2:
            yield from world.do(case, "audit", "senior", 0.25)

    found = estimate(discover(world.run(life, 1500, rate=1)), "senior.utilization")
    assert found.low < 0.1 * 0.5 + 0.2 * 0.25 < found.high


def test_callers_give_up_more_often_with_fewer_staff():
    twin = discover(table := visits(0.85, 4, patience=1.0, cases=2000))
    assert twin.activities["service"].patience.mean == pytest.approx(1, rel=0.2)
    for size in (2, 4, 6):
        truth = visits(3.4 / size, size, patience=1.0, cases=8000, seed=1)
        changed = twin.replace({"pools.agent.size": size})
        gone, stay = estimate(changed, ["service.unserved", "cycle_time"])
        assert gone.value == pytest.approx(truth["seen"].isna().mean(), abs=0.025)
        mean = (truth["left"] - truth["arrived"]).mean() / HOUR
        assert stay.value == pytest.approx(mean, rel=0.07)
    log = read_log(table)
    assert twin.validate(log, n=10, seed=1).notes[0] == "No difference is detected."
    state = twin.state_at(log, table["arrived"][1500])
    done = twin.forecast(state, horizon=20, n=20, seed=1, simulator=SIM)
    assert (
        done.completed.low < 3.4 * 20 < done.completed.high
        and len(done.report.notes) == 1
    )
    exec(twin.to_python(), source := {})
    assert source["model"] == twin


def test_patience_is_erlang_a_on_both_engines():
    # With patience as long as a service, the number present is Poisson with mean 2.
    call = Activity(service=desim.Exponential(mean=1), pools="agent")
    twin = Twin(
        arrivals=2,
        first={"call": 1},
        activities={"call": call},
        pools={"agent": Pool()},
    ).replace({"activities.call.patience": call.service})
    for engine in ("simpy", "auto"):
        runs = desim.Simulator(workers=1, engine=engine).sample(twin, 4, seed=1)
        busy = 1 - np.exp(-2)
        assert runs["call.unserved"].mean() == pytest.approx(1 - busy / 2, abs=0.035)
        assert runs["agent.utilization"].mean() == pytest.approx(busy, abs=0.035)


def test_those_who_gave_up_are_not_in_the_state():
    call = Activity(service=1, pools=("a", "b"), patience=0.5)
    twin = Twin(
        arrivals=4,
        cases=200,
        first={"ring": 1},
        routing={"ring": {"call": 1}},
        activities={"ring": Activity(service=0), "call": call},
        pools={"a": Pool(), "b": Pool()},
    )
    log = twin.event_log(seed=1)
    assert (
        log.events["activity"] == "left unserved"
    ).sum() > 80  # half cannot be served
    moment, cases = log.began + 30 * HOUR, log.cases
    present = cases.index[(cases["start"] <= moment) & (cases["end"] > moment)]
    assert set(twin.state_at(log, moment).cases["case"]) == set(present)
    with pytest.raises(ValueError, match="give up waiting"):
        twin.substitute("call", SimpleNamespace(attach=None))


def test_a_few_who_go_last_do_go_last():
    table = processes.emergency(1, cases=1500, urgent=0.75)
    simulated = discover(table).event_log(seed=1).cycle_times
    stays = (table["left"] - table["arrived"]) / HOUR
    assert simulated.median() == pytest.approx(stays.median(), rel=0.15)


def test_cases_that_are_left_out_still_count_as_demand():
    table = visits(0.8)[["visit_id", "seen", "left"]].rename(columns={"seen": "start"})
    early = table["left"].where(table.index % 25 != 7, table["start"] - HOUR)
    with pytest.warns(DataWarning, match="end before start: 60"):
        log = read_log(table.assign(left=early))
    rate = 1499 / (np.ptp(table["start"]) / HOUR)
    assert discover(log).arrivals == pytest.approx(rate, rel=0.003)
    assert discover(log.split(0.99)[0]).arrivals == pytest.approx(rate, rel=0.01)


@pytest.mark.parametrize("fault", ["end", "case", "start"])
def test_faulty_events_still_count_as_work(fault):
    table = processes.clinic(1, cases=600)
    rows = table.index[table["activity"] == "consult"]
    work = (table["end"] - table["start"])[table["resource"].str.startswith("doctor")]
    load = work.sum() / 3 / np.ptp(table["start"][table["activity"] == "triage"])

    def faulty(every):
        wrong = table["start"] - HOUR if fault == "end" else None
        column = table[fault].mask(table.index.isin(rows[::every]), wrong)
        return read_log(table.assign(**{fault: column}))

    with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
        few, many = faulty(15), faulty(4)
        twins = [discover(log) for log in ([few, many] if fault == "start" else [few])]
    for twin in twins:
        assert pool_loads(twin)["doctor"] == pytest.approx(load, rel=0.025)
    if fault != "start":
        with pytest.raises(ValueError, match="25% of the rows of 'consult'"):
            discover(many)


def test_a_log_of_the_cases_that_ended_in_a_period():
    rng = np.random.default_rng(0)
    came = rng.exponential(2, 4000).cumsum()
    left = came + rng.lognormal(5.5, 1, 4000)
    kept = np.flatnonzero((left > 6000) & (left < 7500))
    table = pd.concat(
        pd.DataFrame({"case": kept, "activity": name, "time": MONDAY + at[kept] * HOUR})
        for name, at in (("open", came), ("close", left))
    )
    log = read_log(table)
    with pytest.warns(MismatchWarning, match="cases that ended from") as caught:
        twin = discover(log, learn_waits=False)
    assert len(caught) == 1  # and not that cycle times fell
    rate = arrival_rate(twin.arrivals).total(168) / 168
    assert rate == pytest.approx(0.5, rel=3 / len(kept) ** 0.5)
    with pytest.raises(ValueError, match="only finished ones"):
        twin.forecast(log)
    assert twin.state_at(log, log.ended).cases.empty


@pytest.mark.parametrize("order", ["random", "lifo", "mostly fifo"])
def test_the_order_in_which_staff_take_cases_is_found_or_allowed_for(order):
    rng, waiting, rows = np.random.default_rng(0), [], []
    coming = list(rng.exponential(1 / 0.95, 900).cumsum())[::-1]
    now = coming[-1]
    while coming or waiting:
        while coming and (coming[-1] <= now or not waiting):
            waiting.append(coming.pop())
        places = {"random": rng.integers(len(waiting)), "lifo": -1}
        came = waiting.pop(places.get(order, -(rng.random() < 0.2)))
        rows.append((came, seen := max(now, came), now := seen + rng.uniform(0.9, 1.1)))
    table = pd.DataFrame(rows, columns=["arrived", "seen", "left"]) * HOUR + MONDAY
    log, held = read_log(table.assign(agent="Ann")), []
    with warnings.catch_warnings(action="ignore", category=MismatchWarning):
        twin = discover(log.until(MONDAY + 500 * HOUR))
    (pool,) = (pool for pool in twin.pools.values() if pool.size)
    assert pool.discipline == order.removeprefix("mostly ")
    for hour in range(500, 900, 25):
        state = twin.state_at(log, MONDAY + hour * HOUR)
        told = twin.forecast(state, n=40, seed=1, simulator=SIM).cases
        truth = (log.cases["end"][told.index] - state.time) / HOUR
        held += truth.between(told["low"], told["high"]).tolist()
    assert np.mean(held) > 0.9 - 3 * (0.09 / len(held)) ** 0.5


def test_completions_hold_where_cases_finish_together():
    """Sixes share one stay, so counts vary six times as much as a twin's own."""
    rng = np.random.default_rng(0)
    came = rng.uniform(0, 600, 300).repeat(6) + rng.uniform(0, 0.01, 1800)
    left = came + rng.exponential(10, 300).repeat(6)
    table = pd.DataFrame({"start": came, "end": left}) * HOUR + MONDAY
    log = read_log(table.assign(case=range(1800), activity="stay"))
    twin = Twin(
        arrivals=3,
        first={"stay": 1},
        activities={"stay": Activity(service=desim.Exponential(mean=10))},
    )
    held, widths = [], []
    for hour in range(300, 590, 10):
        state = twin.state_at(log, MONDAY + hour * HOUR)
        done = twin.forecast(state, horizon=5, n=20, seed=hour, simulator=SIM)
        truth = ((left > hour) & (left <= hour + 5)).sum()
        held.append(done.completed.low <= truth <= done.completed.high)
        widths.append(
            (done.completed.high - done.completed.value)
            / done.samples["completed"].std()
        )
    assert np.mean(held) > 0.9 - 2 * (0.09 / len(held)) ** 0.5
    assert np.median(widths) == pytest.approx(1.645 * 6**0.5, rel=0.3)
    assert "widened" in str(done.report.notes)
    assert len(pickle.dumps(done.samples.models[0])) < len(pickle.dumps(log)) / 4


def test_an_estimate_from_a_state_includes_the_lasting_error_of_forecasts():
    """Stays have been 5 hours all along, and the twin has them at 4."""
    came = np.random.default_rng(0).uniform(0, 300, 600)
    table = pd.DataFrame({"start": came, "end": came + 5}) * HOUR + MONDAY
    log = read_log(table.assign(case=range(600), activity="stay"))
    stay = Activity(service=desim.Uniform(low=2, high=6))
    twin = Twin(
        arrivals=2,
        first={"stay": 1},
        activities={"stay": stay},
        misfit=Misfit(mean=0.01),
    )
    ahead = twin.replace(state=twin.state_at(log, MONDAY + 290 * HOUR), horizon=20)
    found = SIM.estimate(ahead, "cycle_time", n=50, seed=1)
    assert found.value < 4.3 and 5 < found.high < 7


def test_staff_whose_work_is_interrupted_are_not_counted_from_their_queue():
    env, rng, rows = simpy.Environment(), np.random.default_rng(1), []
    doctors = simpy.PreemptiveResource(env, 2)

    def patient(came, work, is_urgent):
        yield env.timeout(came)
        starts = []
        while work:
            with doctors.request(priority=not is_urgent) as turn:
                yield turn
                starts.append(env.now)
                try:
                    yield env.timeout(work)
                    work = 0
                except simpy.Interrupt:
                    work -= env.now - starts[-1]
        rows.append((came, starts[0], env.now))

    for came in rng.exponential(1 / 1.4, 1500).cumsum():
        env.process(patient(came, rng.exponential(1), rng.random() < 0.3))
    env.run()
    table = pd.DataFrame(rows, columns=["arrived", "seen", "left"]) * HOUR + MONDAY
    with warnings.catch_warnings(action="ignore", category=MismatchWarning):
        twin = discover(table, learn_waits=False)
    ((name, pool),) = twin.pools.items()
    with pytest.raises(ValueError, match="another size"):
        twin.replace({f"pools.{name}.size": (pool.size or 2) + 1})


def test_work_in_hand_is_not_taken_for_faster_work():
    log = read_log(visits(0.7, 200, cases=3000))
    twin = discover(log)
    forecast = twin.forecast(twin.state_at(log, MONDAY + 15 * HOUR), n=2, simulator=SIM)
    assert "service time" not in str(forecast.report.notes)


def test_work_on_a_beat_makes_no_closures():
    came = MONDAY + np.arange(600) * HOUR
    table = pd.concat(
        pd.DataFrame({"case": range(600), "activity": name, "resource": "Ann"}).assign(
            start=came + at * HOUR / 4, end=came + (at + 1) * HOUR / 4
        )
        for at, name in enumerate("abc")
    )
    assert discover(table).pools["Ann"].hours == "always"


@pytest.mark.parametrize(("load", "servers"), [(0.5, 1), (0.85, 1), (0.9, 3)])
def test_the_wait_for_a_first_activity_that_the_log_does_not_show(load, servers):
    table = visits(load, servers).drop(columns="arrived")
    twin = discover(table.rename(columns={"seen": "start", "left": "end"}))
    for size in (servers, servers + 1):
        found = estimate(twin.replace({"pools.agent.size": size}), "service.wait")
        truth = true_stay(load * servers / size, size) - 1
        assert found.low < truth < found.high < 5 * truth


def test_appointments_are_not_taken_for_random_arrivals():
    rng, rows, free = np.random.default_rng(0), [], 0
    for booked in np.arange(800) * 1.23:
        rows.append((start := max(free, booked), free := start + rng.gamma(4, 0.25)))
    table = pd.DataFrame(rows, columns=["start", "end"]) * HOUR + MONDAY
    assert discover(table.assign(doctor="Ann")).spacing.sd < 0.5


def test_a_forecast_into_hours_that_the_log_never_covered_is_open_above():
    log = read_log(visits(0.7, 40, cases=200))  # seven hours
    forecast = discover(log).forecast(
        log.until(MONDAY + 6 * HOUR), horizon=12, n=20, simulator=SIM
    )
    assert "work may stop" in forecast.report.notes[-2]
    assert forecast.completed.low < 60 and np.isinf(forecast.cycle_time.high)


def test_a_forecast_allows_for_a_demand_that_keeps_changing():
    levels = np.tile([0.5, 1.5, 1.0, 0.6, 1.4], 4)
    log, held = read_log(visits(0.3, 20, cases=4000, levels=levels)), []
    twin, ends = discover(log), log.cases["end"]
    for moment in MONDAY + np.arange(300, 600, 25) * HOUR:
        state = twin.state_at(log, moment)
        done = twin.forecast(state, horizon=30, n=20, seed=1, simulator=SIM).completed
        held.append(
            done.low <= ends.between(moment, moment + 30 * HOUR).sum() <= done.high
        )
    assert sum(held) >= 9  # of 12, as 97% of such tests give


def billing(cases):
    """A log of 3,000 hours in which 7 cases in 9 are billed, 300 hours later."""
    rng, count = np.random.default_rng(0), cases * 7 // 9
    opened = rng.uniform(0, 3000, cases)
    billed = (opened + rng.exponential(300, cases))[:count]  # the rest end at once
    table = pd.DataFrame(
        {
            "case": [*range(cases), *range(count)],
            "activity": ["open"] * cases + ["bill"] * count,
            "time": MONDAY + np.append(opened, billed) * HOUR,
        }
    )
    return read_log(table)


@pytest.mark.filterwarnings("ignore::desim.twin.MismatchWarning")
@pytest.mark.parametrize(("cases", "hours"), [(9000, 50), (3000, 150), (450, 1000)])
def test_a_young_log_of_150_cases_gives_an_interval_that_holds(cases, hours):
    twin = discover(billing(cases).until(MONDAY + hours * HOUR), learn_waits=False)
    assert (found := estimate(twin)).low < 300 * 7 / 9 < found.high
    assert np.isinf(found.high)


def test_a_small_log_that_outlasts_its_cases_is_not_too_short():
    twin = discover(billing(150).until(MONDAY + 3000 * HOUR), learn_waits=False)
    assert (found := estimate(twin)).low < 300 * 7 / 9 < found.high < np.inf


def test_a_log_that_is_shorter_than_its_cases_bounds_no_cycle_time():
    log = billing(9000)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        young = discover(known := log.until(MONDAY + 250 * HOUR), learn_waits=False)
    assert any("too short" in str(each.message) for each in caught)
    assert estimate(young).high == np.inf
    with pytest.raises(ValueError, match="Export a longer period"):
        young.forecast(known)
    # After 1,900 hours, one case in 25 seems finished and is not.
    twin = discover(log.until(MONDAY + 1900 * HOUR), learn_waits=False)
    assert (found := estimate(twin)).low < 300 * 7 / 9 < found.high < np.inf
    # After twenty times the mean, the bound is close.
    twin = discover(log.until(MONDAY + 5000 * HOUR), learn_waits=False)
    assert (found := estimate(twin)).low < 300 * 7 / 9 < found.high < 300
    assert twin.misfit.follow_up == pytest.approx(4700, rel=0.02)
    assert "followed its cases to an age of" in str(twin.report.notes)


@pytest.mark.filterwarnings("ignore::desim.twin.MismatchWarning")
def test_a_log_that_is_too_short_bounds_no_utilization():
    events = billing(3000).events.assign(resource=lambda table: table["activity"])
    log = read_log(events.assign(end=events["start"] + HOUR / 2))
    twin = discover(log.until(MONDAY + 150 * HOUR), learn_waits=False)
    found = estimate(twin, "bill.utilization")
    assert found.value < 0.5 * 7 / 9 < found.high


@pytest.mark.filterwarnings("ignore::desim.twin.MismatchWarning")
def test_a_log_that_has_not_yet_shown_a_late_step_allows_for_one():
    rng = np.random.default_rng(0)
    fined = rng.uniform(0, 400, 900)
    sent = fined + rng.uniform(60, 120, 900)
    steps = {"fine": fined, "send": sent, "remind": sent + 60, "collect": sent + 500}
    log = read_log(
        pd.concat(
            pd.DataFrame({"case": range(900), "activity": name}).assign(
                time=MONDAY + days * 24 * HOUR
            )
            for name, days in steps.items()
        )
    )
    twin = discover(log.until(MONDAY + 400 * 24 * HOUR), learn_waits=False)
    assert "collect" not in twin.activities and estimate(twin).high > 590 * 24


@pytest.mark.filterwarnings("ignore::desim.twin.MismatchWarning")
def test_one_late_return_opens_the_mean_but_not_the_forecast():
    table = processes.shop(1, 300)
    back = table[table["case"] == table["case"].iloc[0]].tail(1).copy()
    back[["start", "end"]] += 0.9 * (table["end"].max() - table["start"].min())
    twin = discover(log := read_log(pd.concat([table, back])), learn_waits=False)
    assert estimate(twin).high == np.inf > estimate(twin, "cycle_time_90").high
    state = twin.state_at(log, log.cases["start"].iloc[-20])
    assert twin.forecast(state, n=20, seed=1, simulator=SIM).completed.low > 0


def test_stays_that_are_still_running_count_as_long_ones():
    rng = np.random.default_rng(0)
    came, stays = rng.uniform(0, 2000, 8000), rng.gamma(2, 50, 8000)
    table = pd.DataFrame({"admitted": came, "discharged": came + stays}) * HOUR + MONDAY
    known = read_log(table).until(MONDAY + 2000 * HOUR)
    (stay,) = discover(known, learn_waits=False).activities.values()
    assert known.cycle_times.mean() < stays.mean() - 2
    assert stay.service.mean == pytest.approx(stays.mean(), abs=0.8)


def test_a_delay_in_working_time_does_not_wait_for_the_morning_twice():
    rng, office = np.random.default_rng(0), desim.Schedule({9: 1, 17: 0}, period=24)
    sent = rng.uniform(0, 1000, 1000)
    steps = {"send": sent, "sign": sent + rng.gamma(2, 8, 1000)}
    table = pd.concat(
        pd.DataFrame({"case": range(1000), "activity": name}).assign(
            start=(start := MONDAY + office.time_of_total(worked) * HOUR),
            end=start + HOUR / 10,
        )
        for name, worked in steps.items()
    )
    truth = (log := read_log(table)).cycle_times.mean()
    assert estimate(discover(log)).value == pytest.approx(truth, rel=0.03)


def rounded_calls(rounded, named):
    """Three agents at load 0.8 and calls of five minutes, with lengths in whole ones."""
    rng, free, rows = np.random.default_rng(0), np.zeros(3), []
    for came in rng.exponential(5 / 2.4, 4000).cumsum():
        agent = free.argmin()
        free[agent] = (start := max(free[agent], came)) + rng.gamma(3, 5 / 3)
        rows.append((came, start, free[agent], f"agent {agent}"))
    times = pd.DataFrame(rows, columns=["arrived", "seen", "left", "agent"])
    table = times.iloc[:, :3] // 1
    if rounded:
        table["seen"] = table["arrived"] + rounded(times["seen"] - times["arrived"])
        table["left"] = table["seen"] + rounded(times["left"] - times["seen"])
    table = table * pd.Timedelta(minutes=1) + MONDAY
    return table.assign(agent=times["agent"]) if named else table


@pytest.mark.filterwarnings("ignore::desim.twin.MismatchWarning")
@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("rounded", [np.floor, np.ceil, None])
def test_lengths_that_were_rounded_one_way(rounded, named):
    twin = discover(rounded_calls(rounded, named), learn_waits=False)
    (name,) = twin.pools
    found = estimate(twin, f"{name}.utilization")
    assert found.low < 0.8 < found.high
    quiet = estimate(twin.replace(demand=0.1))  # nobody waits
    assert quiet.low < 5 / 60 < quiet.high
    # Times that were read off a clock show by their hand-overs that lengths are right.
    assert rounded or found.high - found.low < 0.1
