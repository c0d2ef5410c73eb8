"""Structural edits, against the same networks written by hand; and networks as source."""

import math
import pickle

import numpy as np
import pytest
import simpy
from scipy import stats

import desim
from desim import Exponential
from desim.analysis import jackson, mmc
from desim.inputs import Arrivals
from desim.models import (
    AnyOf,
    Breakdowns,
    Delay,
    Group,
    Parallel,
    QueueingNetwork,
    Release,
    Seize,
    ShortestQueue,
    Station,
    Step,
)
from tests.models.queueing import test_properties, test_route_properties

pytestmark = pytest.mark.filterwarnings("ignore::desim.models.queueing.OverloadWarning")

CLINIC = QueueingNetwork(
    stations={
        "desk": Station(1),
        "triage": Station(2),
        "doctor": Station(3),
        "fast": Station(1),
    },
    arrivals={"desk": Arrivals(5, classes={"child": 0.5, "adult": 0.5})},
    routing={"desk": "triage", "triage": {"doctor": 0.6, "fast": 0.1}},
    class_routing={"child": {"triage": "doctor"}},
)
WARD = QueueingNetwork(
    stations={
        "bed": Station(servers=3),
        "nurse": Station(),
        "doctor": Station(),
        "lab": Station(4),
    },
    arrivals={"stay": 20},
    routes={
        "stay": [
            Step("nurse", 1),
            Seize("bed"),
            Step("doctor", 2, share=0.5, then={None: 0.2}),
            Parallel("lab", Step("nurse", 3)),
            Release("bed"),
        ]
    },
)


def visits(network):
    nodes = network.as_graph().nodes
    return {name: pytest.approx(nodes[name]["visits"]) for name in network.stations}


def test_insert_after_keeps_each_class_on_its_way():
    edited = CLINIC.insert("xray", Station(1), after="triage", share=0.5)
    assert edited.routing == {
        "desk": "triage",
        "triage": {"xray": 0.5, "doctor": 0.3, "fast": 0.05},
        "xray": {"doctor": 0.6, "fast": 0.1},
    }
    own = {"triage": {"xray": 0.5, "doctor": 0.5}, "xray": "doctor"}
    assert edited.class_routing == {"child": own}
    assert edited.remove("xray") == CLINIC


@pytest.mark.parametrize("share", [1, 0.3])
def test_insert_before_the_entrance(share):
    edited = CLINIC.insert("door", Station(1), before="desk", share=share)
    assert visits(edited) == visits(CLINIC) | {"door": share}
    assert visits(edited.remove("door")) == visits(CLINIC)


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ({"after": "doctor"}, 0.5),
        ({"after": "nurse"}, 1.9),
        ({"after": "bed"}, 0.9),
        ({"before": "bed"}, 1),
        ({"after": "lab"}, 0.9),
    ],
)
def test_insert_into_a_route(where, expected):
    edited = WARD.insert("new", Station(1), share=0.4, **where)
    assert visits(edited) == visits(WARD) | {"new": 0.4 * expected}
    assert visits(edited.remove("new")) == visits(WARD)


def test_pooling_equal_desks_gives_one_station():
    desk = Station(Exponential(mean=1.6), waiting_room=2)
    apart = QueueingNetwork(
        stations={"a": desk, "b": desk, "exit": Station(0.1)},
        arrivals={ShortestQueue("a", "b"): Exponential(mean=1)},
        routing={"a": "exit", "b": "exit"},
        initial={"a": 1},
    )
    assert apart.pool(["a", "b"], name="a") == QueueingNetwork(
        stations={
            "a": Station(desk.service, servers=2, waiting_room=4),
            "exit": Station(0.1),
        },
        arrivals={"a": Exponential(mean=1)},
        routing={"a": "exit"},
        initial={"a": 1},
    )


