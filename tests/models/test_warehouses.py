import numpy as np
import pytest
import simpy

import desim
from benchmarks.cases.exact_warehouses import lane_mean, tour_mean
from desim.models import LaneWarehouse, TourWarehouse

SHUFFLED = np.random.default_rng(0).permutation(16).tolist()
LANES = TourWarehouse().lanes
COMB = [(a, b) for a, b in LANES if b == a + 1 or a % 4 == 0]
SMALL = {"weights": [1, 3, 2, 0.5, 1, 2], "order_size": 3}


@pytest.mark.parametrize("engine", ["auto", "simpy"])
@pytest.mark.parametrize(
    ("model", "exact"),
    [
        (LaneWarehouse(placement=SHUFFLED), lane_mean),
        (LaneWarehouse(columns=2, group_size=3, affinity=0.6, **SMALL), lane_mean),
        (TourWarehouse(placement=SHUFFLED, lanes=COMB), tour_mean),
        (TourWarehouse(columns=3, **SMALL), tour_mean),
    ],
)
def test_both_engines_give_the_mean_over_all_orders(model, exact, engine):
    simulator, n = desim.Simulator(1, engine=engine), 2000 if engine == "auto" else 25
    found = simulator.estimate(model, "retrieval_time", n=n, seed=0, level=0.999)
    assert found.low < exact(model) < found.high
    assert (simulator.explain(model) == "compiled") == (engine == "auto")


def test_trips_worked_by_hand():
    four = {
        "weights": [1, 1, 1, 1],
        "columns": 2,
        "orders": 1,
        "speed": 5,
        "slowing": 1,
    }
    snake = 2 / 5 + 1 / 4 + 3 / 3 + 1 / 2 + 3 / 1
    lanes = LaneWarehouse(group_size=2, affinity=0.5, **four)
    assert lanes.run(simpy.Environment(), desim.Streams(0)) == pytest.approx(
        {"retrieval_time": snake}
    )
    # On one long lane it drives to the far end, and picks on the way back.
    line = TourWarehouse(lanes=[(0, 1), (1, 3), (3, 2)], **four)
    back = 4 / 5 + 1 / 4 + 1 / 3 + 1 / 2 + 1 / 1
    assert line.run(simpy.Environment(), desim.Streams(0)) == pytest.approx(
        {"retrieval_time": back}
    )


@pytest.mark.parametrize(
    ("models", "exact"),
    [
        ([LaneWarehouse(), LaneWarehouse(placement=SHUFFLED)], lane_mean),
        ([TourWarehouse(), TourWarehouse(lanes=COMB)], tour_mean),
    ],
)
def test_a_graph_shows_the_design_and_the_size_of_the_output(models, exact):
    graphs = [model.as_graph() for model in models]
    assert graphs[0] != graphs[1]
    for model, graph in zip(models, graphs, strict=True):
        assert sum(node["kind"] == "bin" for node in graph.nodes.values()) == 16
        assert graph.scales["retrieval_time"] == pytest.approx(exact(model), rel=0.25)


def test_the_default_grid_has_24_lanes_in_any_spelling():
    assert len(LANES) == 24
    assert TourWarehouse(lanes=[[b, a] for a, b in LANES]) == TourWarehouse()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: TourWarehouse(lanes=COMB[:-1]), "bin 15 cannot be reached"),
        (lambda: TourWarehouse(lanes=[]), "cannot be reached"),
        (lambda: TourWarehouse(lanes=[(0, 5)]), "neighbouring"),
        (lambda: TourWarehouse(order_size=9, slowing=0), "the most is"),
        (lambda: LaneWarehouse(placement=[0] * 16), "once"),
        (lambda: LaneWarehouse(slowing=0.2), "stop the vehicle"),
        (lambda: LaneWarehouse(weights=[1] * 15), "rows of 4"),
        (lambda: LaneWarehouse(weights=[np.nan] * 16), "finite"),
        (lambda: LaneWarehouse(group_size=5), "equal groups"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
