"""Routes and what goes with them, against times worked out by hand and closed forms."""

import math

import numpy as np
import pytest
import simpy

import desim
from desim import Exponential, Schedule
from desim.analysis import mmc
from desim.core.dotted import members_of
from desim.core.introspection.values import fingerprint
from desim.models import (
    AnyOf,
    Batching,
    Breakdowns,
    Delay,
    Gaps,
    Group,
    OverloadWarning,
    Parallel,
    Population,
    QueueingNetwork,
    Release,
    Seize,
    ShortestQueue,
    Station,
    Step,
)


def network(arrivals, routes=None, horizon=100, **stations):
    return QueueingNetwork(
        stations=stations, arrivals=arrivals, routes=routes or {}, horizon=horizon
    )


def spans(rows, station):
    own = rows[rows.station == station]
    return list(zip(own.started, own.left, strict=True))


def test_each_step_has_its_own_time_and_priority(log):
    steps = [Step("nurse", 2), Delay(1), Step("nurse", 1, priority=0)]
    rows = log(network({"r": [0, 0, 0]}, {"r": steps}, nurse=Station()))
    assert spans(rows[rows.entity == 0], "nurse") == [(0, 2), (4, 5)]
    assert spans(rows[rows.entity == 2], "nurse") == [(5, 7), (8, 9)]


def test_a_held_server_is_free_only_after_its_release(log, once):
    steps = [Seize("bed"), Step("doctor", 3), Delay(1), Release("bed"), Delay(10)]
    ward = network(
        {"r": [0, 0, 0]}, {"r": steps}, bed=Station(servers=2), doctor=Station()
    )
    assert spans(log(ward), "bed") == [(0, 4), (0, 7), (4, 10)]
    found = once(ward.replace(horizon=3))
    assert (found["occupancy"], found["waiting"], found["in_service"]) == (3, 2, 1)
    assert (found["sojourn"], found["bed.utilization"]) == (17, 1)


def test_one_who_gives_up_frees_what_they_hold(log):
    steps = [Seize("bed"), Step("doctor", 9, patience=2)]
    rows = log(
        network(
            {"r": [0, 0, 0]}, {"r": steps}, bed=Station(servers=2), doctor=Station()
        )
    )
    assert spans(rows, "bed") == [(0, 9), (0, 2), (2, 4)]


def test_staff_serve_the_longest_wait_of_all_their_stations(log, once):
    stations = {"a": Station(3, staff="nurse"), "b": Station(1, staff="nurse")}
    shared = network({"a": [0, 1], "b": [2]}, nurse=Station(), **stations)
    assert spans(log(shared), "nurse") == [(0, 3), (3, 4), (4, 7)]
    assert (once(shared)["a.wait"], once(shared)["b.wait"]) == (1.5, 1)


def test_any_of_takes_the_first_server_to_come_free(log):
    step = Step(AnyOf("slow", "fast", in_order=True))
    rows = log(
        network({"r": [0, 0, 0, 0]}, {"r": step}, slow=Station(5), fast=Station(2))
    )
    assert (spans(rows, "slow"), spans(rows, "fast")) == (
        [(0, 5)],
        [(0, 2), (2, 4), (4, 6)],
    )


def test_branches_join_and_hand_on_what_they_hold(log):
    steps = [
        Parallel([Seize("a", 1)], [Delay(2), Step("b", 3)]),
        Delay(1),
        Release("a"),
    ]
    rows = log(network({"r": [0, 0]}, {"r": steps}, a=Station(), b=Station()))
    assert (spans(rows, "a"), spans(rows, "b")) == ([(0, 6), (6, 9)], [(2, 5), (5, 8)])


@pytest.mark.parametrize(
    ("batch", "starts"),
    [
        (Batching(3), [2, 2, 2, 7, 7, 7]),
        (Batching(3, least=1), [0, 4, 4, 4, 8, 8]),
        (Batching(4, wait=1.5), [1.5, 1.5, 5.5, 5.5, 5.5, 9.5]),
    ],
)
def test_batches_start_when_full_enough_or_late(log, batch, starts):
    rows = log(network({"oven": [0, 1, 2, 3, 5, 7]}, oven=Station(4, batch=batch)))
    assert list(rows.started) == starts


def test_a_batch_holds_one_family_and_the_last_goes_at_the_horizon(once):
    routes = {name: Step("oven", family=name) for name in "xy"}
    arrivals = {"x": {"red": [0, 2]}, "y": {"blue": [1]}}
    found = once(network(arrivals, routes, oven=Station(4, batch=Batching(2))))
    assert (found["red.sojourn"], found["blue.sojourn"]) == (5, 103)