def test_pooled_streams_are_one_queue_with_several_servers():
    desk, gaps = Station(Exponential(mean=1.6)), Exponential(mean=2)
    apart = QueueingNetwork(
        stations={"a": desk, "b": desk}, arrivals={"a": gaps, "b": gaps}, warm_up=200
    )
    wait = desim.Simulator(1).estimate(
        apart.pool(["a", "b"], name="desks"), "desks.wait", n=100, seed=1
    )
    assert wait.value == pytest.approx(
        mmc(arrival_rate=1, service_rate=1 / 1.6, servers=2).wait,
        abs=2 * wait.half_width,
    )


@pytest.mark.parametrize("name", ["staff", "doctor"])
def test_pooled_jobs_keep_their_times_and_routes(name, log):
    short = CLINIC.replace({"arrivals": {"desk": {"child": [0, 0], "adult": []}}})
    rows = log(short.pool(["triage", "doctor"], name=name)).query("station == @name")
    assert list(zip(rows.started, rows.ended, strict=True)) == [
        (1, 3),
        (2, 4),
        (3, 6),
        (4, 7),
    ]


def test_pooling_adds_shifts_and_renames_steps_and_staff():
    shifts = desim.Schedule({0: 1, 8: 2}, period=24)
    ward = WARD.replace(
        {"stations.nurse.servers": shifts, "stations.lab.staff": "doctor"}
    )
    pooled = ward.pool(["nurse", "doctor"], name="staff")
    assert pooled.stations["staff"].servers == desim.Schedule({0: 2, 8: 3}, period=24)
    assert pooled.stations["lab"].staff == "staff"
    assert visits(pooled)["staff"] == 1 + 0.5 + 0.9 + 0.9


def test_reroute_scales_the_other_ways():
    edited = CLINIC.reroute("triage", {"fast": 0.4})
    assert edited.routing["triage"] == pytest.approx({"fast": 0.4, "doctor": 0.4})
    assert edited.class_routing["child"]["triage"] == {"fast": 0.4, "doctor": 0.6}
    one = CLINIC.reroute("triage", {None: 1}, kind="adult")
    assert visits(one) == {"desk": 1, "triage": 1, "doctor": 0.5, "fast": 0}


def test_reroute_finds_a_station_within_routes():
    steps = [Step("a", 1, then={"side": 0.1}), Step("b", 1), Step("c", 1)]
    network = QueueingNetwork(
        stations=dict.fromkeys("abcd", Station()),
        arrivals={"main": 9},
        routes={"main": steps, "side": Step("d", 1)},
    )
    assert visits(network.reroute("a", {"d": 0.5})) == {
        "a": 1,
        "b": 0.5,
        "c": 0.5,
        "d": 0.5,
    }
    assert visits(network.reroute("a", {"b": 0.3})) == {
        "a": 1,
        "b": 0.3,
        "c": 0.3,
        "d": 0.7,
    }
    assert visits(network.reroute("a", {"c": 0.5})) == {
        "a": 1,
        "b": 0.45,
        "c": 0.95,
        "d": 0.05,
    }
    assert visits(network.reroute("a", "b"))["d"] == 0


def test_remove_in_a_loop_gives_the_jackson_network_without_it():
    network = QueueingNetwork(
        stations={name: Station(Exponential(mean=0.3)) for name in "abc"},
        arrivals={"b": Exponential(mean=1)},
        routing={"a": "b", "b": {"a": 0.3, "b": 0.2, "c": 0.4}},
        warm_up=100,
    )
    exact = jackson(
        arrival_rates={"a": 0.375, "c": 0.5},
        service_rates=dict.fromkeys("ac", 1 / 0.3),
        routing={"a": {"a": 0.375, "c": 0.5}},
    )
    found = desim.Simulator(1).estimate(network.remove("b"), "occupancy", n=50, seed=1)
    assert found.value == pytest.approx(exact.occupancy, abs=2 * found.half_width)


