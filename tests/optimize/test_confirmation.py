"""What ``minimize`` may not conclude from runs that are missing, or all zero."""

import numpy as np
import pytest

import desim
from tests.optimize.cases import Quick, Shop, mean_wait

TILLS = desim.Space(Shop, tills=desim.Integer(1, 8))
MANY = desim.Space(Shop, tills=desim.Real(1, 8))


def cheapest(draw, constraint, space=TILLS, **options):
    return desim.minimize(
        None,
        space,
        Quick(draw),
        cost=lambda p: p["tills"],
        constraints=[constraint],
        **{"seed": 0, **options},
    )


def lost_when_long(model, u):
    """A wait that is uniform about its mean, and unknown above 9: from 4 tills, never."""
    wait = 2 * mean_wait(model) * u
    return np.where(wait < 9, wait, np.nan)


@pytest.mark.parametrize("space", [TILLS, MANY])
def test_the_search_finds_a_design_without_missing_runs(space):
    best = cheapest(lost_when_long, desim.Mean("wait") <= 5.2, space, budget=2000)
    assert best.feasible and 32 / 9 <= best.params["tills"] <= 4


@pytest.mark.parametrize(
    ("constraint", "provable"),
    [
        (desim.Mean("wait") <= 100, False),
        (desim.Variance("wait") <= 100, False),
        (desim.Probability("wait", below=9.5) >= 0.9, False),
        (desim.Probability("wait", below=9.5) >= 0.75, True),
        (desim.Probability("wait", above=9.5) <= 0.1, False),
        (desim.Quantile("wait", 0.9) <= 9, False),
        (desim.Quantile("wait", 0.5) <= 5, False),
        (desim.Quantile("wait", 0.5) <= 6.5, True),
    ],
)
def test_missing_runs_may_be_the_worst(constraint, provable):
    # With 3 tills the wait is uniform up to 10.67, and 16% of the runs are missing.
    three = desim.Space(Shop, tills=desim.Choice([3]))
    with pytest.warns(desim.MissingValuesWarning):
        best = cheapest(lost_when_long, constraint, three)
    assert best.feasible == provable
    assert "failed or gave NaN" in repr(best)


@pytest.mark.parametrize(
    ("method", "space"),
    [("auto", TILLS), ("auto", MANY), ("kn", TILLS), ("ocba", TILLS), ("local", TILLS)],
)
@pytest.mark.filterwarnings("ignore::desim.optimize.NoGuaranteeWarning")
@pytest.mark.filterwarnings("ignore::desim.MissingValuesWarning")
def test_a_design_is_not_best_by_the_runs_that_survive(method, space):
    # On those alone, 2 tills cost 4.5 + 2; the true best is 4 + 4.
    options = {
        "cost": lambda p: p["tills"],
        "method": method,
        "budget": 1000,
        "seed": 0,
    }
    best = desim.minimize("wait", space, Quick(lost_when_long), **options)
    assert 3.5 < best.params["tills"] < 4.7


def test_failures_that_all_designs_share_do_not_mislead_the_search():
    flaky = Quick(lambda model, u: np.where(u < 0.2, np.nan, mean_wait(model) + u))
    with pytest.warns(desim.MissingValuesWarning):
        best = desim.minimize("wait", TILLS, flaky, cost=lambda p: p["tills"], seed=0)
    assert best.params == {"tills": 4} and best.estimate.high == np.inf


def test_zeros_prove_nothing_beside_a_large_rare_loss():
    def loss(model, u):
        return 1e4 * (u < (0.3 if model.tills == 1 else 2e-4))

    found = [cheapest(loss, desim.Mean("wait") <= 1, seed=seed) for seed in range(5)]
    assert not any(best.feasible for best in found)  # the least true mean is 2
    zero = next(best for best in found if best.constraints[0].value == 0)
    estimate = zero.constraints[0]
    assert estimate.high == pytest.approx(1e4 * (1 - 0.025 ** (1 / estimate.n)))
    assert "rare" in repr(zero)


def test_a_roomy_design_is_proven_by_the_small_losses_of_its_neighbours():
    def lost(model, u):
        return {4: 1.0 * (u < 0.3), 3: 5000 * u}.get(max(model.tills, 3), 0 * u)

    best = cheapest(lost, desim.Mean("wait") <= 0.02)
    assert best.feasible and best.params == {"tills": 5}
    assert 0 < best.constraints[0].high < 0.005


def test_an_output_that_is_never_random_meets_its_bound_exactly():
    best = cheapest(lambda model, u: 0 * u + mean_wait(model), desim.Mean("wait") <= 4)
    assert best.feasible and best.params == {"tills": 4}


def test_a_search_that_has_seen_only_zeros_spends_its_budget_on_finding_a_loss():
    def loss(model, u):
        return 1e4 * (u < 0.002 / model.tills)

    found = [cheapest(loss, desim.Mean("wait") <= 1, seed=seed) for seed in range(12)]
    assert not any(best.feasible for best in found)  # the least true mean is 2.5
    never = cheapest(lambda model, u: 0 * u, desim.Mean("wait") <= 1, budget=1000)
    assert never.feasible and never.replications == 1000
