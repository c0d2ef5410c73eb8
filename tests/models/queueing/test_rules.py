"""Small networks whose every event was worked out from the stated rules."""

import math

import numpy as np
import pytest
import simpy

import desim
from desim import Schedule
from desim.inputs import Arrivals
from desim.models import (
    Breakdowns,
    Customer,
    QueueingNetwork,
    ShortestQueue,
    Station,
)


def single(arrivals, horizon=100, warm_up=0, priorities=None, **station):
    return QueueingNetwork(
        stations={"desk": Station(**station)},
        arrivals={"desk": arrivals},
        priorities=priorities or {},
        horizon=horizon,
        warm_up=warm_up,
    )


@pytest.mark.parametrize(
    ("servers", "times", "service", "starts"),
    [
        (Schedule({0: 0, 5: 1}), [1], 1, [5]),
        (Schedule({0: 1, 2: 3}), [0, 0, 0], 50, [0, 2, 2]),
        (Schedule({0: 1, 10: 1}, period=20), [0, 1], 14, [0, 14]),
        (Schedule({0: 2, 1: 1}), [0, 0, 0, 0], 3, [0, 0, 3, 6]),
        (Schedule({0: 1, 4: 0}, period=10), [0, 0, 25], 4, [0, 10, 30]),
        (math.inf, [1] * 300, 5, [1] * 300),
    ],
)
def test_jobs_start_as_the_shifts_allow(log, servers, times, service, starts):
    assert (
        log(single(times, service=service, servers=servers)).started.tolist() == starts
    )


@pytest.mark.parametrize("gap", [1, 0.1])
def test_departures_go_before_arrivals_at_the_same_instant(once, gap):
    found = once(single(Arrivals(gap, limit=10), service=gap, waiting_room=0))
    assert (found["finished"], found["lost"]) == (10, 0)


@pytest.mark.parametrize("order", ["abc", "cba"])
def test_departures_go_before_moves_from_other_stations(once, order):
    line = QueueingNetwork(
        stations={name: Station(1, waiting_room=0) for name in order},
        arrivals={order[0]: Arrivals(1, limit=10)},
        routing={order[0]: order[1], order[1]: order[2]},
    )
    assert once(line)["finished"] == 10


def test_a_blocked_customer_keeps_the_server(log, once):
    line = QueueingNetwork(
        stations={"a": Station(1), "b": Station(5, waiting_room=0, when_full="block")},
        arrivals={"a": [0, 0, 0]},
        routing={"a": "b"},
        horizon=20,
    )
    first = log(line).query("station == 'a'")
    assert first[["started", "ended", "left"]].values.tolist() == [
        [0, 1, 1],
        [1, 2, 6],
        [6, 7, 11],
    ]
    found = once(line)
    assert (found["a.utilization"], found["a.blocked"]) == pytest.approx(
        (3 / 20, 8 / 20)
    )


def circle(**more):
    full = {"service": 1, "waiting_room": 0, "when_full": "block"}
    return QueueingNetwork(
        stations={
            "left": Station(**full),
            "right": Station(**full | more),
            "feeder": Station(3),
        },
        arrivals={"left": [0], "right": [0], "feeder": [0]},
        routing={"left": "right", "right": {"left": 0.9999}, "feeder": "left"},
        horizon=10,
    )


def test_a_deadlock_names_its_stations(sample):
    with pytest.raises(
        desim.SimulationError,
        match="deadlock at time 1: the stations 'left' and 'right' are",
    ):
        sample(circle())


def test_a_jam_that_a_later_shift_clears_is_no_deadlock(once):
    assert once(circle(servers=Schedule({0: 1, 50: 3})))["in_service"] == 3
    with pytest.raises(desim.SimulationError, match="deadlock at time 52"):
        once(
            circle(servers=Schedule({0: 1, 50: 2}))
        )  # it jams again, after the horizon


def test_a_full_station_does_not_block_itself(once):
    rework = QueueingNetwork(
        stations={"a": Station(1, waiting_room=1, when_full="block")},
        arrivals={"a": [0, 0]},
        routing={"a": {"a": 0.8}},
    )
    assert once(rework)["finished"] == 2


def test_giving_up_leaks_no_server(log):
    visits = log(single([0, 1, 8, 30], service=10, patience=3))
    assert visits.outcome.tolist() == ["finished", "reneged", "finished", "finished"]
    assert visits.left.tolist() == [10, 4, 20, 40]


