import itertools
import math
import subprocess
import sys

import cloudpickle
import numpy as np
import pandas as pd
import pytest

import desim
import surrogate
from desim.models import Newsvendor
from desim.tables.read import read_table

METHODS = ["contrasts", "solutions", "kriging"]
SHOPS = {
    "order": desim.Real(1, 22),
    "mean": desim.Real(8, 13),
    "price": desim.Real(1.2, 2),
}
CASES = pd.DataFrame(
    itertools.product([8.5, 10, 12.5], [1.3, 1.6, 1.9]), columns=["mean", "price"]
)


def shop_policy(method="auto", budget=100_000, where=None, simulator=None, **options):
    return surrogate.Policy.fit(
        "profit",
        desim.Space(Newsvendor, SHOPS, where=where),
        simulator or desim.Simulator(workers=1),
        observed=["mean", "price"],
        maximize=True,
        method=method,
        budget=budget,
        seed=0,
        **options,
    )


def exact_orders():
    return np.array(
        [Newsvendor(order=1, **c).best_order()[0] for _, c in CASES.iterrows()]
    )


def fit_function(function, variables, observed, where=None, budget=1_500, **options):
    model = desim.wrap(function, dict.fromkeys(variables, 0))
    space = desim.Space(model, variables, where=where)
    simulator = desim.Simulator(workers=1)
    return surrogate.Policy.fit(
        "value", space, simulator, observed=observed, budget=budget, seed=0, **options
    )


@pytest.fixture(scope="module", params=METHODS)
def fitted(request):
    simulator = desim.Simulator(workers=1)
    return shop_policy(request.param, simulator=simulator), simulator


@pytest.fixture(scope="module")
def policy():
    return shop_policy("I", budget=20_000)


def test_decisions_are_near_the_critical_fractile(fitted):
    # The exact orders span 6 units; one that is 0.4 off loses about 0.4% of the profit.
    assert np.abs(fitted[0].decide(CASES)["order"] - exact_orders()).max() < 0.4


def test_the_budget_is_used_and_never_exceeded(fitted):
    assert 60_000 < fitted[1].simulated <= 100_000


def test_the_report_shows_the_gain_over_a_fixed_decision(fitted):
    table = fitted[0].report.to_frame().set_index("decision")
    assert table.loc["best fixed", "high"] < 0
    assert abs(table.loc["searched anew", "regret"]) < 0.1


def test_a_loaded_policy_decides_the_same(fitted, tmp_path):
    fitted[0].save(tmp_path / "p.desim")
    loaded = surrogate.load(tmp_path / "p.desim")
    pd.testing.assert_frame_equal(loaded.decide(CASES), fitted[0].decide(CASES))
    assert repr(loaded.report) == repr(fitted[0].report)


def test_a_seed_repeats_the_fit(policy):
    assert shop_policy("I", budget=20_000)(CASES.loc[0]) == policy(CASES.loc[0])


