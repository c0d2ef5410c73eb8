"""A function of the user's as the method."""

import numpy as np
import pytest
from scipy import optimize

import desim
from tests.optimize import cases
from tests.optimize.cases import IN_TIME, REAL, Formula, Quick, Shop, cost, total


def simplex(search):
    def value(x):
        return search.evaluate([{"tills": x[0], "speed": x[1]}])[0][0]

    search.evaluate(search.sample(5))
    start = [search.best["tills"], search.best["speed"]]
    optimize.minimize(value, start, method="Nelder-Mead", bounds=[(1, 8), (0.5, 3)])


@pytest.mark.parametrize("evaluator", [Quick, Formula])
def test_scipy_can_search_within_the_budget(evaluator):
    options = {"cost": cost, "simulator": Quick(), "budget": 20_000, "seed": 0}
    best = desim.minimize("wait", REAL, evaluator(), method=simplex, **options)
    assert total(best) == pytest.approx(cases.LEAST_REAL, rel=0.01)
    assert best.method == "simplex" and best.confirmed
    assert best.replications <= 20_000


def test_values_are_to_be_minimised_and_where_is_kept():
    space = desim.Space(Shop, tills=desim.Real(1, 16), where=lambda p: p["tills"] > 2)
    seen, net = [], Formula()

    def look(search):
        seen.extend(search.evaluate([{"tills": n} for n in (1, 4, 16)]))

    options = {"cost": lambda p: 1, "constraints": IN_TIME, "confirm": False}
    best = desim.maximize("wait", space, net, method=look, **options)
    assert seen[0].tolist() == [np.inf, -3, 0]
    short = (0.8 - (1 - np.exp(-3 / 4))) / 0.8
    assert seen[1] == pytest.approx([np.inf, short, 0], abs=1e-3)
    assert best.params == {"tills": 16}


def test_a_function_that_spends_nothing_ends():
    def stuck(search):
        search.evaluate([{"tills": 4}])
        while True:
            search.evaluate([{"tills": 1}])

    space = desim.Space(Shop, tills=desim.Real(1, 8), where=lambda p: p["tills"] > 2)
    best = desim.minimize("wait", space, Formula(), method=stuck, confirm=False)
    assert best.params == {"tills": 4}


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda search: None, "before it scored any design"),
        (lambda search: search.evaluate({"tills": 2, "speed": 1}), "list of designs"),
        (lambda search: search.evaluate([[2, 1]]), "dict of the variables"),
        (lambda search: search.evaluate([{"tills": 9, "speed": 1}]), "not a value"),
    ],
)
def test_mistakes_are_named(method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        desim.minimize("wait", REAL, Formula(), method=method)
