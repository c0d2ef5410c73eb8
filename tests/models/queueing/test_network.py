"""The model as a user meets it: refusals, warnings, engines, seeds and graphs."""

import itertools
import math
import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import simpy
from scipy import stats

import desim
from desim import Exponential
from desim.analysis.closed_forms import jackson
from desim.inputs import Arrivals
from desim.models import (
    Breakdowns,
    Customer,
    OverloadWarning,
    QueueingNetwork,
    ShortestQueue,
    Station,
)
from desim.models.queueing.compiled.loop import simulate

CLINIC = QueueingNetwork(
    stations={
        "triage": Station(service=Exponential(mean=3), servers=2),
        "doctor": Station(service=Exponential(mean=2)),
    },
    arrivals={"triage": Exponential(mean=2)},
    routing={"triage": {"doctor": 0.7}},
    horizon=500,
)


@pytest.mark.parametrize("shares", [(0.33, 0.56, 0.11), (1 / 9,) * 9, (0.1,) * 10])
def test_shares_that_add_up_to_one_but_for_rounding(once, shares):
    names = [f"s{i}" for i in range(len(shares))]
    found = once(
        QueueingNetwork(
            stations={name: Station(0) for name in ["in", *names]},
            arrivals={"in": [1] * 200},
            routing={"in": dict(zip(names, shares, strict=True))},
        )
    )
    assert sum(found[f"{name}.served"] for name in names) == 200


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"routing.triage": {"doctor": 0.5, "triage": 0.6}},
            r"'triage'.* add up to 1\.1",
        ),
        ({"routing.triage.doctor": -0.1}, "'triage'.*'doctor' is -0.1"),
        ({"routing.triage.doctor": math.nan}, "'triage'.*'doctor' is nan"),
        ({"routing.triage": "docter"}, "'docter'; did you mean 'doctor'"),
        ({"routing.triage": ["doctor"]}, "from 'triage'"),
        ({"routing": {"xray": "doctor"}}, "unknown station.*'xray'"),
        ({"routing.triage": ShortestQueue("doctor", "xray")}, "'xray'"),
        (
            {"routing": {"triage": {"doctor": 0.1}, "doctor": "doctor"}},
            "out from 'doctor';",
        ),
        ({"arrivals": {"door": 1}}, "unknown station.*'door'"),
        ({"arrivals": {}}, "nobody would come"),
        ({"arrivals.triage": 0}, "'triage'.*time would never pass"),
        ({"arrivals.triage": [1, -2]}, r"'triage': times\[1\] is -2"),
        ({"arrivals.triage": {0: 1, 8: 2}}, "use desim.Schedule"),
        ({"arrivals.triage": Arrivals(9, batch=0)}, "batch of arrivals at 'triage'"),
        ({"arrivals.triage": Arrivals(9, batch=Exponential(mean=2))}, "whole number"),
        ({"arrivals.triage": Arrivals(9, classes={"a": 0.5})}, "add up to 1"),
        ({"arrivals.triage": {"doctor": 9}}, "a class is called 'doctor'"),
        ({"stations": {}}, "at least one"),
        ({"stations.doctor": 3}, "'doctor' is 3; pass a Station"),
        ({"stations.doctor.servers": 0}, "'doctor': servers is 0"),
        ({"stations.doctor.servers": 1.5}, "'doctor': servers is 1.5"),
        ({"stations.doctor.servers": desim.Schedule({0: 0.5})}, "'doctor': servers at"),
        ({"stations.doctor.servers": desim.Schedule({0: 0})}, "zero in every shift"),
        ({"stations.doctor.waiting_room": -1}, "'doctor': waiting_room is -1"),
        ({"stations.doctor.service": -1}, "'doctor': service is -1"),
        ({"stations.doctor.service": math.nan}, "'doctor': service is nan"),
        ({"stations.doctor.service": {}}, "'doctor' has no service time"),
        ({"stations.doctor.service": {"adult": 1}}, "unknown class.*'adult'"),
        ({"stations.doctor.discipline": "sjf"}, "discipline of station 'doctor'"),
        ({"stations.doctor.balking": 0.3}, "'doctor': balking"),
        ({"stations.doctor.balking": [0, 2]}, "between 0 and 1"),
        ({"stations.doctor.breakdowns": Breakdowns(up=0, repair=0)}, "'doctor'.*up"),
        ({"stations.doctor.waiting_room": 1, "initial": {"doctor": 3}}, "holds 2"),
        ({"initial": {"doctor": [Customer(age=-1)]}}, "'doctor': age is -1"),
        ({"initial": {"doctor": 10**12}}, "max_customers"),
        ({"priorities": {"urgent": 0}}, "unknown class.*'urgent'"),
        ({"horizon": 0}, "horizon is 0"),
        ({"horizon": math.inf}, "horizon is inf"),
        ({"warm_up": 500}, "less than the horizon"),
        ({"paths": ["wait"]}, "did you mean 'waits'"),
    ],
)
def test_bad_input_is_refused_by_name(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        CLINIC.replace(changes)


@pytest.mark.parametrize("service", [stats.norm(1, 1), lambda rng: math.nan])
def test_a_bad_draw_names_the_station(service):
    with pytest.raises((desim.SimulationError, ValueError), match="'doctor': service"):
        desim.Simulator().sample(
            CLINIC.replace({"stations.doctor.service": service}), 1
        )


def test_only_the_overloaded_station_warns():
    with pytest.warns(OverloadWarning, match="'triage'.*no steady state") as caught:
        swamped = CLINIC.replace({"arrivals.triage.mean": 1})
    assert len(caught) == 1
    assert swamped.loads == pytest.approx({"triage": 1.5, "doctor": 2 / 3 * 0.7 * 2})
    with pytest.warns(OverloadWarning):
        CLINIC.replace({"stations.triage.service.mean": 4})
    swamped.replace({"stations.triage.waiting_room": 5})


def test_a_queue_that_outgrows_the_limit_stops_the_run(sample):
    with pytest.warns(OverloadWarning):
        swamped = CLINIC.replace(
            {"stations.doctor.service": 1e6}, horizon=1e15, max_customers=2_000
        )
    with pytest.raises(desim.SimulationError, match=r"max_customers=2,000.*'doctor'"):
        sample(swamped)


def test_memory_grows_to_fit_a_long_queue():
    crowd = QueueingNetwork(
        stations={"a": Station(1, patience=1e6)},
        arrivals={"a": Arrivals([0], batch=20_000)},
        horizon=1e5,
        paths="waits",
    )
    waits = desim.Simulator().sample(crowd, 2)["waits"]
    np.testing.assert_array_equal(waits, [np.arange(20_000)] * 2)


def test_a_run_longer_than_one_call_of_the_kernel():
    steady = QueueingNetwork(
        stations={"a": Station(0.5)}, arrivals={"a": 1}, horizon=5e6
    )
    assert desim.Simulator().sample(steady, 1)["finished"] == 5e6 - 1


def test_other_designs_see_the_same_arrivals(engine):
    other = CLINIC.replace(
        {"stations.triage.servers": 5, "stations.doctor.patience": 1}
    )
    wider = CLINIC.replace(stations={"annex": Station(1), **CLINIC.stations})
    times = [m.customers(seed=3, engine=engine).entered for m in (CLINIC, other, wider)]
    assert times[0].equals(times[1])
    assert times[0].equals(times[2])


def test_equal_networks_give_equal_numbers(sample):
    reordered = CLINIC.replace(stations=dict(reversed(CLINIC.stations.items())))
    copied = pickle.loads(pickle.dumps(CLINIC))
    assert CLINIC == reordered == copied
    first, *others = sample([CLINIC, reordered, copied], 3)["sojourn"]
    np.testing.assert_array_equal(others, [first, first])


def test_threads_give_the_same_numbers():
    one, two = (desim.Simulator(workers=w).sample(CLINIC, 200, seed=1) for w in (1, 2))
    np.testing.assert_array_equal(one["sojourn"], two["sojourn"])


def test_rules_run_on_simpy_and_say_why():
    def when_free(situation):
        return None if situation.busy["doctor"] else "doctor"

    ruled = CLINIC.replace(
        {"routing.triage": when_free, "stations.triage.balking": lambda s: s.entity > 9}
    )
    simulator = desim.Simulator(workers=1)
    assert simulator.explain(CLINIC) == "compiled"
    assert "balking of station 'triage'" in simulator.explain(ruled)
    samples = simulator.sample(ruled, 2, seed=1)
    assert samples.engine == "simpy"
    assert (samples["doctor.wait"] == 0).all()
    assert (samples["balked"] > 0).all()
    with pytest.raises(desim.SimulationError, match=r"unknown station.*'xray'"):
        simulator.sample(CLINIC.replace({"routing.triage": lambda s: "xray"}), 1)


def test_learned_inputs_serve_as_durations_and_arrivals():
    class Alternating:
        def stream(self, rng):
            return itertools.cycle([1, 3])

    class Hourly:
        def arrival_times(self, rng, until):
            return np.arange(0, until, 60)

    network = QueueingNetwork(
        stations={"a": Station(Alternating())}, arrivals={"a": Hourly()}, horizon=180
    )
    assert network.event_log(seed=0).ended.tolist() == [1, 63, 121]


def test_the_graph_of_a_jackson_network_is_exact():
    routing = {"triage": {"doctor": 0.7}, "doctor": {"triage": 0.1}}
    graph = CLINIC.replace(routing=routing, horizon=1e12).as_graph()
    truth = jackson(
        arrival_rates={"triage": 0.5},
        service_rates={"triage": 1 / 3, "doctor": 0.5},
        servers={"triage": 2},
        routing=routing,
    )
    assert graph.scales["sojourn"] == pytest.approx(truth.sojourn, rel=1e-4)
    assert graph.edges["doctor", "sink"]["flow"] == pytest.approx(0.9 * 0.35 / 0.93)
    for name, station in truth.stations.items():
        assert graph.nodes[name]["utilization"] == pytest.approx(station.utilization)


def test_what_a_surrogate_sees_has_no_unit_of_time():
    in_seconds = CLINIC.replace(
        {
            "stations.triage.service.mean": 180,
            "stations.doctor.service.mean": 120,
            "arrivals.triage.mean": 120,
            "horizon": 30_000,
        }
    )
    a, b = CLINIC.as_graph(), in_seconds.as_graph()
    assert b.scales["sojourn"] == pytest.approx(60 * a.scales["sojourn"])
    assert dict(b.attributes) == pytest.approx(dict(a.attributes))
    for name, node in a.nodes.items():
        seen = {key: node[key] for key in node.keys() - a.measured}
        assert {key: b.nodes[name][key] for key in seen} == pytest.approx(seen)


@pytest.mark.filterwarnings("ignore::desim.models.queueing.OverloadWarning")
@pytest.mark.parametrize("load", [0.5, 0.99, 1, 1.5, 4])
def test_the_scale_is_near_the_sojourn_within_the_horizon_at_any_load(load):
    network = QueueingNetwork.random(1, load=load, horizon=3_000, warm_up=0)
    assert max(network.loads.values()) == pytest.approx(
        load, rel=0.5 * (load > 1) + 1e-9
    )
    runs = (network.customers(seed=1, replication=i) for i in range(20))
    sojourn = np.mean([(people.left - people.entered).mean() for people in runs])
    assert 0.4 < sojourn / network.as_graph().scales["sojourn"] < 2.5


def test_impatience_excuses_overload_only_if_enough_leave():
    def shop(**station):
        return QueueingNetwork(
            stations={"till": Station(1, **station)},
            arrivals={"till": {"regular": 0.8, "passing": 1}},
        )

    shop(patience=5), shop(balking=[0, 0.6]), shop(patience={"regular": 5}, servers=2)
    for station in ({"patience": {"passing": 5}}, {"balking": [0, 0.5]}):
        with pytest.warns(OverloadWarning):
            shop(**station)


@pytest.mark.parametrize(
    "limit",
    [{"waiting_room": 2}, {"balking": [0.3, 0.9]}, {"patience": Exponential(mean=1)}],
)
def test_losses_thin_the_flow_downstream(limit):
    line = QueueingNetwork(
        stations={
            "a": Station(Exponential(mean=2), servers=2, **limit),
            "b": Station(1),
        },
        arrivals={"a": Exponential(mean=1)},
        routing={"a": "b"},
    )
    busy = desim.Simulator().estimate(line, "b.utilization", n=20, seed=1)
    assert line.loads["b"] == pytest.approx(busy.value, abs=2 * busy.half_width)


def test_paths_of_a_run_with_nobody_are_empty(sample):
    empty = CLINIC.replace(arrivals={"triage": []}, paths=("waits", "doctor.waits"))
    assert not sample(empty, 2).lengths["waits"].any()


def test_the_simpy_engine_can_be_traced():
    with desim.trace() as traced:
        found = CLINIC.run(simpy.Environment(), desim.Streams(1))
    assert traced.stations.loc["triage", "mean_wait"] == pytest.approx(
        found["triage.wait"]
    )


def test_other_threads_run_while_the_kernel_does():
    engine, keys = CLINIC.replace(horizon=5e6)._engine, np.ones(1, np.uint64)
    memory, clock = engine._allocate({"logging": 0}), set()
    tables = [np.zeros((1, 2, 8)) for _ in range(3)]
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(simulate, memory.run, keys, *tables)
        while not call.done():
            clock.add(float(memory.run["now"][0]))
            time.sleep(0.001)
    assert any(0 < now < memory.run["now"][0] for now in clock)


def test_none_among_the_shares_is_the_way_out():
    network = QueueingNetwork(
        stations={"a": Station(service=1), "b": Station(service=1)},
        arrivals={"a": 2},
        routing={"a": {None: 0.3, "b": 0.7}},
    )
    assert network.loads == pytest.approx({"a": 0.5, "b": 0.35})


def test_the_shares_of_a_rule_are_measured_unless_it_declares_them():
    def onward(situation):
        return "b" if situation.rng.random() < 0.4 else None

    fields = {"stations": {"a": Station(1), "b": Station(1)}, "arrivals": {"a": 2}}
    network = QueueingNetwork(**fields, routing={"a": onward}, horizon=4000)
    error = 0.5 * math.sqrt(0.4 * 0.6 / 10_000)
    assert network.loads["b"] == pytest.approx(0.2, abs=4 * error)
    assert ("a", "b") in network.as_graph().edges
    onward.shares = {"b": 1}
    assert QueueingNetwork(**fields, routing={"a": onward}).loads["b"] == 0.5
