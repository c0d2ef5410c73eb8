import math
import pickle

import pytest
from scipy import stats

import desim
from desim.twin import Activity, Forecast, Log, Misfit, Pool, State, Twin, discover
from tests.twin import processes

SIM = desim.Simulator(workers=1)


def desk(arrivals, service, **pool):
    return Twin(
        arrivals=arrivals,
        activities={"a": Activity(service=service, pools="p")},
        first={"a": 1},
        pools={"p": Pool(**pool)},
    )


def times(twin):
    events = twin.event_log(seed=0).events
    hours = events[["start", "end"]].map(lambda t: 24 * (t.day - 1) + t.hour)
    return hours.to_numpy().tolist()


def test_erlang_c():
    twin = desk(1, desim.Exponential(mean=1), size=2).replace(cases=2000)
    wait, busy = SIM.estimate(
        twin, ["a.wait", "p.utilization"], n=10, seed=1, level=0.999
    )
    assert wait.low < 1 / 3 < wait.high
    assert busy.low < 0.5 < busy.high


def test_the_queue_for_the_first_activity_is_part_of_the_cycle_time():
    # Case k arrives at 0 and ends at k + 1, so the mean over ten is 5.5.
    assert SIM.sample(desk([0] * 10, 1), 1, seed=0)["cycle_time"] == 5.5
    space = desim.Space(
        desk(2.5, 1).replace(cases=100), {"pools.p.size": desim.Integer(1, 5)}
    )
    best = desim.minimize(
        None,
        space,
        SIM,
        cost=lambda params: params["pools.p.size"],
        constraints=[desim.Mean("cycle_time") <= 3],
        budget=100,
        seed=0,
    )
    assert best.params == {"pools.p.size": 3}


def test_a_discovered_twin_keeps_the_logs_cycle_time_until_it_is_understaffed():
    log = (
        desk(2.2, desim.Exponential(mean=1), size=3)
        .replace(cases=600)
        .event_log(seed=1)
    )
    twin = discover(log)
    same, fewer = SIM.estimate(
        [twin, twin.replace({"pools.a staff.size": 1})], "cycle_time", n=50, seed=1
    ).value
    assert same == pytest.approx(log.cycle_times.mean(), abs=4 / 2400**0.5)
    # One server does case k by about hour k; it arrived at about k / 2.2.
    assert fewer == pytest.approx(300 * (1 - 1 / 2.2), rel=0.2)


def test_the_intervals_of_a_discovered_twin_include_the_noise_of_its_log():
    def log(seed):
        w = processes.World(seed, {"clerk": 1})
        return w.run(lambda case: w.do(case, "check", "clerk", 0.5, cv=1), 100, rate=1)

    covered = []
    for seed in range(6):
        twin = discover(log(seed))
        busy = SIM.estimate(twin, "clerk.utilization", n=15, seed=seed)
        covered.append(busy.low < 0.5 < busy.high)
    assert sum(covered) >= 5  # the noise of the runs alone would cover about 40%


def test_the_log_counts_in_runs_of_the_twins_own_length():
    def widening(twin):
        fitted, exact = twin.replace(logged_cases=40), twin
        a, b = (
            SIM.estimate(each, "cycle_time", n=8, seed=1) for each in (fitted, exact)
        )
        assert a.value == b.value and exact._runs_of_data("cycle_time") == math.inf
        return a.half_width / b.half_width

    twin = desk(2, desim.Uniform(low=0, high=1), size=9).replace(cases=20)
    state = twin.state_at(twin.event_log(seed=1)).emptied()
    assert widening(twin) == pytest.approx((1 + 8 * 20 / 40) ** 0.5, rel=0.2)
    ahead = twin.replace(state=state, horizon=20, demand=2)  # 80 cases
    assert widening(ahead) == pytest.approx((1 + 8 * 80 / 40) ** 0.5, rel=0.2)
    first = twin.event_log(seed=1).split(0.1)[0]  # too short to test forecasts on
    state = twin.state_at(first).emptied()
    wide, narrow = (
        twin.replace(logged_cases=cases).forecast(state, horizon=20, n=19, seed=1)
        for cases in (40, None)
    )
    assert wide.completed.half_width == pytest.approx(
        2**0.5 * narrow.completed.half_width, abs=1
    )


def test_closing_time_pauses_work_or_lets_it_finish():
    assert times(desk([0, 16, 16], 3, hours="Mon-Fri 9-17")) == [
        [9, 12],
        [16, 19],
        [33, 36],
    ]
    paused = desk([16, 16], 3, hours="Mon-Fri 9-17", overtime=False)
    assert times(paused) == [[16, 35], [35, 38]]


def test_a_shift_adds_servers_when_it_starts():
    twin = desk([0, 0, 0], 9, size=3, hours="Mon 0-2 at 33%, Mon 2-24")
    assert [start for start, _ in times(twin)] == [0, 2, 2]


def test_utilization_counts_the_whole_servers_that_are_on_duty():
    twin = desk([0, 0], 4, size=3, hours="Mon-Sun 0-24 at 50%")  # two of the three
    assert SIM.sample(twin, 1, seed=0)["p.utilization"] == 1