def test_patience_that_ends_as_the_server_frees_is_enough(once):
    assert once(single([0, 0], service=3, patience=3))["reneged"] == 0


def test_balking_counts_those_who_wait(once):
    found = once(single([0] * 6, service=1, balking=2))
    assert (found["finished"], found["balked"], found["lost_share"]) == (3, 3, 0.5)


def test_last_in_first_out(log):
    assert log(single([0, 1, 2], service=5, discipline="lifo")).started.tolist() == [
        0,
        10,
        5,
    ]


@pytest.mark.parametrize(
    ("preemption", "ends"),
    [(None, [5, 12, 7]), ("resume", [7, 12, 4]), ("restart", [9, 14, 4])],
)
def test_priorities(log, preemption, ends):
    network = single(
        {"routine": [0, 1], "urgent": [2]},
        priorities={"urgent": 0},
        service={"routine": 5, "urgent": 2},
        preemption=preemption,
    )
    assert log(network).ended.tolist() == ends


def test_a_breakdown_pauses_the_job_in_hand(log, once):
    network = single(
        [8, 11], horizon=25, service=4, breakdowns=Breakdowns(up=10, repair=3)
    )
    assert log(network).ended.tolist() == [15, 19]
    found = once(network)
    assert (found["desk.utilization"], found["desk.down"]) == pytest.approx(
        (8 / 25, 5 / 25)
    )


def test_classes_take_their_own_routes(once):
    found = once(
        QueueingNetwork(
            stations={
                "in": Station(1),
                "ward": Station({"ill": 4}),
                "shop": Station(2),
            },
            arrivals={"in": {"ill": [0], "well": [10]}},
            routing={"in": "shop"},
            class_routing={"ill": {"in": "ward"}},
        )
    )
    assert (found["ill.sojourn"], found["well.sojourn"], found["sojourn"]) == (5, 3, 4)
    assert "ward.well.wait" not in found


def test_the_shortest_queue_is_joined(log):
    network = QueueingNetwork(
        stations={"a": Station(9), "b": Station(9)},
        arrivals={ShortestQueue("a", "b"): [1, 2, 3]},
        initial={"a": 3},
    )
    assert log(network).station.tolist() == ["a"] * 3 + ["b"] * 3


@pytest.mark.parametrize(
    ("count", "chosen"), [("waiting", "a"), ("excess", "b"), ("present", "c")]
)
def test_what_the_shortest_queue_counts(log, count, chosen):
    network = QueueingNetwork(
        stations={"a": Station(9), "b": Station(9, servers=4), "c": Station(9)},
        arrivals={ShortestQueue("a", "b", "c", count=count, in_order=True): [1]},
        initial={"a": 1, "b": 2},
    )
    assert log(network).query("requested == 1").station.tolist() == [chosen]


def test_a_starting_state(once):
    present = [Customer(age=7, remaining=1), Customer(waited=2)]
    found = once(QueueingNetwork(stations={"a": Station(4)}, initial={"a": present}))
    assert (found["at_start"], found["arrived"]) == (2, 0)
    assert (found["sojourn"], found["a.wait"]) == ((8 + 7) / 2, 3 / 2)


def test_batches_come_together(log):
    visits = log(single(Arrivals([5, 1], batch=3, limit=5), service=1))
    assert visits.requested.tolist() == [1, 1, 1, 5, 5]


def test_arrivals_keep_to_opening_hours(log):
    opening = Schedule({8: 10, 16: 0}, period=24)
    times = log(single(opening, horizon=24 * 50, service=0.01)).requested
    assert times.mod(24).between(8, 16, inclusive="left").all()
    assert len(times) / 50 == pytest.approx(80, abs=4 * math.sqrt(80 / 50))


@pytest.mark.parametrize("period", [None, 1e-3])
def test_a_schedule_of_zeros_ends(once, period):
    found = once(single(Schedule({0: 0}, period=period), horizon=1e12, service=1))
    assert found["arrived"] == 0
    assert math.isnan(found["sojourn"])


def test_the_warm_up_cuts_a_busy_spell(once):
    assert (
        once(single([5], horizon=20, warm_up=10, service=10))["desk.utilization"] == 0.5
    )


def test_utilization_is_of_the_staffed_time(once):
    network = single([1, 5], horizon=10, service=4, servers=Schedule({0: 1, 5: 4}))
    assert once(network)["desk.utilization"] == pytest.approx(0.32)


def test_overtime_counts_as_staffed(once):
    network = single([1], horizon=10, service=4, servers=Schedule({0: 1, 2: 0}))
    assert once(network)["desk.utilization"] == pytest.approx(0.8)


