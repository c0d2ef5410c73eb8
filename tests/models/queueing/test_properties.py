"""What must hold on any network, tried on random ones with every feature."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import desim
from desim.inputs import Arrivals
from desim.models import (
    Breakdowns,
    Customer,
    QueueingNetwork,
    ShortestQueue,
    Station,
)

pytestmark = pytest.mark.filterwarnings("ignore::desim.models.queueing.OverloadWarning")
SEEDS = st.integers(0, 2**32)
NO_SHRINKING = settings(phases=[Phase.generate])  # a smaller seed is no simpler
KINDS = ("x", "y", "z")


def untidy_network(seed, random):
    """With ``random=False`` every time is a small whole number, so ties abound."""
    rng = np.random.default_rng(seed)
    names = list("abcd"[: rng.integers(1, 5)])

    def pick(*options):
        return options[rng.integers(len(options))]

    def time(low, high):
        mean = int(rng.integers(low, high + 1))
        return desim.Gamma(mean=mean + 0.1, sd=mean / 2 + 0.1) if random else mean

    def station():
        shifts = dict(zip((0, 4, 9), rng.permutation(4), strict=False))
        return Station(
            {kind: time(0, 5) for kind in KINDS},
            servers=pick(
                1, 1, 2, 3, math.inf, desim.Schedule(shifts, period=pick(None, 13))
            ),
            waiting_room=pick(None, None, 0, 1, 3),
            when_full=pick("lose", "block"),
            discipline=pick("fifo", "lifo", "random" if random else "fifo"),
            preemption=pick(None, "resume", "restart"),
            patience=pick(None, None, time(0, 6), {"z": time(1, 4)}),
            balking=pick(None, None, None, [0.2, 0.5] if random else 2),
            breakdowns=pick(None, None, Breakdowns(up=time(3, 12), repair=time(0, 4))),
        )

    def routes():
        if random:  # forward but for loops on the spot, so that nothing deadlocks
            return {
                a: {a: 0.2, b: 0.4, ShortestQueue(names[i + 1 :]): 0.3}
                for i, (a, b) in enumerate(itertools.pairwise(names))
            }
        order = rng.permutation(names).tolist()
        return dict(zip(order, [*order[1:], None], strict=True))

    def source():
        rates = desim.Schedule({0: 0.1, 5: 0.5}, period=11)
        other = rates if random else rng.integers(0, 60, 15)
        batch = desim.Empirical([0, 1, 3]) if random else 2
        return Arrivals(
            pick(time(2, 7), other), batch=pick(1, batch), limit=pick(None, 9)
        )

    arrivals = {}
    for kind in KINDS:
        arrivals.setdefault(pick(*names), {})[kind] = source()
    return QueueingNetwork(
        stations={name: station() for name in names},
        arrivals=arrivals,
        routing=routes(),
        class_routing={"x": routes()},
        priorities={kind: pick(0, 1, 2) for kind in KINDS},
        initial={"a": pick([], [Customer(kind="y", waited=2, remaining=3)])},
        horizon=60,
        warm_up=pick(0, 10),
    )


def sampled(network, engine, n=1):
    simulator = desim.Simulator(workers=1, engine=engine, on_error="record")
    return simulator.sample(network, n, seed=1)


@settings(NO_SHRINKING, max_examples=200)
@given(SEEDS)
def test_without_chance_the_engines_give_the_same_events(seed):
    network = untidy_network(seed, random=False)
    fast, slow = sampled(network, "auto"), sampled(network, "simpy")
    assert [f.error for f in fast.failures] == [f.error for f in slow.failures]
    if fast.failures:
        assert "deadlock" in fast.failures[0].error
        return
    for name in slow.outputs:
        np.testing.assert_allclose(fast[name], slow[name], atol=1e-9, err_msg=name)
    logs = (network.event_log(seed=1, engine=engine) for engine in ("auto", "simpy"))
    pd.testing.assert_frame_equal(*logs)


@settings(NO_SHRINKING, max_examples=15)
@given(SEEDS)
def test_with_chance_the_engines_agree_in_distribution(seed):
    network = untidy_network(seed, random=True)
    fast, slow = sampled(network, "auto", 2_000), sampled(network, "simpy", 40)
    assert not fast.failures
    for name in ("occupancy", "finished", "lost", "arrived", "a.queue", "a.served"):
        error = 4.5 * fast[name].std() * math.sqrt(1 / 40 + 1 / 2_000)
        assert slow[name].mean() == pytest.approx(fast[name].mean(), abs=error + 0.01)


@pytest.mark.parametrize("engine", ["auto", "simpy"])
@NO_SHRINKING
@given(SEEDS)
def test_customers_are_conserved_and_littles_law_holds(engine, seed):
    network = untidy_network(seed, random=True).replace(paths="sojourns")
    found = sampled(network, engine)
    gone = sum(found[name] for name in ("finished", "lost", "waiting", "in_service"))
    assert found["at_start"] + found["arrived"] == gone
    # On one path the law is exact: the area under the count is the time spent inside.
    people = network.customers(seed=1, engine=engine)
    start, end = network.warm_up, network.horizon
    inside = people.left.fillna(end).clip(start) - people.entered.clip(start)
    assert found["occupancy"][0] * (end - start) == pytest.approx(inside.sum())
    stays = found["sojourns"][0]
    mean = stays.mean() if len(stays) else math.nan
    assert found["sojourn"][0] == pytest.approx(mean, nan_ok=True)
    done = people[people.entered >= (start or -math.inf)].query("outcome == 'finished'")
    early = np.sort(stays[: len(done)])  # the others leave after the horizon
    np.testing.assert_allclose(early, np.sort(done.left - done.entered))


@NO_SHRINKING
@given(SEEDS)
def test_a_replication_does_not_depend_on_those_before_it(seed):
    network, simulator = untidy_network(seed, random=True), desim.Simulator(workers=1)
    all_of_them = simulator.sample(network, 12, seed=1)
    last = simulator.sample(network, 1, seed=1, start=11)
    for name in last.outputs:
        np.testing.assert_array_equal(last[name], all_of_them[name][-1:])


@NO_SHRINKING
@given(SEEDS, st.booleans())
def test_every_network_has_a_graph_of_finite_numbers(seed, random):
    graph = untidy_network(seed, random).as_graph()
    parts = [
        graph.attributes,
        graph.scales,
        *graph.nodes.values(),
        *graph.edges.values(),
    ]
    assert np.isfinite([v for p in parts for k, v in p.items() if k != "kind"]).all()
