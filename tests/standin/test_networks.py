"""Whole networks with routes as parts: recording them, and learning them."""

import numpy as np
import pytest
import simpy

import desim
import surrogate
from desim import Exponential
from desim.models import Delay, QueueingNetwork, Station, Step
from desim.substitution.networks import network_graph
from tests.standin.test_sources import jackson, stays_through

pytestmark = pytest.mark.filterwarnings("ignore::desim.models.queueing.OverloadWarning")

ROUTED = QueueingNetwork(
    stations={"desk": Station()},
    arrivals={"visit": Exponential(mean=2)},
    routes={"visit": [Delay(3), Step("desk", Exponential(mean=1))]},
    horizon=12_000,
)


@pytest.fixture(scope="module")
def process():
    return surrogate.StandIn.fit(desim.record(ROUTED, n=1, seed=1), seed=0, epochs=12)


def test_a_network_with_routes_goes_to_the_dggmm(process):
    assert process.method == "dggmm"
    assert stays_through(process, 2, 6_000).mean() == pytest.approx(3 + 2, rel=0.06)
    with pytest.raises(ValueError, match="follow the route 'visit'"):
        surrogate.StandIn.fit(desim.record(ROUTED, n=1, seed=1), method="replay")


def test_other_arrivals_make_no_other_network(process):
    other = ROUTED.replace(arrivals={"visit": Exponential(mean=2.1)}, horizon=1_000)
    assert len(stays_through(process, 2, 50, other)) == 50


def test_a_habit_that_the_records_lack_is_refused(process):
    impatient = ROUTED.replace({"routes.visit.1.patience": 2})
    with pytest.raises(ValueError, match="has_patience"):
        stays_through(process, 2, 1, impatient)


def test_a_cap_that_the_records_lack_is_refused(process):
    env = simpy.Environment()
    visit = process.attach(env, desim.Streams(0))

    def card():
        while True:
            yield from visit()

    for _ in range(2):
        env.process(card())
    with (
        pytest.warns(surrogate.ExtrapolationWarning),
        pytest.raises(ValueError, match="works under a cap"),
    ):
        env.run(until=1_000)


def test_the_graph_is_the_same_at_any_load():
    network = jackson(0.3, waiting_room=2)
    light, heavy = (
        network_graph(network.replace({"arrivals.make": Exponential(mean=gap)}))
        for gap in (7, 0.1)
    )
    assert (light.nodes, light.edges) == (heavy.nodes, heavy.edges)
    assert heavy.nodes["check"]["visits"] == pytest.approx(1 / 0.7)


def test_spells_keep_to_their_loads_and_every_other_run_has_a_cap():
    fixed = ROUTED.replace({"routes.visit.0.time": 0, "routes.visit.1.service": 1})
    passages = desim.record(fixed, n=2, seed=1, spells=True, loads=(1.2, 1.6))
    crowds = []
    for _, run in passages.to_frame().dropna(subset="left").groupby("run"):
        entered, left = run["entered"].to_numpy(), run["left"].to_numpy()
        assert 0.6 < len(entered) / entered[-1] < 0.8
        assert left[1:] == pytest.approx(np.maximum(entered[1:], left[:-1]) + 1)
        gone = np.searchsorted(left, entered, "right")
        crowds.append(max(np.arange(1, len(left) + 1) - gone))
    assert crowds[1] <= 6 < crowds[0]
