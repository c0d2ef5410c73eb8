"""A surrogate over a space in which some designs leave customers unserved."""

import numpy as np
import pytest

import desim
import surrogate
from desim.models import QueueingNetwork, Station


def shop(late, rate):
    desk = Station(desim.Exponential(mean=1), servers=desim.Schedule({0: 2, 40: late}))
    gaps = desim.Exponential(mean=1 / rate)
    return QueueingNetwork(stations={"desk": desk}, arrivals={"desk": gaps}, horizon=80)


def test_an_unstaffed_design_has_no_prediction_and_is_not_chosen(tmp_path):
    space = desim.Space(shop, late=desim.Integer(0, 4), rate=desim.Real(0.3, 0.9))
    simulator = desim.Simulator(workers=1)
    samples = simulator.sample(space.sample(150, seed=0), 8, seed=0, common=False)
    with pytest.warns(desim.MissingValuesWarning):
        surrogate.GMM.fit(samples, "desk.wait", seed=0).save(tmp_path / "shop.desim")
    net = surrogate.load(tmp_path / "shop.desim")
    with pytest.warns(surrogate.ExtrapolationWarning, match="infinite runs"):
        found = net.estimate([shop(0, 0.5), shop(1, 0.5)], "desk.wait")
    assert np.isnan(found.value[0]) and found.high[0] == np.inf
    truth = simulator.estimate(shop(1, 0.5), "desk.wait", n=2000, seed=1).value
    assert found.low[1] < truth < found.high[1] < 2 * truth
    best = desim.minimize(
        None,
        space,
        net,
        cost=lambda p: p["late"],
        constraints=[desim.Mean("desk.wait") <= 20],
        budget=500,
        seed=1,
    )
    assert best.params["late"] == 1 and best.feasible
