"""Both engines against closed forms, and against Ciw where there is none."""

import math

import numpy as np
import pytest
from scipy import stats

import desim
from desim import Exponential, Schedule
from desim.analysis.closed_forms import jackson, mg1, mmc, mmck
from desim.inputs import Arrivals
from desim.models import (
    AnyOf,
    Breakdowns,
    QueueingNetwork,
    Seize,
    ShortestQueue,
    Station,
    Step,
)

ONE = Exponential(mean=1)


@pytest.fixture
def check(sample, engine):
    """Assert that outputs are within four standard errors of their true means."""

    def check(expected, **fields):
        horizon = 100_000 if engine == "auto" else 1_000
        samples = sample(QueueingNetwork(horizon=horizon, warm_up=100, **fields), n=16)
        for name, truth in expected.items():
            error = 4 * stats.sem(samples[name])
            assert samples[name].mean() == pytest.approx(truth, abs=error), name

    return check


def outputs(state):
    own = {f"s.{n}": getattr(state, n) for n in ("wait", "queue", "utilization")}
    whole = "sojourn", "throughput", "occupancy", "lost_share"
    return own | {name: getattr(state, name) for name in whole}


@pytest.mark.parametrize("discipline", ["fifo", "lifo", "random"])
def test_mmc(check, discipline):
    station = Station(Exponential(mean=2), servers=3, discipline=discipline)
    truth = mmc(arrival_rate=1, service_rate=0.5, servers=3)
    check(outputs(truth), stations={"s": station}, arrivals={"s": ONE})


@pytest.mark.parametrize("is_routed", [False, True])
@pytest.mark.parametrize(
    ("discipline", "factor"), [("fifo", 1), ("random", 1 / 0.7), ("lifo", 1 / 0.4)]
)
def test_the_order_sets_the_second_moment_of_the_wait(
    sample, engine, discipline, factor, is_routed
):
    """M/M/1 at a load r: FIFO's, over 1 - r/2 in random order and 1 - r last first."""
    network = QueueingNetwork(
        stations={"s": Station(Exponential(mean=0.6), discipline=discipline)},
        routes={"held": [Seize("s", Exponential(mean=0.6))]} if is_routed else {},
        arrivals={"held" if is_routed else "s": ONE},
        horizon=30_000 if engine == "auto" else 1_000,
        warm_up=50,
        paths="s.waits",
    )
    squares = np.nanmean(sample(network, n=12).table("s.waits")[0] ** 2, axis=1)
    truth = factor * 2 * 0.6 / (1 / 0.6 - 1) ** 2
    assert squares.mean() == pytest.approx(truth, abs=4 * stats.sem(squares))


@pytest.mark.parametrize("place", ["s", AnyOf("s", "closed")])
def test_in_random_order_each_of_a_priority_is_equally_likely(sample, engine, place):
    network = QueueingNetwork(
        stations={
            "s": Station(1, servers=Schedule({1: 1}), discipline="random"),
            "closed": Station(1, servers=Schedule({50: 1})),
        },
        routes={"visit": Step(place)},
        arrivals={"visit": {kind: [0.1 * i] for i, kind in enumerate("zabcd")}},
        priorities=dict.fromkeys("abcd", 0),
        horizon=10,
    )
    runs = sample(network, n=4000 if engine == "auto" else 200)
    for i, kind in enumerate("abcd", 1):
        turns = np.round(runs[f"{kind}.sojourn"] + 0.1 * i - 2).astype(int)
        assert stats.chisquare(np.bincount(turns, minlength=4)).pvalue > 1e-3
    assert (runs["z.sojourn"] == 6).all()


def test_mmck(check):
    station = Station(Exponential(mean=2.5), servers=2, waiting_room=3)
    truth = mmck(arrival_rate=1, service_rate=0.4, servers=2, capacity=5)
    check(outputs(truth), stations={"s": station}, arrivals={"s": ONE})


@pytest.mark.parametrize(
    "service", [desim.Lognormal(mean=0.6, sd=0.5), stats.weibull_min(2, scale=0.7)]
)
def test_mg1(check, service):
    truth = mg1(arrival_rate=1, service=service)
    check(outputs(truth), stations={"s": Station(service)}, arrivals={"s": ONE})


