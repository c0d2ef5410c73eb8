"""The promises of ``minimize``, whatever the method."""

import json
import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import desim
from desim.optimize import NoGuaranteeWarning
from desim.optimize.methods.registry import NAMES
from desim.optimize.problem.observations import observations
from tests.optimize import cases
from tests.optimize.cases import IN_TIME, MIXED, REAL, WHOLE, Formula, Quick, Shop, cost

TILLS = desim.Space(Shop, tills=desim.Integer(1, 8))


def tills(p):
    return p["tills"]


def test_the_estimate_comes_from_runs_that_the_search_never_saw():
    simulator = Quick()
    best = desim.minimize("wait", TILLS, simulator, cost=tills, seed=0)
    *search, (models, seed, n) = simulator.calls
    assert seed not in {call[1] for call in search}
    fresh = simulator.sample(models, n, seed=seed)["wait"].mean()
    assert best.confirmed and models == [best.model] and best.estimate.n == n
    assert best.estimate.value == pytest.approx(fresh + best.params["tills"])


def test_the_luck_of_the_best_does_not_reach_the_estimate():
    noise = Quick(lambda model, u: (u * 1000 * model.tills) % 1)  # all have mean 0.5
    found = [desim.minimize("wait", TILLS, noise, budget=60, seed=s) for s in range(60)]
    values = [best.estimate.value for best in found]
    assert np.mean(values) == pytest.approx(0.5, abs=3 * np.std(values) / np.sqrt(60))


def test_the_confirmation_never_chooses():
    options = {"cost": tills, "seed": 0}
    upside_down = Quick(lambda model, u: u * model.tills)
    best = desim.minimize("wait", TILLS, Formula(), simulator=upside_down, **options)
    assert best.params == {"tills": 4}
    assert best.predicted.value == 8
    assert best.estimate.low < 6 < best.estimate.high


def test_cost_counts_against_a_design_when_maximizing():
    profit = Quick(lambda model, u: 8 * np.sqrt(model.tills) * (0.5 + u))
    best = desim.maximize("wait", TILLS, profit, cost=lambda p: 2 * p["tills"], seed=0)
    assert best.params == {"tills": 4}
    assert best.estimate.value == pytest.approx(8, abs=2 * best.estimate.half_width)
    assert best.history["best"].iloc[-1] == pytest.approx(8, abs=1)


def test_without_confirmation_a_surrogate_runs_nothing():
    simulator = desim.Simulator()
    best = desim.minimize("wait", TILLS, Formula(), simulator=simulator, confirm=False)
    assert (best.estimate.value, best.confirmed, simulator.simulated) == (2, False, 0)


def test_seeds_repeat_and_leave_the_global_generator_alone():
    before = np.random.get_state()[1].copy()
    space = desim.Space(
        lambda x: Shop(tills=x[0], speed=x[1]), x=desim.Real(1, 3, size=2)
    )
    options = {"cost": lambda p: 3 * p["x"].sum(), "budget": 60}
    a, b, c = (
        desim.minimize("wait", space, seed=seed, **options) for seed in (1, 2, 1)
    )
    assert a.params == c.params != b.params
    assert a.estimate == c.estimate
    assert (np.random.get_state()[1] == before).all()


@pytest.mark.parametrize("bias", [0.7, 1.3])
def test_simulation_corrects_a_surrogates_view_of_a_constraint(bias):
    options = {"cost": cost, "constraints": [IN_TIME], "budget": 40_000, "seed": 0}
    best = desim.minimize(
        "wait", REAL, Formula(bias=bias), simulator=Quick(), evaluations=2000, **options
    )
    assert best.feasible and best.constraints[0].low >= 0.8
    assert 0.8 < cases.chance_in_time(best.model) < 0.835


def test_the_margin_lets_the_confirmation_pass():
    options = {"cost": cost, "constraints": [IN_TIME], "budget": 4000}
    found = [desim.minimize(None, MIXED, Quick(), seed=s, **options) for s in range(2)]
    assert all(best.feasible for best in found)
    assert all(0.8 < cases.chance_in_time(best.model) < 0.9 for best in found)


def test_feasible_needs_confidence():
    space = desim.Space(Shop, tills=desim.Choice([8]))
    just = desim.Mean("wait") <= 2.001
    found = [
        desim.minimize("wait", space, Quick(), constraints=just, seed=s)
        for s in range(20)
    ]
    assert sum(best.constraints[0].value <= 2.001 for best in found) >= 5
    assert sum(best.feasible for best in found) <= 2


@pytest.mark.parametrize("evaluator", [Quick, Formula])
def test_if_nothing_is_feasible_it_says_so_and_gives_the_nearest(evaluator):
    options = {"cost": tills, "constraints": [desim.Mean("wait") <= 1], "budget": 400}
    best = desim.minimize(None, TILLS, evaluator(), seed=0, **options)
    assert not best.feasible and best.params == {"tills": 8}
    assert "broken" in repr(best) and "nearest" in repr(best)


