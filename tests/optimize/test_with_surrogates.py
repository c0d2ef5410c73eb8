"""The search on real surrogates, and its pictures."""

import numpy as np
import pytest

import desim
import surrogate
from desim.plots.canvas import new_axes
from desim.plots.search import frontier, progress
from tests.optimize import cases


@pytest.fixture(scope="module")
def net():
    samples = cases.Quick().sample(
        cases.REAL.sample(80, seed=0), 400, seed=0, common=False
    )
    return surrogate.GMM.fit(samples, "wait", structure="fixed", seed=0)


@pytest.mark.parametrize("method", ["gradient", "auto"])
def test_descent_through_a_fitted_surrogate(net, method):
    options = {"cost": cases.cost, "method": method, "evaluations": 300, "seed": 0}
    best = desim.minimize("wait", cases.REAL, net, **options)
    assert cases.total(best) == pytest.approx(cases.LEAST_REAL, rel=0.01)
    assert best.confirmed and best.predicted.n == 0


def test_only_an_answer_outside_the_training_range_is_warned_of(net):
    wide = desim.Space(cases.Shop, tills=desim.Real(1, 12), speed=desim.Choice([1.5]))
    options = {"evaluations": 100, "confirm": False, "seed": 0}
    desim.minimize("wait", wide, net, cost=cases.cost, **options)
    with pytest.warns(surrogate.ExtrapolationWarning):
        desim.maximize("wait", wide, net, cost=lambda p: -9 * p["tills"], **options)


def test_the_frontier_holds_the_designs_that_none_beats():
    options = {"cost": cases.cost, "confirm": False, "seed": 0}
    best = desim.minimize("wait", cases.WHOLE, cases.Formula(), **options)
    points = {(k + 2 * s, 16 / (k * s)) for k in range(1, 9) for s in (0.5, 1, 2, 3)}
    front = [
        p
        for p in points
        if not any(q != p and q[0] <= p[0] and q[1] <= p[1] for q in points)
    ]
    ax = frontier(best, ax=new_axes(on_screen=False))
    assert np.allclose(ax.lines[0].get_xydata(), sorted(front))


def test_the_frontier_leaves_out_designs_that_break_a_constraint():
    options = {"cost": cases.cost, "confirm": False, "constraints": [cases.IN_TIME]}
    best = desim.minimize("wait", cases.WHOLE, cases.Formula(), seed=0, **options)
    ax = frontier(best, ax=new_axes(on_screen=False))
    allowed, broken = (each.get_offsets()[:, 1] for each in ax.collections[:2])
    assert allowed.max() < cases.LONGEST_WAIT < broken.min()
    assert ax.lines[0].get_xydata()[0].tolist() == pytest.approx([9, 1.6])
    assert "break" in ax.collections[1].get_label()
    own = best.trade_offs(cases.IN_TIME.statistic)
    assert own.values.min() < own.bounds[0] == 0.8 < own.values[own.frontier].min()


def test_progress_ends_at_the_answer():
    options = {"cost": cases.cost, "evaluations": 200, "confirm": False, "seed": 0}
    best = desim.minimize(
        "wait", cases.REAL, cases.Formula(), method="local", **options
    )
    ax = progress({"$a$": best}, ax=new_axes(on_screen=False))
    values = ax.lines[0].get_ydata()
    assert np.nanmin(values) == values[-1] == pytest.approx(best.estimate.value)
    assert ax.get_legend().get_texts()[0].get_text() == r"\$a\$"


def test_guided_search_goes_on_past_designs_that_fail():
    def shop(tills, speed):
        if tills > 6:
            raise ValueError("no room")
        return cases.Shop(tills=tills, speed=speed)

    space, method = desim.Space(shop, cases.REAL.variables), surrogate.Guided(rounds=1)
    options = {"cost": cases.cost, "method": method, "budget": 3_000, "seed": 0}
    with pytest.warns(desim.MissingValuesWarning, match="no room"):
        best = desim.minimize("wait", space, cases.Quick(), **options)
    assert cases.total(best) == pytest.approx(cases.LEAST_REAL, rel=0.05)


@pytest.mark.parametrize("method", [surrogate.MILP, surrogate.Guided])
def test_a_method_that_learns_each_statistic_refuses_arithmetic(method):
    spread = desim.Quantile("wait", 0.9) - desim.Mean("wait")
    with pytest.raises(desim.Unsupported, match="cannot take arithmetic"):
        desim.minimize(spread, cases.REAL, method=method(), budget=1000, seed=0)