@pytest.mark.parametrize(
    ("discipline", "ends"), [("fifo", [3, 6, 9]), ("fewest setups", [3, 7, 4])]
)
def test_a_change_of_class_needs_a_set_up(log, discipline, ends):
    mill = Station(1, setup=2, discipline=discipline)
    assert list(log(network({"m": {"x": [0, 2], "y": [1]}}, m=mill)).ended) == ends


def test_turnaround_and_pausing_at_closing(log, once):
    shifts = Schedule({0: 1, 4: 0}, period=10)
    desk = network(
        {"d": [0, 0]},
        horizon=20,
        d=Station(2, servers=shifts, closing="pause", turnaround=1),
    )
    assert spans(log(desk), "d") == [(0, 2), (3, 11)]
    assert once(desk)["d.utilization"] == 6 / 8


@pytest.mark.parametrize(
    ("interrupts", "expected"), [(True, [(0, 7), (5, 9)]), (False, [(0, 4), (5, 9)])]
)
def test_a_failure_interrupts_a_job_or_waits_for_it(log, interrupts, expected):
    failing = Breakdowns(up=50, first=2, repair=3, each=True, interrupts=interrupts)
    assert (
        spans(
            log(network({"m": [0, 3]}, m=Station(4, servers=2, breakdowns=failing))),
            "m",
        )
        == expected
    )


def test_gaps_are_divided_by_the_rate_when_they_begin(log):
    rates = Schedule({0: 1, 3: 0, 10: 2})
    rows = log(
        network({"d": [Gaps(2, first=0, until=13, rates=rates), [7]]}, d=Station(0))
    )
    assert list(rows.requested) == [0, 2, 4, 7, 11, 12]


def test_holding_what_the_other_waits_for_is_a_deadlock(engine):
    routes = {"x": [Seize("a", 1), "b"], "y": [Seize("b", 1), "a"]}
    crossed = network({"x": [0], "y": [0]}, routes, a=Station(1), b=Station(1))
    with pytest.raises(
        desim.SimulationError, match=r"deadlock at time 1: .*'a' and 'b'"
    ):
        desim.Simulator(1, engine=engine).sample(crossed, 1, seed=1)


ONE, POISSON = Exponential(mean=1), Exponential(mean=1 / 0.6)


def machine_repair():
    weights = np.array([math.perm(5, n) * 0.25**n for n in range(6)])
    machines = network(
        {"fix": Population(5, away=Exponential(mean=4))}, fix=Station(ONE)
    )
    return machines, "throughput", 1 - weights[0] / weights.sum()


def cap_on_work():
    """With every card in use, three equal stations pass w / (w + 2) in a unit of time."""
    stations = dict.fromkeys("abc", Station(ONE)) | {
        "cards": Station(servers=4, waiting_room=50)
    }
    return (
        network({"r": 0.5}, {"r": [Seize("cards"), *"abc"]}, **stations),
        "throughput",
        4 / 6,
    )


def fork_and_join():
    """Flatto and Hahn's two M/M/1 queues, with the mean of Nelson and Tantawi (1988)."""
    forked = network(
        {"r": POISSON}, {"r": Parallel("a", "b")}, a=Station(ONE), b=Station(ONE)
    )
    return forked, "sojourn", (12 - 0.6) / 8 / (1 - 0.6)


def bulk_service():
    """The queue of M/M^[1,2]/1 is geometric, with r + r² = λ/μ."""
    r = (math.sqrt(1 + 4 * 1.2) - 1) / 2
    idle = (1 - r) / (1 - r + 1.2)
    oven = network(
        {"o": Exponential(mean=1 / 1.2)}, o=Station(ONE, batch=Batching(2, least=1))
    )
    return oven, "o.queue", (1 - idle) * r / (1 - r)


def shared_staff():
    desk = Station(ONE, servers=math.inf, staff=AnyOf("x", "y"))
    desks = network(
        {"a": POISSON, "b": POISSON}, a=desk, b=desk, x=Station(), y=Station()
    )
    return desks, "a.wait", mmc(arrival_rate=1.2, service_rate=1, servers=2).wait


def single_failures():
    failing = Breakdowns(up=Exponential(mean=6), repair=Exponential(mean=2), each=True)
    mill = Station(ONE, servers=3, breakdowns=failing)
    return network({"m": Population(9)}, m=mill), "throughput", 3 * 0.75