def test_jackson(check):
    rates, servers = {"a": 1, "b": 1.2, "c": 1.5, "d": 1}, {"a": 2}
    routing = {"a": {"a": 0.1, "b": 0.4, "c": 0.2, "d": 0.2}, "b": {"a": 0.3, "c": 0.7}}
    truth = jackson(
        arrival_rates={"a": 0.8, "c": 0.2},
        service_rates=rates,
        routing=routing,
        servers=servers,
    )
    check(
        {"sojourn": truth.sojourn}
        | {f"{n}.wait": truth.stations[n].wait for n in rates},
        stations={
            n: Station(Exponential(mean=1 / rates[n]), servers=servers.get(n, 1))
            for n in rates
        },
        arrivals={"a": Exponential(mean=1.25), "c": Exponential(mean=5)},
        routing=routing,
    )


@pytest.mark.parametrize("preemption", [None, "resume", "restart"])
def test_cobhams_priority_formulas(check, preemption):
    # Loads of 0.24 and 0.36, and a mean residual work of 0.36.
    high = 0.6 / 0.76 if preemption else 0.6 + 0.36 / 0.76
    low = (0.6 / 0.76 if preemption else 0.6) + 0.36 / (0.76 * 0.4)
    check(
        {"high.sojourn": high, "low.sojourn": low, "high.throughput": 0.4},
        stations={"s": Station(Exponential(mean=0.6), preemption=preemption)},
        arrivals={"s": Arrivals(ONE, classes={"high": 0.4, "low": 0.6})},
        priorities={"high": 1, "low": 2},
    )


def test_patience_as_long_as_a_service_gives_a_poisson_occupancy(check):
    station = Station(Exponential(mean=2), patience=Exponential(mean=2))
    expected = {"occupancy": 2, "s.utilization": 1 - math.exp(-2)}
    check(expected, stations={"s": station}, arrivals={"s": ONE})


def test_balking_thins_the_births(check):
    weights = np.array([1, 1, 0.75, 0.375])
    station = Station(ONE, balking=[0.25, 0.5, 1])
    expected = {"occupancy": weights @ np.arange(4) / weights.sum()}
    check(expected, stations={"s": station}, arrivals={"s": ONE})


def test_batches(check):
    # M[X]/M/1: load (1 + E[X²] / E[X]) / (2 (1 - load)), and a batch may be empty.
    arrivals = Arrivals(Exponential(mean=2), batch=stats.poisson(2))
    stations = {"s": Station(Exponential(mean=0.5))}
    check(
        {"occupancy": 2, "throughput": 1}, stations=stations, arrivals={"s": arrivals}
    )


def test_breakdowns(check):
    # White and Christie (1958), with failures at rate 0.2 and repairs at rate 1.
    failing = Breakdowns(up=Exponential(mean=5), repair=ONE)
    check(
        {"occupancy": (0.6 + 0.2 / 1.2) / 0.4, "s.down": 1 / 6, "s.utilization": 0.5},
        stations={"s": Station(Exponential(mean=0.5), breakdowns=failing)},
        arrivals={"s": ONE},
    )


def test_the_shortest_of_two_single_places_is_one_station_of_two(check):
    truth = mmck(arrival_rate=1, service_rate=1, servers=2, capacity=2)
    check(
        {"lost_share": truth.lost_share, "a.utilization": truth.utilization},
        stations={name: Station(ONE, waiting_room=0) for name in "ab"},
        arrivals={ShortestQueue("a", "b"): ONE},
    )