class Day(desim.Model):
    tills: int = 1

    def run(self, env, streams):
        rng = streams["waits"]
        return {"waits": rng.exponential(16 / self.tills, rng.integers(30))}


@pytest.mark.parametrize(
    ("statistic", "price", "answer"),
    [
        (desim.Quantile("waits", 0.9), 4, 3),  # 16 ln(10) / k + 4 k
        (desim.Variance("waits"), 8, 4),  # 256 / k^2 + 8 k
        (desim.Mean("waits"), 4, 2),
    ],
)
def test_statistics_of_paths(statistic, price, answer):
    space = desim.Space(Day, tills=desim.Integer(1, 6))
    best = desim.minimize(
        statistic, space, cost=lambda p: price * p["tills"], budget=600, seed=0
    )
    assert best.params == {"tills": answer}


def test_observations_of_a_quantile_give_its_standard_error():
    seen = observations(
        desim.Quantile("x", 0.9), np.random.default_rng(0).exponential(size=40_000)
    )
    assert seen.mean() == pytest.approx(np.log(10), abs=0.06)
    assert seen.std() == pytest.approx(np.sqrt(0.9 * 0.1) / 0.1, rel=0.2)


@settings(max_examples=40)
@given(
    st.sampled_from(sorted(NAMES.keys() - {"robbins-monro"})),
    st.integers(20, 90),
    st.booleans(),
    st.booleans(),
)
def test_a_budget_is_never_exceeded(method, budget, constrained, predicted):
    space = TILLS if method in ("compass", "kn", "ocba", "rinott") else REAL
    simulator, net = Quick(), Formula()
    options = {
        "method": method,
        "budget": budget,
        "evaluations": budget,
        "seed": budget,
    }
    options |= {"simulator": simulator, "constraints": [IN_TIME] * constrained}
    try:
        with warnings.catch_warnings(action="ignore", category=NoGuaranteeWarning):
            best = desim.minimize(
                "wait", space, net if predicted else simulator, **options
            )
    except (desim.Unsupported, ValueError) as error:
        assert "cannot take" in str(error) or "too small" in str(error)
    else:
        assert best.confirmed and best.replications == simulator.simulated
    assert simulator.simulated <= budget >= net.asked


class Guard(Formula):
    """It simulates the designs with many tills."""

    def __init__(self):
        super().__init__()
        self.simulator = Quick()

    @property
    def simulated(self):
        return self.simulator.simulated

    def estimate(self, models, statistics, *, n=None, **options):
        if far := [model for model in models if model.tills > 3]:
            self.simulator.sample(far, n or 100, seed=0)
        return super().estimate(models, statistics)


@pytest.mark.parametrize("constraints", [[], [IN_TIME]])
def test_the_budget_holds_when_a_surrogate_simulates_some_designs(constraints):
    guard = Guard()
    best = desim.minimize(
        "wait", REAL, guard, constraints=constraints, budget=900, seed=0
    )
    assert best.confirmed and best.estimate.n >= 5
    assert 450 < best.replications == guard.simulated <= 900


def test_a_surrogate_that_traces_each_design_is_asked_less():
    net = Formula()
    net.needs_pilot = lambda model: True
    best = desim.minimize("wait", REAL, net, cost=cost, confirm=False, seed=0)
    assert net.asked <= 400
    assert cases.total(best) == pytest.approx(cases.LEAST_REAL, rel=0.003)


def test_a_time_limit_ends_the_search(monkeypatch):
    net = Formula()
    clock = type("Clock", (), {"perf_counter": staticmethod(lambda: net.asked / 100)})
    monkeypatch.setattr("desim.optimize.budget.time", clock)
    desim.minimize("wait", REAL, net, method="annealing", time_limit=3, confirm=False)
    assert 300 <= net.asked <= 340


class Fragile(Shop):
    def __post_init__(self):
        if self.tills == 1:
            raise ValueError("one till is no shop")

    def run(self, env, streams):
        if self.tills > 6:
            raise RuntimeError("the fuse blew")
        return super().run(env, streams)


@pytest.mark.parametrize("method", ["auto", "annealing", "ocba", "compass"])
def test_failed_runs_are_listed_and_the_search_goes_on(method):
    space = desim.Space(Fragile, tills=desim.Integer(1, 8))
    simulator = desim.Simulator()
    with pytest.warns(desim.MissingValuesWarning, match="failed"):
        best = desim.minimize(
            "wait", space, simulator, method=method, budget=400, seed=0
        )
    assert best.params["tills"] in (5, 6)
    assert any("the fuse blew" in str(failure) for failure in best.failures)
    assert simulator.on_error == "raise"