def set_ups():
    """Half of all jobs follow one of the other class."""
    mill = Station(0.5, setup=1)
    return (
        network({"m": dict.fromkeys("xy", Exponential(mean=4))}, m=mill),
        "m.utilization",
        0.5,
    )


@pytest.mark.parametrize(
    "case",
    [
        machine_repair,
        cap_on_work,
        fork_and_join,
        bulk_service,
        shared_staff,
        single_failures,
        set_ups,
    ],
)
def test_steady_states(case, sample, engine):
    model, output, exact = case()
    model = model.replace(horizon=450, warm_up=50)
    many = desim.Simulator(1).sample(model, 600, seed=2)[output]
    found = sample(model, 3)[output] if engine == "simpy" else many
    assert found.mean() == pytest.approx(exact, abs=4 * many.std() / len(found) ** 0.5)


def test_loads_and_the_graph_count_holds_branches_and_populations():
    steps = [
        Seize("bed"),
        Parallel(Step("a", 2), Delay(3)),
        Group(Step("a", 1), share=0.5),
    ]
    ward = network({"r": 10}, {"r": steps}, bed=Station(), a=Station(batch=Batching(2)))
    assert ward.loads == pytest.approx({"bed": 0.35, "a": 0.125})
    graph = ward.as_graph()
    assert (graph.nodes["bed"]["held"], graph.nodes["a"]["batch_size"]) == (1, 2)
    assert (graph.attributes["raw_time"], graph.attributes["branches"]) == (3.5, 2)
    assert machine_repair()[0].loads["fix"] == pytest.approx(
        machine_repair()[2], rel=0.05
    )
    with pytest.warns(OverloadWarning, match="'bed'"):
        ward.replace({"arrivals.r": 3})


@pytest.mark.parametrize(
    ("options", "name", "value"),
    [
        ({"staff": "b"}, "held", 1),
        ({"setup": 1}, "setup_share", 1 / 3),
        ({"turnaround": 2}, "turnaround_share", 1 / 2),
        ({"batch": Batching(4, least=1)}, "batch_fill", 1 / 4),
        ({"breakdowns": Breakdowns(up=9, repair=1, each=True)}, "fails_singly", 0.1),
        ({"servers": desim.Schedule({0: 1, 5: math.inf}, period=9)}, "utilization", 0),
    ],
)
def test_the_graph_describes_each_feature(options, name, value):
    stations = {"a": Station(2, **options), "b": Station(1)}
    graph = network({"r": 10}, {"r": ["a", "b"]}, **stations).as_graph()
    assert graph.nodes["a"][name] == pytest.approx(value)


def test_the_way_to_the_next_station_may_loop_through_delays():
    waiting = Delay(1, then={"wait": 0.996, "b": 0.003})
    routes = {"r": ["a", Delay(1, then="wait")], "wait": waiting}
    edges = network({"r": 10}, routes, a=Station(1), b=Station(1)).as_graph().edges
    assert edges["a", "b"]["share"] == pytest.approx(0.75)


@pytest.mark.parametrize(
    "routes",
    [
        {"x": [Seize("a", 1), "b"], "y": [Seize("b", 1), "a"]},
        {
            "x": Parallel(Seize("a"), [Delay(1), Seize("b")]),
            "y": Parallel(Seize("b"), [Delay(1), Seize("a")]),
        },
    ],
)
def test_an_attached_network_finds_its_deadlock(routes):
    arrivals = {"x": {"left": 9}, "y": {"right": 9}}
    crossed = network(arrivals, routes, a=Station(1), b=Station(1))
    env = simpy.Environment()
    visit = crossed.attach(env, desim.Streams(1))
    for kind in ("left", "right"):
        env.process(visit(kind))
    with pytest.raises(desim.SimulationError, match=r"deadlock at time 1: .*'a' and"):
        env.run(until=50)


def test_those_who_give_up_go_on_and_are_not_lost(once):
    routes = {"r": Step("desk", 10, patience=2, otherwise="machine")}
    office = network({"r": [0, 1]}, routes, desk=Station(), machine=Station(3))
    found = once(office.replace(paths="waits"))
    assert (found["sojourn"], found["finished"]) == (7.5, 2)
    assert (found["reneged"], found["lost"], found["desk.lost"]) == (1, 0, 0)
    assert list(found["waits"]) == [2, 0]


