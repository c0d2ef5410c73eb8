"""Every method finds a known optimum, on a simulator and on a surrogate."""

import itertools

import numpy as np
import pytest

import desim
from desim import optimize
from desim.optimize.methods.registry import NAMES
from tests.optimize import cases
from tests.optimize.cases import (
    IN_TIME,
    REAL,
    WHOLE,
    Formula,
    Quick,
    Smooth,
    cost,
    total,
)

DISCRETE = {"compass", "kn", "ocba", "rinott"}
APPROXIMATIONS = {"spsa", "kiefer-wolfowitz", "robbins-monro"}
UNCONSTRAINED = APPROXIMATIONS | DISCRETE - {"compass"}


def problem_for(method):
    return (
        (WHOLE, cases.LEAST_WHOLE) if method in DISCRETE else (REAL, cases.LEAST_REAL)
    )


@pytest.mark.parametrize("method", NAMES)
def test_on_a_surrogate(method):
    (space, least), net = problem_for(method), Smooth()
    best = desim.minimize(
        "wait",
        space,
        net,
        cost=cost,
        method=method,
        evaluations=500,
        confirm=False,
        seed=0,
    )
    assert total(best) == pytest.approx(least, rel=0.003)
    assert best.evaluations == net.asked <= 500


@pytest.mark.parametrize("method", sorted(NAMES.keys() - {"robbins-monro", "auto"}))
def test_on_a_simulator(method):
    (space, least), simulator = problem_for(method), Quick()
    chosen, budget = method, 10_000
    if method == "rinott":  # independent runs need far more, so these are less noisy
        chosen, budget = optimize.Rinott(delta=0.3), 200_000
        simulator = Quick(lambda model, u: cases.mean_wait(model) * (0.5 + u))
    best = desim.minimize(
        "wait", space, simulator, cost=cost, method=chosen, budget=budget, seed=0
    )
    assert total(best) == pytest.approx(least, rel=0.02)
    assert best.replications == simulator.simulated <= budget


@pytest.mark.parametrize("method", sorted(NAMES.keys() - UNCONSTRAINED - DISCRETE))
def test_a_chance_constraint_is_kept(method):
    options = {"method": method, "evaluations": 600, "confirm": False, "seed": 0}
    best = desim.minimize(
        "wait", REAL, Smooth(), cost=cost, constraints=[IN_TIME], **options
    )
    assert best.feasible
    assert cases.chance_in_time(best.model) >= 0.8
    assert total(best) == pytest.approx(cases.LEAST_REAL_IN_TIME, rel=0.02)


@pytest.mark.parametrize("method", sorted(UNCONSTRAINED))
def test_the_others_refuse_constraints(method):
    with pytest.raises(desim.Unsupported, match="cannot take constraints"):
        desim.minimize(
            "wait", problem_for(method)[0], constraints=[IN_TIME], method=method
        )


@pytest.mark.parametrize(
    ("method", "space", "message"),
    [
        ("spsa", WHOLE, "'tills' is Integer"),
        ("compass", REAL, "'tills' is Real"),
        ("robbins-monro", REAL, "no gradient"),
        ("kn", desim.Space(cases.Shop, tills=desim.Integer(1, 10**6)), "clean_up"),
    ],
)
def test_a_method_refuses_what_it_cannot_search(method, space, message):
    simulator = desim.Simulator()
    with pytest.raises(desim.Unsupported, match=message):
        desim.minimize("wait", space, simulator, method=method)
    assert simulator.simulated == 0


def test_gradient_descent_falls_back_on_spsa():
    options = {"cost": cost, "method": "gradient", "confirm": False, "seed": 0}
    best = desim.minimize("wait", REAL, Formula(), evaluations=600, **options)
    assert total(best) == pytest.approx(cases.LEAST_REAL, rel=0.001)


def test_robbins_monro_follows_the_users_gradient():
    def gradient(p, rng):
        wait = rng.exponential(16 / (p["tills"] * p["speed"]))
        return {name: -wait / value for name, value in p.items()}

    method = optimize.RobbinsMonro(gradient)
    best = desim.minimize("wait", REAL, Quick(), cost=cost, method=method, seed=0)
    assert total(best) == pytest.approx(cases.LEAST_REAL, rel=0.003)
    assert best.replications <= 2000


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_gains_tune_themselves_to_the_units(unit):
    simulator = Quick(lambda m, u: unit * ((m.tills - 3) ** 2 + (m.speed - 9) ** 2 + u))
    best = desim.minimize("wait", REAL, simulator, method="spsa", budget=600, seed=0)
    assert best.params == pytest.approx({"tills": 3, "speed": 3}, abs=0.25)


