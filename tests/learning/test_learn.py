import numpy as np
import pytest

import desim
import surrogate
from tests.trust.models import SPACE, Desk

UNSEEN = SPACE.sample(50, seed=1)
TRUTH = np.array([desk.mean for desk in UNSEEN])

pytestmark = pytest.mark.filterwarnings("ignore::surrogate.ExtrapolationWarning")


def learned(method, seed, budget=300, **options):
    simulator = desim.Simulator(workers=1)
    net = surrogate.learn(
        SPACE, simulator, budget=budget, method=method, seed=seed, epochs=1, **options
    )
    assert simulator.simulated <= budget
    return net, simulator.simulated


@pytest.mark.parametrize("method", ["space-filling", "hilo", "active"])
def test_each_method_learns_within_its_budget(method):
    net, runs = learned(method, 0)
    found = net.estimate(UNSEEN, "cost")
    assert net.outputs == ["cost"]
    assert runs > 270
    assert np.abs(found.value / TRUTH - 1).mean() < 0.06  # one run is 20% off
    assert np.mean((found.low <= TRUTH) & (found.high >= TRUTH)) >= 0.9


def test_hilo_removes_the_luck_that_designs_share():
    """What is left is the benchmarks' own error, which is the same for all designs."""
    spreads = [
        np.std(learned(method, 1)[0].estimate(UNSEEN, "cost").value / TRUTH)
        for method in ("hilo", "space-filling")
    ]
    assert spreads[0] < spreads[1] / 2


def test_it_stops_at_the_accuracy_or_says_that_it_did_not():
    net, runs = learned("space-filling", 2, budget=50_000, accuracy=0.2)
    assert runs < 2_000
    assert np.median(net.estimate(UNSEEN, "cost").half_width / TRUTH) < 0.22
    with pytest.warns(surrogate.AccuracyWarning, match="not the 0.1%"):
        learned("space-filling", 2, accuracy=0.001)


def test_an_update_adds_to_what_was_learned(tmp_path):
    simulator = desim.Simulator()
    first = surrogate.GMM.fit(
        simulator.sample(UNSEEN[:30], 3, seed=0, common=False), "cost", seed=0
    )
    wider = desim.Space(Desk(), a=desim.Real(3, 6), b=desim.Real(1, 3)).sample(
        30, seed=0
    )
    updated = first.update(simulator.sample(wider, 30, seed=1, common=False))
    far = Desk(a=5, b=2)
    assert first.doubts(far) != [None]
    assert updated.doubts([far, UNSEEN[0]]) == [None, None]
    assert updated.estimate(far, "cost").value == pytest.approx(far.mean, rel=0.05)
    first.save(tmp_path / "first.desim")
    with pytest.raises(desim.Unsupported, match="store="):
        surrogate.load(tmp_path / "first.desim").update(simulator.sample(wider, 1))


def test_bad_arguments_cost_no_runs():
    simulator = desim.Simulator()
    for options, message in (
        ({"budget": 10}, "at least 150"),
        ({"budget": 500, "method": "hi-lo"}, "'hilo'"),
    ):
        with pytest.raises(ValueError, match=message):
            surrogate.learn(SPACE, simulator, **options)
    assert simulator.simulated == 0


def test_guided_search_finds_a_constrained_optimum():
    """The largest a + b + c with a mean cost of at most 6 has c = 3 and ab = 11/3."""
    simulator = desim.Simulator(workers=1)
    best = desim.minimize(
        None,
        SPACE,
        simulator,
        cost=lambda p: -(p["a"] + p["b"] + p["c"]),
        constraints=[desim.Mean("cost") <= 6],
        method=surrogate.Guided(rounds=2),
        budget=2_000,
        seed=0,
    )
    assert simulator.simulated <= 2_000
    assert best.feasible
    assert best.model.mean <= 6
    assert sum(best.params.values()) > 0.95 * (6 + 11 / 9)