@pytest.mark.parametrize("kind", [Log, State, Forecast])
def test_a_result_says_what_makes_it(kind):
    with pytest.raises(TypeError, match=r"use .*twin\."):
        kind([])


def test_a_block_ends_with_its_slowest_branch():
    task = Activity(service=desim.Exponential(mean=1))
    twin = Twin(
        arrivals=1,
        activities={"a": task, "b": task},
        first={"both": 1},
        parallel={"both": [{"a": 1}, {"b": 1}]},
    )
    mean = SIM.estimate(twin, "cycle_time", n=5, seed=1, level=0.999)
    assert mean.low < 1.5 < mean.high


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"routing": {"a": {"a": 1}}}, "never leaves"),
        ({"routing": {"a": {"a": 1.1}}}, "'a' add up to 1.1"),
        ({"routing": {"a": {"b": 0.5}}}, "unknown step 'b'"),
        ({"parallel": {"x": [{"x": 1}]}}, "contains itself"),
        ({"activities.a.helpers": "p"}, "needs 2 of the pool 'p'"),
        ({"batch": 0.5}, "whole number"),
        ({"logged_cases": 0}, "at least 1"),
        ({"pools.p.size": 0}, "at least 1"),
        ({"pools.p.hours": "weekdays"}, "Mon-Fri 08:00-17:00"),
        ({"activities.a.pools": "q"}, "unknown pool"),
        ({"arrivals": desim.Schedule({0: 0}, period=24)}, "rate above 0"),
    ],
)
def test_a_twin_that_could_not_finish_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        desk(1, 0.5).replace(change)


def test_its_source_and_its_pickle_are_the_same_model(clinic):
    scope = {}
    exec(clinic.to_python(), scope)
    assert scope["model"] == clinic and scope["model"].logged_cases == 1500
    assert pickle.loads(pickle.dumps(clinic)) == clinic


def test_its_graph_has_the_flows_of_the_process(clinic):
    nodes = clinic.as_graph().nodes
    assert nodes["consult"]["visits"] == pytest.approx(1 / 0.8, rel=0.03)
    assert nodes["scan"]["load"] == pytest.approx(3.2 * 0.6 * 0.35, rel=0.08)


def test_utilization_is_over_the_time_in_which_cases_arrive():
    ward = desk(0.1, desim.Lognormal(mean=160, sd=320), size=20).replace(cases=400)
    busy = SIM.estimate(ward, "p.utilization", n=10, seed=1, level=0.999)
    assert 0.6 < busy.low < 0.8 < busy.high


def test_jobs_for_two_of_one_pool_never_wait_for_each_other():
    pairs = desk([0] * 4, 1, size=3).replace({"activities.a.helpers": "p"})
    assert times(pairs) == [[hour, hour + 1] for hour in range(4) for _ in "ab"]


def test_both_engines_and_the_network_agree(clinic):
    twin = clinic.replace(
        cases=300, unlogged_wait=0, logged_cases=None, misfit=Misfit()
    )
    compiled = SIM.sample(twin, 200, seed=1)["cycle_time"]
    on_simpy = desim.Simulator(workers=1, engine="simpy").sample(twin, 4, seed=1)
    network = SIM.sample(twin.as_network(), 200, seed=1)["sojourn"]
    assert twin._why_not_compiled() is None
    for other in (on_simpy["cycle_time"], network):
        error = compiled.std() * (1 / 200 + 1 / len(other)) ** 0.5
        assert other.mean() == pytest.approx(compiled.mean(), abs=4 * error)


def test_a_scipy_service_is_scaled_by_its_factor():
    twin = desk([0], stats.randint(2, 3)).replace({"activities.a.factor": 1.5})
    assert SIM.sample(twin, 1, seed=0)["cycle_time"] == 3


def test_each_edit_is_the_twin_that_one_would_write():
    def line(routing, first="a", **activities):
        activities = {"a": Activity(service=1, pools="p")} | activities
        pools = {"p": Pool(), "q": Pool(size=2)}
        return Twin(
            arrivals=0.1,
            activities=activities,
            first={first: 1},
            routing=routing,
            pools=pools,
        )

    b, x = Activity(service=2, pools="q"), Activity(service=4)
    twin = line({"a": {"b": 0.5}}, b=b)
    longer = line({"a": {"x": 0.5, "b": 0.25}, "x": {"b": 0.5}}, b=b, x=x)
    assert twin.insert("x", x, after="a", share=0.5) == longer
    assert twin.insert("x", x, before="a") == line(
        {"x": {"a": 1}, "a": {"b": 0.5}}, "x", b=b, x=x
    )
    assert longer.remove("x") == twin
    assert twin.reroute("a", {"a": 0.25, None: 0.25}) == line(
        {"a": {"a": 0.25, "b": 0.25}}, b=b
    )
    one = twin.pool(["p", "q"], name="all")
    assert one.pools == {"all": Pool(size=3)} and one.activities["b"].pools == ("all",)
    with pytest.raises(ValueError, match="do nothing but 'a'"):
        twin.remove("a")
    with pytest.raises(ValueError, match="differ in their hours"):
        twin.replace({"pools.p.hours": "Mon 8-9"}).pool(["p", "q"], name="all")
