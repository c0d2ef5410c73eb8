import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import desim
from benchmarks.cases.exact import exact_cdf, exact_moments
from desim.models import ActivityNetwork

ENGINES = [("auto", 50_000), ("simpy", 2_000)]


def relabelled(network, order):
    place = np.argsort(order)
    return ActivityNetwork(
        means=[network.means[i] for i in order],
        edges=[(place[a], place[b]) for a, b in network.edges],
    )


def test_the_exact_solver_matches_closed_forms():
    assert exact_moments(
        ActivityNetwork(means=[2, 3], edges=[(0, 1)])
    ) == pytest.approx((5, 13))
    assert exact_moments(ActivityNetwork(means=[1, 1, 1]))[0] == pytest.approx(
        1 + 1 / 2 + 1 / 3
    )
    assert exact_cdf(ActivityNetwork(means=[1, 1]), 2) == pytest.approx(
        (1 - math.exp(-2)) ** 2
    )


@pytest.mark.parametrize(("engine", "n"), ENGINES)
def test_both_engines_match_the_markov_chain(engine, n):
    rng = np.random.default_rng(0)
    networks = [
        relabelled(ActivityNetwork.random(rng, k), rng.permutation(k))
        for k in (1, 5, 9)
    ]
    statistics = [
        "makespan",
        desim.Variance("makespan"),
        desim.Probability("makespan", below=9),
    ]
    simulator = desim.Simulator(workers=1, engine=engine)
    found = simulator.estimate(networks, statistics, n=n, seed=1, level=0.999)
    truths = np.transpose(
        [(*exact_moments(each), exact_cdf(each, 9)) for each in networks]
    )
    for estimate, truth in zip(found, truths, strict=True):
        assert ((estimate.low <= truth) & (truth <= estimate.high)).all()


@pytest.mark.parametrize(("engine", "n"), ENGINES)
def test_another_distribution(engine, n):
    """The larger of two uniforms on (0, 4) has the mean 8/3."""
    network = ActivityNetwork(means=[2, 2], distribution=desim.Uniform(low=0, high=10))
    samples = desim.Simulator(workers=1, engine=engine).sample(network, n, seed=1)
    found = desim.Mean("makespan").of(samples, level=0.999)
    assert found.low <= 8 / 3 <= found.high
    assert samples.engine == {"auto": "compiled"}.get(engine, engine)


def test_compiled_numbers_do_not_depend_on_batching():
    rng, simulator = np.random.default_rng(1), desim.Simulator()
    networks = [ActivityNetwork.random(rng) for _ in range(4)]
    together = simulator.sample(networks, 30, seed=2, common=False)["makespan"]
    alone = simulator.sample(networks[2], 10, seed=2, start=20, common=False)[
        "makespan"
    ]
    assert together[2, 20:].tolist() == alone.tolist()


def test_the_graph_drops_implied_edges_and_is_exact_for_a_pair():
    chain = ActivityNetwork(means=[1, 2, 3], edges=[(0, 1), (1, 2), (0, 2)]).as_graph()
    assert list(chain.edges) == [(0, 1), (1, 2)]
    assert chain.scales["makespan"] == pytest.approx(6)
    pair = ActivityNetwork(means=[2, 3]).as_graph()
    assert pair.scales["makespan"] == pytest.approx(2 + 3 - 6 / 5)


@given(st.integers(0, 10_000))
def test_relabelling_changes_no_feature(seed):
    rng = np.random.default_rng(seed)
    network = ActivityNetwork.random(rng, (2, 12), means=(2, 2 + seed % 2))
    order = rng.permutation(len(network.means))
    before, after = network.as_graph(), relabelled(network, order).as_graph()
    for new, old in enumerate(order):
        assert after.nodes[new] == pytest.approx(before.nodes[old], abs=1e-9)


@pytest.mark.parametrize(
    ("means", "edges", "message"),
    [
        ([1, 1, 1], [(0, 1), (1, 2), (2, 1)], "cycle, 1 -> 2 -> 1"),
        ([1], [(0, 0)], "cycle"),
        ([1, 1], [(0, 2)], "unknown node 2"),
        ([1, 1], [(0, -1)], "unknown node -1"),
        ([1, -2], [], "activity 1 has the mean duration -2"),
        ([math.nan], [], "activity 0 has the mean duration nan"),
        ([], [], "one mean duration for each"),
    ],
)
def test_bad_networks_are_refused(means, edges, message):
    with pytest.raises(ValueError, match=message):
        ActivityNetwork(means=means, edges=edges)


@pytest.mark.parametrize("wrong", [-1.0, np.nan])
def test_a_draw_that_is_no_duration_names_its_distribution(wrong):
    class Faulty:
        mean, sd = 1.0, 1.0

        def sample(self, rng):
            return wrong

    model = ActivityNetwork(means=[1, 2], distribution=Faulty())
    with pytest.raises(desim.SimulationError, match=f"Faulty gave {wrong}"):
        desim.Simulator(workers=1).sample(model, 1)