def test_a_model_that_always_fails_stops_the_search_early():
    space, simulator = desim.Space(Fragile, tills=desim.Real(7, 8)), desim.Simulator()
    with pytest.raises(desim.SimulationError, match="the fuse blew"):
        desim.minimize("wait", space, simulator, seed=0)
    assert simulator.simulated < 500


@pytest.mark.parametrize("method", ["auto", "spsa", "random", "hmcts"])
def test_ctrl_c_returns_the_best_so_far(method):
    def draw(model, u):
        if simulator.simulated > 900:
            raise KeyboardInterrupt
        return -cases.mean_wait(model) * np.log(u)

    simulator = Quick(draw)
    best = desim.minimize("wait", REAL, simulator, cost=cost, method=method, seed=0)
    assert best.interrupted and not best.confirmed and len(best.history)
    assert np.isfinite(best.estimate.value)
    assert cases.total(best) < 12


def test_a_start_reaches_a_where_that_chance_cannot():
    space = desim.Space(
        lambda x: Shop(tills=1 + int(x[0])),
        x=desim.Integer(0, 1000, size=4),
        where=lambda p: p["x"].sum() == 2000 and p["x"][1] == p["x"][2] == 400,
    )
    start = {"x": [600, 400, 400, 600]}
    best = desim.minimize(
        "wait", space, Formula(), start=start, evaluations=40, confirm=False, seed=0
    )
    assert best.params["x"][0] > 600


def test_the_result_is_plain_data_and_a_table():
    best = desim.minimize(
        "wait", WHOLE, Quick(), cost=cost, constraints=[IN_TIME], seed=0
    )
    data = json.loads(json.dumps(best.to_dict()))
    assert data["params"] == best.params
    assert data["constraints"][0]["constraint"] == "P(wait < 3) >= 0.8"
    assert pickle.loads(pickle.dumps(best)).params == best.params
    assert best.report["value"] == [best.estimate.value, best.constraints[0].value]
    assert best.report["verdict"] == [None, "holds"]
    rows = best.history
    assert np.allclose(
        rows["value"], rows["mean of wait"] + rows["tills"] + 2 * rows["speed"]
    )
    assert rows["replications"].is_monotonic_increasing


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 5}, "too small"),
        ({"budget": -1}, "budget"),
        ({"budget": 30, "method": "kn"}, "too small"),
        ({"evaluations": 1}, "too small"),
        ({"time_limit": 0}, "positive"),
        ({"constraints": [lambda p: True]}, "where"),
        ({"cost": 3}, "function"),
        ({"cost": lambda p: None}, "must give a number"),
        ({"start": {"tills": 9, "speed": 1}}, "not a value"),
        ({"clean_up": "spsa"}, "KN"),
        ({"simulator": Formula()}, "sample"),
        ({"budgit": 100}, "did you mean 'budget'"),
    ],
)
def test_mistakes_are_refused_before_any_run(options, message):
    simulator = desim.Simulator()
    with pytest.raises((ValueError, TypeError), match=message):
        desim.minimize("wait", WHOLE, simulator, **options)
    assert simulator.simulated == 0


def test_an_unknown_output_is_named_at_once():
    simulator = desim.Simulator()
    with pytest.raises(KeyError, match="did you mean 'wait'"):
        desim.minimize("wiat", WHOLE, simulator)
    assert simulator.simulated < 100


def test_a_real_variable_backs_away_from_a_bound_before_a_whole_one_steps():
    class Bowl(desim.Model):
        x: float = 1.0
        k: int = 1

        def run(self, env, streams):
            noise = streams["noise"].normal()
            height = (self.x - 2) ** 2 + (self.k - 3) ** 2
            return {
                "height": height + 0.3 * noise,
                "sum": self.x + self.k + 0.2 * noise,
            }

    space = desim.Space(Bowl, x=desim.Real(0, 5), k=desim.Integer(1, 6))
    bound = desim.Mean("sum") >= 6
    for seed in range(5):
        best = desim.minimize(
            "height", space, constraints=[bound], budget=600, seed=seed
        )
        assert best.feasible
        # The least height on the bound is 1, and a step in k makes it 4.
        assert (best.params["x"] - 2) ** 2 + (best.params["k"] - 3) ** 2 < 1.3


def test_a_float_budget_and_odd_options_still_give_plain_data():
    space = desim.Space(lambda shop: shop, shop=desim.Choice([Shop(), Shop(tills=9)]))
    data = desim.minimize("wait", space, Quick(), budget=1e2, seed=0).to_dict()
    assert type(data["replications"]) is int
    assert json.loads(json.dumps(data))["params"] == {"shop": repr(Shop(tills=9))}