def test_the_overflow_of_a_full_station_is_erlangs_loss(sample):
    wards = network(
        {"r": Exponential(mean=1)},
        {"r": Step("own", balking=0, otherwise={"other": 0.5})},
        horizon=2_000,
        own=Station(Exponential(mean=2), servers=2, waiting_room=0),
        other=Station(1),
    )
    busy = desim.Mean("other.utilization").of(sample(wards, 5))
    assert wards.loads["other"] == pytest.approx(0.4 / 2, abs=1e-4)  # B(2, 2) = 0.4
    assert abs(busy.value - 0.2) < 2 * busy.half_width
    assert "other" in wards.insert("x", Station(1), before="other").routing.values()


def test_trying_again_in_no_time_is_refused():
    routes = {"r": Step("desk", balking=0, otherwise="r")}
    with pytest.raises(ValueError, match="'desk' in 'r' come back in no time"):
        network({"r": [0, 0]}, routes, desk=Station(1))


def test_stations_are_used_in_turn(log):
    turns = ShortestQueue("b", "a", count="sent", in_order=True)
    rows = log(network({turns: [0, 1, 2, 3, 4]}, a=Station(9), b=Station(0.5)))
    assert "".join(rows.station) == "babab"


@pytest.mark.parametrize("servers", [1, Schedule({0: 1, 5: 1}, period=10)])
def test_a_backlog_of_over_a_hundred_horizons_is_followed_to_its_end(once, servers):
    found = once(network({"a": [0] * 9}, horizon=1, a=Station(150, servers=servers)))
    assert (found["a.wait"], found["sojourn"]) == (600, 750)


def test_an_attached_network_takes_the_callers_customers():
    desk = Station({"quick": 1, "slow": 3}, waiting_room=1)
    office = network({"desk": {"quick": 9, "slow": 9}}, desk=desk)
    env, ends = simpy.Environment(), []
    visit = office.attach(env, desim.Streams(1))

    def customer(kind):
        ends.append((kind, (yield from visit(kind)), env.now))

    for kind in ("slow", "quick", "slow"):
        env.process(customer(kind))
    env.run()
    assert ends == [("slow", "rejected", 0), ("slow", None, 3), ("quick", None, 4)]
    with pytest.raises(ValueError, match="did you mean 'quick'"):
        next(visit("quik"))


@pytest.mark.parametrize(
    ("steps", "options", "message"),
    [
        (Step("b"), {}, "station in route 'r': 'b'"),
        (Step("a", then="r"), {}, "no way out from 'r'"),
        (Step("a", share=1.5), {}, "route 'r': a step's share is 1.5"),
        (Release("a"), {}, "releases 'a', which no step seizes"),
        (Step("a"), {"service": None}, "station 'a' in 'r' has no service time"),
        (
            Seize("a"),
            {"preemption": "resume"},
            "'a' has pre-emption and staff or a Seize",
        ),
        (Seize("a"), {"batch": Batching(2)}, "'a' has staff or a Seize and batches"),
        (Step("a"), {"batch": Batching(2, least=3)}, "least is 3"),
        (Step("a"), {"staff": "a"}, "names a station twice, or itself"),
        (Parallel(Step("a", patience=1)), {}, "can lose a customer"),
        (Parallel({"r": 0.5}), {}, "leads back to it"),
        (
            [Delay(1), "a"],
            {"waiting_room": 1, "when_full": "block"},
            "no server of their own",
        ),
    ],
)
def test_refusals_name_the_cause(steps, options, message):
    with pytest.raises(ValueError, match=message):
        network({"r": 5}, {"r": steps}, a=Station(**{"service": 1} | options))


def test_a_population_that_takes_no_time_is_refused():
    with pytest.raises(ValueError, match="give it a time away="):
        network({"a": Population(3)}, a=Station(1, waiting_room=0))


def test_features_that_are_not_used_are_no_parameters():
    """So a network of plain stations keeps its key, and saved surrogates know it."""
    failing = Station(1, breakdowns=Breakdowns(up=9, repair=1))
    plain = QueueingNetwork(stations={"a": failing}, arrivals={"a": 2})
    assert fingerprint(plain) == 0xDCCD8BA5E1DCA6D4  # as in the first release
    assert "routes" not in plain.params
    assert [*members_of(failing)][-1] == "breakdowns"
    assert "setup" in members_of(plain.replace({"stations.a.setup": 0.1}).stations["a"])