class Jobs(desim.Model):
    order: tuple
    done: tuple
    rule: str
    pace: float = 1.0


LENGTHS = np.array([4.0, 1, 6, 2, 5, 3])


def lateness(model):
    """The sum of the finishing times, and 9 for each job that is left out."""
    times = np.cumsum([LENGTHS[job] for job in model.order if job in model.done])
    return (
        times.sum() / model.pace
        + 4 * model.pace
        + 9 * (6 - len(model.done))
        + len(model.rule)
    )


def least_lateness(paces):
    """Shortest jobs first, for every number of jobs."""
    return min(
        np.sort(LENGTHS)[:k].cumsum().sum() / pace + 4 * pace + 9 * (6 - k) + 1
        for k, pace in itertools.product(range(7), paces)
    )


STRUCTURE = {
    "order": desim.Permutation(range(6)),
    "done": desim.Subset(range(6)),
    "rule": desim.Choice(["aaa", "b", "cc"]),
}


@pytest.mark.parametrize("method", ["auto", "hmcts", "annealing", "local"])
def test_structure_and_a_real_number_together(method):
    space = desim.Space(Jobs, STRUCTURE, pace=desim.Real(0.5, 5))
    options = {"method": method, "evaluations": 2000, "confirm": False, "seed": 0}
    best = desim.minimize("wait", space, Smooth(lateness), **options)
    least = least_lateness(np.linspace(0.5, 5, 500))
    assert lateness(best.model) == pytest.approx(least, rel=0.005)


def test_groups_in_a_permutation_move_together():
    def length(model):
        """To part a group costs more than any order of the groups can gain."""
        groups = np.array(model.order) // 4
        return 100 * np.count_nonzero(np.diff(groups)) + np.arange(12) @ groups

    space = desim.Space(
        Jobs(order=(), done=(), rule=""), order=desim.Permutation(range(12))
    )
    options = {"start": {"order": range(12)}, "evaluations": 1_500, "confirm": False}
    best = desim.minimize("wait", space, Formula(length), seed=0, **options)
    assert [job // 4 for job in best.model.order] == [2] * 4 + [1] * 4 + [0] * 4


def test_auto_searches_structures_on_a_simulator():
    simulator = Quick(lambda model, u: lateness(model) * (0.5 + u))
    best = desim.minimize("wait", desim.Space(Jobs, STRUCTURE), simulator, seed=0)
    assert lateness(best.model) <= least_lateness([1.0]) + 1


@pytest.mark.parametrize("method", ["auto", "annealing", "hmcts", "saa", "local"])
def test_no_design_that_breaks_where_is_ever_run(method):
    space = desim.Space(
        cases.Shop,
        cases.MIXED.variables,
        where=lambda p: p["tills"] * p["speed"] <= 6.5,
    )
    simulator = Quick()
    best = desim.minimize("wait", space, simulator, method=method, budget=600, seed=0)
    products = [m.tills * m.speed for models, *_ in simulator.calls for m in models]
    assert max(products) <= 6.5
    assert best.model.tills * best.model.speed > 6


def test_a_rare_loss_is_not_taken_for_an_outlier():
    simulator = Quick(lambda model, u: (u < 0.04) * 400 / model.tills + u)
    space = desim.Space(cases.Shop, tills=desim.Real(1, 8))
    options = {"cost": lambda p: p["tills"], "budget": 6000, "seed": 0}
    best = desim.minimize("wait", space, simulator, **options)
    assert best.params["tills"] == pytest.approx(4, abs=1)


def test_a_step_in_the_cost_does_not_mislead_the_local_model():
    simulator = Quick(lambda m, u: (m.tills - 3) ** 2 + (m.speed - 2) ** 2 + u)
    options = {"cost": lambda p: 1000 * (p["tills"] + p["speed"] > 5.5), "budget": 300}
    for seed in range(4):
        best = desim.minimize("wait", cases.MIXED, simulator, seed=seed, **options)
        assert best.params == pytest.approx({"tills": 3, "speed": 2}, abs=0.1)


def test_names_are_read_loosely_and_suggested():
    best = desim.minimize("wait", WHOLE, Formula(), method="H-MCTS", confirm=False)
    assert best.method == "HMCTS"
    with pytest.raises(ValueError, match="did you mean 'annealing'"):
        desim.minimize("wait", WHOLE, method="anealing")
