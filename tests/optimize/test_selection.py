import numpy as np
import pytest
from scipy import special, stats

import desim
from desim.optimize import KN, OCBA, NoGuaranteeWarning, Rinott
from desim.optimize.selection.rinott import rinott_constant
from tests.optimize import cases
from tests.optimize.cases import Quick, Shop

FOUR = desim.Space(Shop, tills=desim.Integer(1, 4))


def slippage(model, u):
    """The least favourable case, with a different shuffle of the noise for each."""
    noise = special.ndtri((u * (1 + 1000 * model.tills)) % 1)
    return 0.5 * (model.tills != 3) + noise * (0.6 + 0.2 * model.tills)


def test_rinotts_constant_gives_the_level_by_monte_carlo():
    rng, h, n = np.random.default_rng(0), rinott_constant(4, 10, 0.9), 100_000
    x = rng.chisquare(9, (n, 4))
    t = rng.standard_normal((n, 3)) * np.sqrt(9 * (1 / x[:, :1] + 1 / x[:, 1:]))
    assert (t < h).all(axis=1).mean() == pytest.approx(0.9, abs=4 * 0.3 / np.sqrt(n))


@pytest.mark.parametrize("kind", [Rinott, KN])
def test_the_guarantee_holds_in_the_least_favourable_case(kind):
    method, trials = kind(delta=0.5, level=0.9, initial=10), 80
    found = [
        desim.minimize(
            "wait", FOUR, Quick(slippage), method=method, budget=9000, seed=seed
        )
        for seed in range(trials)
    ]
    assert all(best.notes["guaranteed"] for best in found)
    assert sum(b.params["tills"] == 3 for b in found) >= stats.binom.ppf(
        0.01, trials, 0.9
    )


@pytest.mark.parametrize("kind", [Rinott, KN])
def test_a_budget_that_ends_first_voids_the_guarantee(kind):
    simulator = Quick(slippage)
    with pytest.warns(NoGuaranteeWarning, match="budget ended"):
        best = desim.minimize(
            "wait", FOUR, simulator, method=kind(delta=0.01), budget=150, seed=0
        )
    assert not best.notes["guaranteed"]
    assert simulator.simulated <= 150


def test_kn_gains_from_common_random_numbers():
    shifted = Quick(lambda model, u: 0.1 * model.tills + 10 * u)
    best = desim.maximize("wait", FOUR, shifted, method=KN(delta=0.01), seed=0)
    assert best.params == {"tills": 4}
    assert best.history["n"].sum() == 4 * 20


def test_ocba_spends_on_the_close_rivals():
    simulator = Quick(lambda m, u: [0, 0.2, 3, 4][m.tills - 1] + special.ndtri(u))
    best = desim.minimize("wait", FOUR, simulator, method=OCBA(), budget=2000, seed=0)
    runs = best.history.groupby("tills")["n"].sum()
    assert min(runs[1], runs[2]) > 10 * max(runs[3], runs[4])


@pytest.mark.parametrize("procedure", [KN(delta=0.3), Rinott(delta=0.6), "ocba"])
def test_selection_cleans_up_any_search(procedure):
    options = {
        "method": "annealing",
        "clean_up": procedure,
        "budget": 60_000,
        "seed": 0,
    }
    best = desim.minimize("wait", cases.WHOLE, Quick(), cost=cases.cost, **options)
    assert cases.total(best) <= cases.LEAST_WHOLE + 0.4
    assert "guarantee" in best.notes


def test_a_clean_up_overrules_a_wrong_surrogate():
    options = {"cost": cases.cost, "simulator": Quick(), "budget": 20_000, "seed": 0}
    wrong = cases.Formula(bias=0.3)
    assert cases.total(desim.minimize("wait", cases.WHOLE, wrong, **options)) > 11
    best = desim.minimize("wait", cases.WHOLE, wrong, clean_up=True, **options)
    assert cases.total(best) <= cases.LEAST_WHOLE + 0.4


@pytest.mark.parametrize("kind", [Rinott, KN])
def test_the_guarantee_holds_for_a_quantile(kind):
    def draw(model, u):  # one till has the lower mean, but the higher quantile: 1.64
        return special.ndtri(u) if model.tills == 1 else 1.3 + 0.01 * u

    space, trials = desim.Space(Shop, tills=desim.Integer(1, 2)), 40
    worst, method = desim.Quantile("wait", 0.95), kind(delta=0.3)
    found = [
        desim.minimize(worst, space, Quick(draw), method=method, budget=9000, seed=seed)
        for seed in range(trials)
    ]
    assert all(best.notes["guaranteed"] for best in found)
    right = sum(best.params == {"tills": 2} for best in found)
    assert right >= stats.binom.ppf(0.01, trials, 0.95)
    with pytest.warns(NoGuaranteeWarning):
        desim.minimize(
            worst, space, Quick(draw), method=kind(delta=9), budget=90, seed=0
        )