def test_deciding_from_a_file_needs_no_torch(policy, tmp_path):
    policy.save(tmp_path / "p.desim")
    code = (
        "import surrogate, sys; surrogate.load(sys.argv[1])(mean=9, price=1.5);"
        "assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "p.desim"], check=True)


@pytest.mark.parametrize("method", METHODS)
def test_where_holds_before_and_after_loading(method, tmp_path):
    policy = shop_policy(
        method,
        2_000 if method == "contrasts" else 20_000,
        lambda p: p["order"] * p["price"] <= 15,
    )
    policy.save(tmp_path / "p.desim")
    orders = surrogate.load(tmp_path / "p.desim").decide(CASES)["order"]
    assert orders.tolist() == policy.decide(CASES)["order"].tolist()
    assert (orders * CASES["price"] <= 15).all()
    limits = 15 / CASES["price"]
    binding = limits < exact_orders() - 0.5
    assert binding.sum() == 5
    assert (limits - orders)[binding].max() < 0.1  # about 1% of the limit


def test_a_where_that_no_file_can_hold_is_never_dropped(tmp_path):
    def where(p):
        return math.sin(p["order"] / 7) < 0.99

    policy = shop_policy("I", 3_000, where)
    with pytest.warns(surrogate.UnsavedWhereWarning):
        policy.save(tmp_path / "p.desim")
    loaded = surrogate.load(tmp_path / "p.desim")
    with pytest.raises(ValueError, match=r"set policy\.where"):
        loaded(mean=11, price=1.7)
    loaded.where = where
    assert loaded(mean=11, price=1.7) == policy(mean=11, price=1.7)
    loaded.where = lambda p: False
    with pytest.raises(ValueError, match="no decision was found"):
        loaded(mean=11, price=1.7)


@pytest.mark.parametrize("method", METHODS)
def test_whole_numbers_options_and_a_cost(method):
    def loss(staff, mode, load, day, seed):
        wrong = (mode == "fast") != (day == "busy")
        return load**2 / staff + 3 * wrong + np.random.default_rng(seed).normal()

    variables = {
        "staff": desim.Integer(1, 9),
        "mode": desim.Choice(["fast", "slow"]),
        "load": desim.Real(2, 7),
        "day": desim.Choice(["busy", "calm"]),
    }
    policy = fit_function(
        loss,
        variables,
        ["load", "day"],
        budget=3_000,
        method=method,
        cost=lambda p: p["staff"],
    )
    assert policy(load=3, day="busy") == {"staff": 3, "mode": "fast"}
    assert policy(load=5, day="calm") == {"staff": 5, "mode": "slow"}
    assert type(policy(load=5, day="calm")["staff"]) is int
    assert policy.decide({"Day": [" CALM"], "load": [5]})["mode"].tolist() == ["slow"]
    with pytest.raises(ValueError, match="'day' has 'clam' in row 1"):
        policy.decide({"day": ["clam"], "load": [5]})


def test_subsets_permutations_and_array_conditions():
    def loss(open, order, worth, seed):
        gain = sum(worth[i] for i in open)
        place = sum(rank * worth[i] for rank, i in enumerate(order))
        return place - gain + np.random.default_rng(seed).normal()

    variables = {
        "open": desim.Subset(range(4)),
        "order": desim.Permutation(range(3)),
        "worth": desim.Real(-1, 1, size=4),
    }
    policy = fit_function(loss, variables, ["worth"], budget=2_500)
    worth = [-0.7, 0.8, 0.1, -0.5]
    best = {"open": (1, 2), "order": (1, 2, 0)}
    assert policy(worth=worth) == best
    columns = {f"worth[{i}]": [value] for i, value in enumerate(worth)}
    for table in (columns, {"worth": [worth]}, {"worth": [str(worth)]}):
        assert policy.decide(table).iloc[0].to_dict() == best
    with pytest.raises(ValueError, match="give 4 finite numbers"):
        policy(worth=[0.1, 0.2])


def test_an_optimum_that_jumps_is_not_blended():
    def loss(x, tilt, seed):
        return (x * x - 1) ** 2 + tilt * x + np.random.default_rng(seed).normal()

    variables = {"x": desim.Real(-2, 2), "tilt": desim.Real(-1, 1)}
    tilts = np.linspace(-0.3, 0.3, 61)
    found = fit_function(loss, variables, ["tilt"]).decide({"tilt": tilts})["x"]
    assert np.abs(found.abs() - 1).max() < 0.2
    assert (found * tilts < 0)[np.abs(tilts) > 0.1].all()


def test_failed_runs_are_counted_and_avoided():
    def loss(x, limit, seed):
        if x > limit + 2:
            raise RuntimeError("burst")
        return (x - limit) ** 2 + np.random.default_rng(seed).normal()

    variables = {"x": desim.Integer(0, 9), "limit": desim.Real(2, 6)}
    with pytest.warns(desim.MissingValuesWarning, match="burst"):
        policy = fit_function(loss, variables, ["limit"], budget=1_000)
    assert policy(limit=4) == {"x": 4}
    with pytest.raises(desim.SimulationError, match="burst"):
        fit_function(loss, variables | {"limit": desim.Real(-9, -8)}, ["limit"])


def test_a_decision_is_not_judged_by_the_runs_that_survive():
    def loss(risky, demand, seed, always=False):
        rng = np.random.default_rng(seed)
        if rng.random() < 0.3 and (risky or always):
            raise RuntimeError("burst")
        return demand - risky + 0.1 * rng.normal()

    variables = {"risky": desim.Integer(0, 1), "demand": desim.Real(2, 6)}
    with pytest.warns(desim.MissingValuesWarning, match="burst"):
        policy = fit_function(loss, variables, ["demand"], budget=600)
    assert policy(demand=4) == {"risky": 0}
    space = desim.Space(desim.wrap(loss, risky=0, demand=0, always=True), variables)
    with pytest.raises(desim.SimulationError, match=r"objective is unknown.*burst"):
        surrogate.Policy.fit("value", space, observed="demand", budget=600, seed=0)


def test_a_quantile_can_be_the_objective():
    def loss(risk, calm, seed):
        return (risk - 3 * calm) ** 2 + 2 * risk * np.random.default_rng(seed).normal()

    model = desim.wrap(loss, risk=0, calm=0)
    space = desim.Space(model, risk=desim.Real(0, 6), calm=desim.Real(1, 2))
    policy = surrogate.Policy.fit(
        desim.Quantile("value", 0.84), space, observed="calm", budget=8_000, seed=0
    )
    assert policy(calm=1.5)["risk"] == pytest.approx(3.5, abs=0.35)  # the mean's is 4.5


def test_a_surrogate_can_teach_and_the_simulator_checks():
    space, simulator = desim.Space(Newsvendor, SHOPS), desim.Simulator(workers=1)
    net = surrogate.PiecewiseLinear.fit("profit", space, designs=300, n=2_000, seed=0)
    policy = surrogate.Policy.fit(
        "profit",
        space,
        net,
        observed=["mean", "price"],
        maximize=True,
        method="I",
        budget=3_000,
        simulator=simulator,
        seed=0,
    )
    assert 0 < simulator.simulated <= 360
    assert np.abs(policy.decide(CASES)["order"] - exact_orders()).mean() < 1


def test_it_decides_inside_a_model_on_any_worker(policy):
    class Week(desim.Model):
        rule: surrogate.Policy

        def run(self, env, streams):
            orders = []

            def shop():
                for mean in (9, 12):
                    orders.append(self.rule(mean=mean, price=1.5)["order"])
                    yield env.timeout(1)

            env.run(env.process(shop()))
            return {"rise": orders[1] - orders[0]}

    week = Week(rule=policy)
    rise = desim.Simulator(workers=1).sample(week, 1, seed=0)["rise"][0]
    assert rise == pytest.approx(3, abs=0.6)
    sent = cloudpickle.loads(cloudpickle.dumps(week))
    assert sent.rule(mean=9, price=1.5) == policy(mean=9, price=1.5)
    assert sent == week


def test_a_file_as_a_spreadsheet_saves_it(policy, tmp_path):
    (tmp_path / "c.csv").write_text("Date;Price ;MEAN\n1.3.;1,5;9\n2.3.;1,75;12,5\n")
    orders = policy.decide(read_table(tmp_path / "c.csv"))["order"].tolist()
    assert orders == pytest.approx(
        [policy(mean=9, price=1.5)["order"], policy(mean=12.5, price=1.75)["order"]]
    )
    assert policy.decide(CASES[:0]).columns.tolist() == ["order"]


def test_conditions_outside_the_range_are_refused_unless_asked_for(policy, monkeypatch):
    with pytest.raises(ValueError, match=r"mean is 90.*8 to 13.*extrapolate"):
        policy(mean=90, price=1.5)
    monkeypatch.setattr(policy, "extrapolate", True)
    with pytest.warns(surrogate.ExtrapolationWarning, match="mean is 90.*8 to 13"):
        assert 1 <= policy(mean=90, price=1.5)["order"] <= 22
    with pytest.warns(surrogate.ExtrapolationWarning, match="in 1 of 2 rows"):
        policy.decide({"mean": [9, 9], "price": [1.5, 3]})


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ({"mean": 9}, "lack 'price'"),
        ({"mean": 9, "prize": 1.5}, "did you mean 'price'"),
        ({"mean": 9, "price": 1.5, "order": 3}, "unknown condition 'order'"),
        ({"mean": math.nan, "price": 1.5}, "'mean' is nan"),
        ({"mean": "many", "price": 1.5}, "'mean' is 'many'"),
        ({"mean": None, "price": 1.5}, "'mean' is None"),
        ({"mean": [9, 10], "price": [1.5, 1.6]}, "give a finite number"),
    ],
)
def test_bad_conditions_are_named(policy, conditions, message):
    with pytest.raises(ValueError, match=message):
        policy(**conditions)


def test_bad_tables_are_named(policy):
    with pytest.raises(
        ValueError, match="lack 'price'; the columns are 'mean', 'cost'"
    ):
        policy.decide({"mean": [9], "cost": [1]})
    with pytest.raises(ValueError, match="not a table"):
        policy.decide({"mean": 9, "price": 1.5})
    with pytest.raises(ValueError, match="'mean' has nothing in row 2"):
        policy.decide({"mean": [9, None], "price": [1.5, 1.5]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": ["maen"]}, "did you mean 'mean'"),
        ({"observed": []}, "nothing is observed"),
        ({"observed": list(SHOPS)}, "none is left"),
        ({"observed": ["mean"], "method": "III"}, "unknown method"),
        ({"observed": ["mean"], "budget": 10}, "at least 200"),
        ({"observed": ["mean"], "budget": 200, "method": "I"}, "times as large"),
    ],
)
def test_bad_options_are_refused_before_any_run(options, message):
    simulator = desim.Simulator(workers=1)
    with pytest.raises(ValueError, match=message):
        surrogate.Policy.fit(
            "profit", desim.Space(Newsvendor, SHOPS), simulator, **options
        )
    assert simulator.simulated == 0