def test_remove_from_routes_choices_and_staff():
    assert visits(WARD.remove("doctor")) == {"bed": 1, "nurse": 1.9, "lab": 0.9}
    assert visits(WARD.remove("bed")) == {"doctor": 0.5, "nurse": 1.9, "lab": 0.9}
    staffed = WARD.replace({"stations.lab.staff": AnyOf("nurse", "doctor")})
    assert staffed.remove("doctor").stations["lab"].staff == "nurse"


RULED = CLINIC.replace({"routing.desk": lambda situation: "triage"})
FAILING = CLINIC.replace(
    {
        f"stations.{name}.breakdowns": Breakdowns(up=9, repair=1)
        for name in ("desk", "fast")
    }
)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda: CLINIC.remove("docter"), "'docter'; did you mean 'doctor'"),
        (
            lambda: CLINIC.reroute("triage", {"fats": 0.2}),
            "'fats'; did you mean 'fast'",
        ),
        (
            lambda: CLINIC.reroute("doctor", "triage"),
            "no way out from .*'doctor'.* class 'child'",
        ),
        (
            lambda: CLINIC.reroute("triage", {"fast": 0.7, None: 0.6}),
            "'triage'.*add up to 1.3",
        ),
        (
            lambda: CLINIC.reroute("triage", "fast", kind="kid"),
            "class in class_routing: 'kid'",
        ),
        (lambda: CLINIC.insert("fast", Station(1), after="desk"), "'fast' already"),
        (
            lambda: CLINIC.insert("x", Station(1), after="dsek"),
            "'dsek'; did you mean 'desk'",
        ),
        (lambda: CLINIC.insert("x", Station(1), after="desk", share=2), "share is 2"),
        (lambda: CLINIC.pool(["desk", "nurse"], name="x"), "station in pool: 'nurse'"),
        (lambda: CLINIC.pool("desk", name="x"), "two or more different stations"),
        (lambda: CLINIC.pool(["desk", "fast"], name="doctor"), "'doctor' already"),
        (lambda: FAILING.pool(["desk", "triage"], name="x"), "differ in breakdowns"),
        (
            lambda: FAILING.replace(
                {"stations.desk.servers": 2, "stations.fast.servers": 2}
            ).pool(["desk", "fast"], name="x"),
            "each=True",
        ),
        (
            lambda: WARD.replace({"routes.stay.1.share": 0.5}).insert(
                "x", Station(1), after="bed"
            ),
            "a Release of 'bed' without having seized it",
        ),
        (
            lambda: RULED.insert("x", Station(1), after="desk"),
            "a rule routes from 'desk'",
        ),
        (
            lambda: RULED.to_python(),
            "routing.desk is <lambda>, which cannot be written",
        ),
    ],
)
def test_refusals_name_the_cause(edit, message):
    with pytest.raises(ValueError, match=message):
        edit()


@pytest.mark.parametrize(
    "steps, is_sound",
    [
        ([Parallel(Seize("bed", share=0.5), Delay(1))], False),
        ([Parallel([Parallel(Seize("bed"), Delay(1))], Delay(1), share=0.5)], False),
        ([Seize("bed"), Release("bed"), Seize("bed", share=0.5)], False),
        ([Parallel(Seize("bed"), Delay(1))], True),
        ([Seize("bed"), Seize("bed"), Release("bed")], True),
    ],
)
def test_an_edit_at_a_release_needs_everyone_to_hold_the_server(steps, is_sound):
    ward = QueueingNetwork(
        stations={"bed": Station(servers=4), "chair": Station()},
        arrivals={"stay": [0]},
        routes={"stay": [Seize("chair"), *steps, Release("bed")]},
    )
    edits = [
        lambda: ward.insert("x", Station(1), after="bed"),
        lambda: ward.pool(["bed", "chair"], name="x"),
    ]
    for edit in edits:
        if is_sound:
            assert "x" in edit().stations
        else:
            with pytest.raises(ValueError, match="without having seized it"):
                edit()