def test_the_unfinished_are_counted(once):
    found = once(single([0] * 10, horizon=3.5, service=1))
    counts = [found[name] for name in ("arrived", "finished", "in_service", "waiting")]
    assert counts == [10, 3, 1, 6]
    assert (found["unfinished_age"], found["desk.served"]) == (3.5, 3)
    assert (found["sojourn"], found["desk.wait"]) == (5.5, 4.5)  # of all ten


@pytest.mark.parametrize("discipline", ["fifo", "lifo", "random"])
def test_an_overloaded_station_shows_the_waits_of_all_who_came(once, discipline):
    network = QueueingNetwork(
        stations={"desk": Station(10, discipline=discipline)},
        arrivals={"desk": range(0, 480, 5)},
        horizon=480,
        paths=["waits", "desk.waits", "sojourns"],
    )
    found = once(network)
    # In any order, the 96 start at 0, 10, 20... and came at 0, 5, 10...
    assert (found["desk.wait"], found["sojourn"]) == (237.5, 247.5)
    for path, mean in (("waits", 237.5), ("desk.waits", 237.5), ("sojourns", 247.5)):
        assert (len(found[path]), found[path].mean()) == (96, mean)


def test_those_who_came_in_the_warm_up_are_not_followed(once):
    found = once(single([0, 1, 6, 7], horizon=8, warm_up=5, service=4))
    assert (found["desk.wait"], found["sojourn"]) == ((2 + 5) / 2, (6 + 9) / 2)


@pytest.mark.parametrize(("period", "wait"), [(None, math.inf), (24, 20)])
def test_those_left_at_closing_wait_for_the_next_shift_if_one_comes(once, period, wait):
    shifts = Schedule({0: 1, 8: 0}, period=period)
    network = single([3, 4], horizon=8, service=6, servers=shifts)
    found = once(network.replace(paths="desk.waits"))
    assert found["desk.waits"].tolist() == [0, wait]
    assert (found["desk.wait"], found["waiting"]) == (wait / 2, 1)


def test_a_search_rejects_a_design_that_leaves_customers_unserved():
    def shop(closes):
        shifts = Schedule({0: 1, closes: 0})
        return single(range(8), horizon=8, service=2, servers=shifts)

    best = desim.minimize(
        None,
        desim.Space(shop, {"closes": desim.Integer(8, 20)}),
        desim.Simulator(workers=1),
        cost=lambda p: p["closes"],
        constraints=[desim.Mean("desk.wait") <= 10],
        budget=500,
        seed=1,
    )
    assert best.params == {"closes": 15}  # the last of the eight starts at 14


def test_a_rule_that_keeps_customers_gives_an_infinite_sojourn_and_their_waits():
    loop = single([0, 0], horizon=5, service=1).replace(
        routing={"desk": lambda situation: "desk"}, paths="sojourns"
    )
    found = loop.run(simpy.Environment(), desim.Streams(1))
    assert found["sojourn"] == found["sojourns"].min() == math.inf
    assert found["desk.wait"] == pytest.approx(1, abs=0.01)


def test_a_slow_network_with_a_rule_is_followed_to_its_end():
    slow = single([0, 0], horizon=1, service=300).replace(
        routing={"desk": lambda situation: None}
    )
    assert slow.run(simpy.Environment(), desim.Streams(1))["sojourn"] == 450


def test_a_shift_may_have_unlimited_servers(log, once):
    shifts = Schedule({0: math.inf, 5: 0}, period=10)
    network = single([1, 1, 6, 7], horizon=20, service=1, servers=shifts)
    assert log(network).started.tolist() == [1, 1, 10, 10]
    assert once(network.replace(warm_up=2))["desk.utilization"] == 0
    assert np.isfinite(network.as_graph().scales["sojourn"])


def test_paths(once):
    names = (
        "waits",
        "sojourns",
        "interdepartures",
        "occupancies",
        "b.waits",
        "a.sojourns",
    )
    found = once(
        QueueingNetwork(
            stations={"a": Station(2), "b": Station(3)},
            arrivals={"a": [0, 1, 2, 3]},
            routing={"a": "b"},
            horizon=18,
            paths=names,
            path_length=3,
        )
    )
    expected = [0, 2, 4], [5, 7, 9], [5, 3, 3], [1, 3, 1], [0, 1, 2], [2, 3, 4]
    np.testing.assert_array_equal([found[name] for name in names], expected)
