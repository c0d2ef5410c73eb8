import numpy as np
import pytest
from scipy import integrate, optimize, stats

import desim
from desim.models import Newsvendor

SHOP = Newsvendor(order=(1, 12), mean=(1, 11), variance=(4, 2), salvage=(-0.1, 0.5))


def integrated_profit(order, mean, variance, price=1.35, salvage=0.35):
    demand = stats.norm(mean, np.sqrt(variance))
    sold = integrate.quad(demand.sf, 0, order)[0]
    return price * sold + salvage * (order - sold) - order


def test_expected_profit_equals_the_integral():
    exact = integrated_profit(1, 1, 4, salvage=-0.1)
    exact += integrated_profit(12, 11, 2, salvage=0.5)
    assert SHOP.expected_profit() == pytest.approx(exact)


@pytest.mark.parametrize(("engine", "n"), [("auto", 200_000), ("simpy", 2_000)])
def test_both_engines_give_the_expected_profit(engine, n):
    simulator = desim.Simulator(workers=1, engine=engine)
    profit = simulator.estimate(SHOP, "profit", n=n, seed=1, level=0.999)
    assert profit.low < SHOP.expected_profit() < profit.high


def test_best_order_maximises_the_integral():
    found = optimize.minimize_scalar(
        lambda order: -integrated_profit(order, 10.5, 3.5), bounds=(1, 22)
    )
    assert Newsvendor().best_order() == pytest.approx([found.x] * 3, abs=1e-3)
    assert Newsvendor(order=1, price=0.9).best_order() == (0,)
    assert Newsvendor(order=1, variance=0).best_order() == (10.5,)


def test_runs_do_not_depend_on_the_company_they_keep():
    simulator, models = desim.Simulator(workers=1), [SHOP, Newsvendor(), SHOP]
    together = simulator.sample(models, 50, seed=2)["profit"]
    for model, row in zip(models, together, strict=True):
        assert np.array_equal(simulator.sample(model, 50, seed=2)["profit"], row)


def test_the_graph_has_a_node_for_each_product():
    assert [node["order"] for node in SHOP.as_graph().nodes.values()] == [1, 12]


@pytest.mark.parametrize(
    "bad",
    [
        {"variance": -1},
        {"mean": (1, 2)},
        {"price": np.nan},
        {"order": ()},
        {"cost": "1"},
    ],
)
def test_bad_parameters_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Newsvendor(**bad)