def test_pooled_machines_still_fail_one_by_one():
    pooled = FAILING.pool(["desk", "fast"], name="both").stations["both"]
    assert pooled.breakdowns == Breakdowns(up=9, repair=1, each=True)


def test_a_rule_may_still_name_a_station_that_is_gone():
    network = RULED.replace(horizon=100).remove("triage")
    found = desim.Simulator(1).sample(network, 1, seed=1)
    assert found["desk.served"] == found["arrived"] > found["doctor.served"] > 0


def test_a_space_searches_structures():
    busy = CLINIC.replace(
        {"arrivals.desk.process": Exponential(mean=4), "horizon": 500}
    )

    def layout(pooled, skip_desk):
        network = busy.pool(["doctor", "fast"], name="care") if pooled else busy
        return network.remove("desk") if skip_desk else network

    both = desim.Choice([False, True])
    space = desim.Space(layout, pooled=both, skip_desk=both)
    best = desim.minimize("sojourn", space, desim.Simulator(1), budget=200, seed=0)
    assert best.params == {"pooled": True, "skip_desk": True}


def test_source_runs_and_equals_the_network():
    odd = WARD.replace(
        {
            "stations": {
                **WARD.stations,
                ('it\'s "x"\n', 1): Station(stats.gamma(2, scale=3), servers=math.inf),
            },
            "routes.stay.0": Group(
                Step("nurse", desim.Empirical(range(99))), Delay(1), share=0.5
            ),
        }
    )
    networks = [CLINIC, odd, QueueingNetwork.random(1)]
    for tests in (test_properties, test_route_properties):
        networks += [tests.untidy_network(seed, random=True) for seed in range(4)]
    for network in networks:
        source, names = network.to_python(), {}
        exec(source, names)
        assert names["model"] == network == pickle.loads(pickle.dumps(network))
        assert max(map(len, source.splitlines())) <= 88
    assert (
        '    routing={"desk": "triage", "triage": {"doctor": 0.6, "fast": 0.1}},\n'
        in CLINIC.to_python()
    )


@pytest.mark.parametrize("edit", ["replace", "insert", "pool", "reroute", "remove"])
def test_each_edit_is_the_one_made_by_hand_in_simpy(edit):
    """Arrivals are replayed and times are fixed, so the stays must agree exactly."""
    times = {"a": 1.37, "b": 2.11, "doctor": 0.93, "fast": 0.41, "xray": 0.77}
    came = dict(
        zip("ab", np.random.default_rng(0).uniform(0, 60, (2, 25)), strict=True)
    )
    env, stays = simpy.Environment(), []
    at = {
        name: simpy.Resource(env, 1 + ((edit, name) == ("replace", "a")))
        for name in times
    }
    if edit == "pool":
        at["a"] = at["b"] = simpy.Resource(env, 2)
    onward = {"insert": ["doctor", "xray"], "remove": []}.get(edit, ["doctor"])

    def patient(desk, time):
        yield env.timeout(time)
        for name in [desk, *(["fast"] if (edit, desk) == ("reroute", "b") else onward)]:
            with at[name].request() as turn:
                yield turn
                yield env.timeout(times[name])
        stays.append(env.now - time)

    for desk, own in came.items():
        for time in own:
            env.process(patient(desk, time))
    env.run()
    network = QueueingNetwork(
        stations={name: Station(times[name]) for name in ("a", "b", "doctor", "fast")},
        arrivals=came,
        routing={"a": "doctor", "b": "doctor"},
    )
    edited = {
        "replace": network.replace({"stations.a.servers": 2}),
        "insert": network.insert("xray", Station(times["xray"]), after="doctor"),
        "pool": network.pool(["a", "b"], name="desks"),
        "reroute": network.reroute("b", "fast"),
        "remove": network.remove("doctor"),
    }[edit]
    people = edited.customers(seed=1)
    assert sorted(people.left - people.entered) == pytest.approx(sorted(stays))