def blocking_line(ciw):
    peer = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(1), None, None],
        service_distributions=[
            ciw.dists.Uniform(0.2, 1),
            ciw.dists.Gamma(2, 0.8),
            ciw.dists.Triangular(0.2, 0.5, 1.7),
        ],
        routing=[[0.0, 0.8, 0.2], [0.0, 0.0, 0.9], [0.0, 0.0, 0.0]],
        number_of_servers=[1, 2, 1],
        queue_capacities=[3, 1, 0],
    )
    block = {"when_full": "block"}
    return peer, {
        "stations": {
            1: Station(desim.Uniform(low=0.2, high=1), waiting_room=3),
            2: Station(stats.gamma(2, scale=0.8), servers=2, waiting_room=1, **block),
            3: Station(
                desim.Triangular(low=0.2, mode=0.5, high=1.7), waiting_room=0, **block
            ),
        },
        "arrivals": {1: ONE},
        "routing": {1: {2: 0.8, 3: 0.2}, 2: {3: 0.9}},
    }


def impatient_classes(ciw):
    peer = ciw.create_network(
        arrival_distributions={k: [ciw.dists.Exponential(0.5)] for k in "ab"},
        service_distributions={
            "a": [ciw.dists.Uniform(1, 2)],
            "b": [ciw.dists.Deterministic(2.5)],
        },
        reneging_time_distributions={"a": [None], "b": [ciw.dists.Uniform(0, 6)]},
        priority_classes={"a": 0, "b": 1},
        number_of_servers=[2],
    )
    station = Station(
        {"a": desim.Uniform(low=1, high=2), "b": 2.5},
        servers=2,
        patience={"b": desim.Uniform(low=0, high=6)},
    )
    return peer, {
        "stations": {1: station},
        "arrivals": {1: dict.fromkeys("ab", Exponential(mean=2))},
        "priorities": {"a": 0, "b": 1},
    }


def shortest_queue(ciw):
    leave = ciw.routing.Leave
    peer = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(1), None, None],
        service_distributions=[ciw.dists.Uniform(0, h) for h in (1, 2, 5)],
        routing=ciw.routing.NetworkRouting(
            [ciw.routing.LoadBalancing(destinations=[2, 3]), leave(), leave()]
        ),
        number_of_servers=[1, 1, 1],
    )
    highs = {1: 1, 2: 2, 3: 5}
    return peer, {
        "stations": {
            i: Station(desim.Uniform(low=0, high=h)) for i, h in highs.items()
        },
        "arrivals": {1: ONE},
        "routing": {1: ShortestQueue(2, 3)},
    }


@pytest.mark.parametrize("case", [blocking_line, impatient_classes, shortest_queue])
def test_agreement_with_ciw(case):
    ciw = pytest.importorskip("ciw")
    peer, fields = case(ciw)
    network = QueueingNetwork(**fields, horizon=1_000, warm_up=50)
    theirs = {f"{i}.{n}": [] for i in network.stations for n in ("wait", "served")}
    for seed in range(12):
        ciw.seed(seed)
        run = ciw.Simulation(peer)
        run.simulate_until_max_time(1_000)
        rows = [
            r for r in run.get_all_records(only=["service"]) if r.service_end_date >= 50
        ]
        for i in network.stations:
            waits = [row.waiting_time for row in rows if row.node == i]
            theirs[f"{i}.wait"].append(np.mean(waits))
            theirs[f"{i}.served"].append(len(waits))
    for engine, n in (("auto", 400), ("simpy", 12)):
        ours = desim.Simulator(workers=1, engine=engine).sample(network, n, seed=1)
        for name, values in theirs.items():
            error = 4 * ours[name].std(ddof=1) * math.sqrt(1 / 12 + 1 / n)
            assert ours[name].mean() == pytest.approx(np.mean(values), abs=error), name


@pytest.mark.parametrize("near", [1, 1_000])
def test_a_large_networks_graph_is_the_same_from_sparse_matrices(near, monkeypatch):
    def features():
        nodes = QueueingNetwork.random(0, stations=120).as_graph().nodes.values()
        names = "arrival_scv", "return_share", "textbook_excess", "wait_share"
        return np.array([[node.get(name, 0) for name in names] for node in nodes])

    monkeypatch.setattr("desim.models.queueing.theory.approximation._NEAR", near)
    sparse = features()
    monkeypatch.setattr("desim.models.queueing.theory.approximation._DENSE", 1_000)
    assert sparse.any(axis=0).all() and sparse == pytest.approx(features(), abs=1e-8)
